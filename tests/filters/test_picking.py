"""A sample of the states by date, against the clouds of a filter that is stopped on every date."""

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.known import SV_2007, repeated
from torchsej.filters.engines.periods import Periods
from torchsej.filters.particle_filter import filtering_of
from torchsej.filters.picking import draws_by_date, particles_at

SIZE, FILTERS = 40, 5


@pytest.mark.parametrize(
    ("name", "engine"),
    [("sv", "fused"), ("sv", "torch"), ("garch", "fused"), ("switching-gbm", "fused")],
)
def test_each_slot_holds_the_particle_at_its_share_however_the_dates_are_cut(name, engine):
    model, random = sej.get_model(name), np.random.default_rng(0)
    filtering = filtering_of(sej.ParticleFilter(model, 50, engine))
    p = filtering.bind(repeated(SV_2007, FILTERS) if name == "sv" else model.sample_prior(FILTERS, seed=0))
    returns = Periods.of(model, torch.tensor([0.01, -0.02, 0, 0, 0, 0.03, 0.005], dtype=torch.float64))
    start, returns = filtering.advance(p, returns[:1], None, 3).state, returns[1:]
    ends = np.sort(random.uniform(1, SIZE - 1, (FILTERS + 1, len(returns))), 0)
    ends[2] = ends[1]  # a filter that supplies nothing
    spans = np.stack([ends[:-1], ends[1:]], 2)
    found, last = draws_by_date(filtering, p, returns, start, 3, spans, SIZE)

    state = start
    for t, day in enumerate(returns.split(1)):
        alone, _ = draws_by_date(filtering, p, day, state, 3, spans[:, t : t + 1], SIZE)
        state = filtering.advance(p, day, state, 3).state
        slots = np.arange(np.ceil(ends[0, t]), np.ceil(ends[-1, t]), dtype=int)
        rows = ends[:, t].searchsorted(slots, "right") - 1
        shares = (slots - ends[rows, t]) / np.diff(ends[:, t])[rows]
        for field, x in particles_at(state, torch.tensor(rows), torch.tensor(shares)).values.items():
            wanted = x.new_zeros(SIZE).index_put_((torch.tensor(slots),), x[:, 0])
            assert torch.equal(found[field][t], wanted) and torch.equal(alone[field][0], wanted)
    assert found and torch.equal(last.log_weights, state.log_weights)
