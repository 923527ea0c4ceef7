import numpy as np
import pytest
import torch

import torchsej as sej
from tests.quadrature import CASES, RETURNS, assert_fields, assert_unbiased, grid_of, repeated

pytestmark = pytest.mark.filterwarnings("error:The fused engine")

ENGINES = ["fused", "torch"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("name", "threshold"),
    [
        ("sv", 0.0),
        ("sv", 0.7),
        ("sv", 1.0),
        ("svj", 1.0),
        ("heston", 0.7),
        ("bates", 1.0),
        ("merton-sv", 0.7),
    ],
)
def test_agrees_with_a_grid_filter(name, threshold, engine):
    pf = sej.ParticleFilter(sej.get_model(name), 1024, engine, auxiliary=True, ess_threshold=threshold)
    returns, grid = RETURNS[: 20 if threshold else 10], grid_of(name)
    result = pf(returns, repeated(CASES[name], 24), seed=0)
    assert_unbiased(result.log_likelihood, grid.log_likelihood(returns), 0.06)
    assert_fields(result.means, grid.means(returns))


@pytest.mark.parametrize("engine", ENGINES)
def test_an_exact_lookahead_leaves_equal_weights(engine):
    pf = sej.ParticleFilter(sej.get_model("heston"), 256, engine, auxiliary=True, ess_threshold=1)
    np.testing.assert_allclose(pf(RETURNS, CASES["heston"], seed=0).ess, 256, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("garch", "fused"),
        ("garch", "torch"),
        ("merton", "torch"),
        pytest.param("merton", "fused", marks=pytest.mark.slow),
    ],
)
def test_an_exact_filter_stays_exact(name, engine):
    model = sej.get_model(name)
    guided = sej.ParticleFilter(model, engine=engine, auxiliary=True, ess_threshold=1)(RETURNS, CASES[name])
    plain = sej.ParticleFilter(model, engine="torch")(RETURNS, CASES[name])
    np.testing.assert_allclose(guided.increments, plain.increments, atol=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_pieces_give_what_the_whole_does(engine):
    pf = sej.ParticleFilter(sej.get_model("sv"), 100, engine, auxiliary=True)
    first = pf(RETURNS[:14], CASES["sv"], seed=0)
    rest = pf(RETURNS[14:], CASES["sv"], seed=0, state=first.state)
    assert torch.equal(rest.increments, pf(RETURNS, CASES["sv"], seed=0).increments[:, 14:])


@pytest.mark.parametrize("name", ["sv", "svj"])
def test_the_lookahead_has_tails_no_lighter_than_the_predictive(name):
    model, grid, rows = sej.get_model(name), grid_of(name), slice(40, 80)  # within about two sds of the mean
    p, state = model.bind(CASES[name]), sej.State(log_variance=torch.tensor(grid.points[rows])[None])
    for y in (0.0, 0.01, -0.03, 0.1, -0.25, -0.6):
        guess = model.lookahead(p, state, torch.tensor(y))[0].exp().numpy()
        assert (grid.kernel(y)[0].sum(1)[rows] / guess).max() < 1.5
