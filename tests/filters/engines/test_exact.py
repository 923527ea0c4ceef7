"""The kernel of exact filters, whose lanes hold parameter sets, against the torch engine in float64."""

import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.filters.engines.test_fused import FUNCTIONS, Probe
from torchsej.filters.particle_filter import filtering_of

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")
EXACT = pytest.mark.parametrize("name", ["garch", "gjr", "merton", "switching-gbm"])


def awkward_returns(name):
    """With an ordinary zero, a stale stretch and, where the filter stays exact, a gap."""
    returns = 0.012 * np.random.default_rng(0).standard_t(5, 60)
    returns[10], returns[30:35] = 0, 0
    returns[[0, 45]] = 0.01 if name in ("garch", "gjr") else math.nan
    return returns


@EXACT
def test_the_lanes_agree_with_torch_to_the_precision_of_float64(name):
    model, returns = sej.get_model(name), awkward_returns(name)
    params = model.sample_prior(11, seed=0)
    found = sej.ParticleFilter(model, engine="fused")(returns, params)
    wanted = sej.ParticleFilter(model, engine="torch").double()(returns, params)
    torch.testing.assert_close(found.increments, wanted.increments, rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(found.ess, wanted.ess, check_dtype=False, rtol=1e-6, atol=0)
    seen = ~np.isnan(returns)  # in a gap the torch engine reports a random jump
    for field, mean in wanted.means.items():
        torch.testing.assert_close(found.means[field][:, seen], mean[:, seen], rtol=1e-9, atol=1e-12)


@EXACT
def test_a_row_gets_the_same_bits_whatever_its_neighbours_its_pieces_and_what_is_recorded(name):
    model, returns = sej.get_model(name), awkward_returns(name)
    pf, params = sej.ParticleFilter(model), model.sample_prior(19, seed=1)
    whole, order = pf(returns, params), [18, 3, 9]
    others, state, pieces = {key: x[order] for key, x in params.items()}, None, []
    for piece in np.split(returns, [1, 7, 33]):
        pieces.append((result := pf(piece, others, state=state)).increments)
        state = result.state
    assert torch.equal(torch.cat(pieces, 1), whole.increments[order])
    filtering = filtering_of(pf)
    summed = filtering.advance(filtering.bind(params), torch.tensor(returns), None, 0, summed=True)
    assert summed.increments[:, 0].tolist() == whole.increments.numpy().cumsum(1)[:, -1].tolist()
    assert torch.equal(summed.state.log_weights, whole.state.log_weights)


def test_a_row_of_zero_likelihood_stays_so_and_spares_the_others():
    pf, params = sej.ParticleFilter(sej.get_model("garch")), {"mu": 0, "omega": 1e-5, "alpha": 0.1}
    first = pf([0.01, -0.02], params | {"beta": [0.95, 0.8]})
    assert first.increments.isneginf().tolist() == [[True, True], [False, False]]
    assert first.ess.tolist() == [[0, 0], [1, 1]] and first.means["variance"][0].isnan().all()
    later = pf([0.01], params | {"beta": [0.8, 0.8]}, state=first.state)
    assert later.log_likelihood.isneginf().tolist() == [True, False]


def test_every_operation_is_as_accurate_as_finite_differences_need():
    class Exact(Probe):
        deterministic = True

    magnitudes = torch.cat([torch.logspace(-6, 1.9, 200), torch.linspace(0.01, 20, 300)]).double()
    x = torch.cat([magnitudes, -magnitudes])
    model = Exact(lambda x, _: {name: function(x) for name, function in FUNCTIONS.items()})
    found = sej.ParticleFilter(model, engine="fused")([0.0], {"x": x}).state.values
    for name, function in FUNCTIONS.items():
        # This distribution is built from plain numbers, which torch holds in float32.
        tolerance = 1e-6 if name == "student" else 1e-10
        wanted = function(x).double()
        torch.testing.assert_close(
            found[name][:, 0], wanted, rtol=tolerance, atol=tolerance, equal_nan=True, msg=name
        )
