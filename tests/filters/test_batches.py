"""Several series of unequal length in one call."""

import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.known import SV_2007, assert_mean, assert_unbiased, sp500, sv_grid_filter
from tests.models.test_every_model import typical
from tests.own_models import LINEAR, Linear, kalman, linear_table

SERIES = [
    sp500("2007-02-20", "2007-03-09"),
    sp500("1987-10-01", "1987-10-05"),
    sp500("1995-01-03", "1995-01-03"),
]


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_each_series_has_the_exact_likelihood_at_its_own_parameters(engine):
    sigmas, copies = [0.2, 0.4, 0.1], 32
    pf = sej.ParticleFilter(sej.get_model("sv"), 256, engine)
    result = pf(SERIES * copies, SV_2007 | {"sigma": sigmas * copies}, seed=0)
    for row, (returns, sigma) in enumerate(zip(SERIES, sigmas, strict=True)):
        increments, grid, beliefs = sv_grid_filter(returns, **SV_2007 | {"sigma": sigma})
        assert_unbiased(result.log_likelihood[row::3], increments.sum())
        last = (result.state.weights * result.state.values["log_variance"]).sum(1)
        assert_mean(last[row::3], beliefs[-1] @ grid)
        assert result.to_frame(row).index.equals(returns.index)
        assert result.means["log_variance"][row].isnan().sum() == len(SERIES[0]) - len(returns)


@pytest.mark.parametrize("name", ["garch", "switching-gbm"])
def test_shared_parameters_get_the_sum_of_the_gradients_from_a_list_or_a_padded_array(name):
    model, p = typical(name, 1)
    pf, leaves = sej.ParticleFilter(model).double(), [x.requires_grad_() for x in p.values()]
    padded = np.full((3, len(SERIES[0])), math.nan)
    for row, returns in zip(padded, SERIES, strict=True):
        row[: len(returns)] = returns
    alone = torch.cat([pf(returns, p, seed=0).log_likelihood for returns in SERIES])
    wanted = [alone, torch.autograd.grad(alone.sum(), leaves)]
    for batch in (SERIES, padded, torch.tensor(padded)):
        values = pf(batch, p, seed=0).log_likelihood
        torch.testing.assert_close([values, torch.autograd.grad(values.sum(), leaves)], wanted)


def test_tables_with_gaps_in_different_places_have_the_kalman_filters_likelihoods_and_scores():
    tables = [linear_table(12), linear_table(7, seed=1, gaps=False), linear_table(12, seed=2)[2:]]
    spread = torch.full((96,), LINEAR["spread"], requires_grad=True)
    result = sej.ParticleFilter(Linear(), 256)(tables * 32, LINEAR | {"spread": spread}, seed=0)
    result.log_likelihood.sum().backward()
    for row, table in enumerate(tables):
        leaf = torch.tensor(LINEAR["spread"], requires_grad=True)
        exact = kalman(table, **LINEAR | {"spread": leaf})[0]
        assert_unbiased(result.log_likelihood[row::3].detach(), exact.item())
        assert_mean(spread.grad[row::3], torch.autograd.grad(exact, leaf)[0])


@pytest.mark.parametrize("seed", range(6))
def test_any_batch_under_any_checkpoints_has_the_values_and_gradients_of_its_series_alone(seed):
    random = np.random.default_rng(seed)
    batch = [random.normal(0, 0.01, length) for length in random.integers(1, 9, random.integers(1, 5))]
    model, p = typical("garch", len(batch))
    p["alpha"] = torch.tensor(random.uniform(0.01, 0.06, len(batch)), requires_grad=True)
    values = sej.ParticleFilter(model, checkpoint=int(random.integers(1, 6))).double()(batch, p, seed=0)
    whole = sej.ParticleFilter(model, checkpoint=0).double()
    alone = torch.stack([whole(series, p, seed=0).log_likelihood[row] for row, series in enumerate(batch)])
    torch.testing.assert_close(
        *([x, torch.autograd.grad(x.sum(), p["alpha"])] for x in (values.log_likelihood, alone))
    )


def test_a_batch_goes_on_from_each_series_own_end():
    model, p = typical("garch", 1)
    pf, later = sej.ParticleFilter(model, engine="torch").double(), [[0.01], [0.02, -0.01], [0.0, 0.03]]
    first = pf(SERIES, p, seed=0)
    total = first.log_likelihood + pf(later, p, seed=0, state=first.state).log_likelihood
    whole = [pf([*a, *b], p, seed=0).log_likelihood for a, b in zip(SERIES, later, strict=True)]
    torch.testing.assert_close(total, torch.cat(whole))


@pytest.mark.parametrize(
    ("returns", "params", "message"),
    [
        (SERIES, {"sigma": [0.1, 0.2]}, "params must be numbers or have length 3"),
        ([SERIES[0], [0.01, math.inf]], {}, "In series 1 of the batch"),
        ([SERIES[0], []], {}, "series 1 .* at least 1"),
        (np.array([[0.01, 0.02], [math.nan, math.nan]]), {}, "series 1 .* at least 1"),
        (np.zeros((30, 1)), {}, r"returns has shape \[30, 1\].*Squeeze"),
        (np.zeros((2, 3, 4)), {}, r"returns must have shape \[T\]"),
    ],
)
def test_a_bad_batch_names_its_cause(returns, params, message):
    with pytest.raises(ValueError, match=message):
        sej.ParticleFilter(sej.get_model("sv"), 8)(returns, SV_2007 | params, seed=0)
