import math

import numpy as np
import pytest
import torch
from arch.univariate import GARCH, Normal
from torch.distributions import Uniform

import torchsej as sej
from tests.quadrature import CASES, assert_means, repeated

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_agrees_with_the_known_likelihood_and_with_arch(engine):
    returns = sej.load_returns("sp500", start="2002-01-03", end="2007-12-31")
    pf = sej.ParticleFilter(sej.get_model("garch"), engine=engine)
    result = pf(returns, {"mu": 3e-4, "omega": 1e-6, "alpha": 0.06, "beta": 0.93})
    assert pf.exact
    assert float(result.log_likelihood) == pytest.approx(5018.958, abs=2e-3)

    residuals, variance, process = returns.to_numpy() - 3e-4, np.empty(len(returns)), GARCH()
    bounds = process.variance_bounds(residuals)
    process.compute_variance(np.array([1e-6, 0.06, 0.93]), residuals, variance, 1e-4, bounds)
    expected = Normal().loglikelihood([], residuals, variance, individual=True)
    np.testing.assert_allclose(result.increments[0], expected, atol=1e-4)
    np.testing.assert_allclose(result.means["variance"][0, :-1], variance[1:], rtol=1e-5)


def test_simulated_moments():
    p = CASES["garch"]
    paths = sej.simulate(sej.get_model("garch"), repeated(p, 20_000), 20, seed=0)
    level, squares = p["omega"] / (1 - p["alpha"] - p["beta"]), (paths.returns - p["mu"]).square()
    assert_means(paths.returns.mean(1), p["mu"])
    assert_means(squares.mean(1), level)
    assert_means(squares[:, 0] * squares[:, 1], level**2 * (1 + 2 * p["alpha"]))
    assert_means(paths.states["volatility"][:, -1].square(), 252 * level)


@pytest.mark.parametrize(("beta", "density", "mean"), [(Uniform(0.0, 1.0), 2, 1 / 3), (0.9, 10, 0.05)])
def test_the_prior_is_normalised_over_the_stationary_region(beta, density, mean):
    model = sej.get_model("garch", priors={"mu": 0, "omega": 1e-6, "alpha": Uniform(0.0, 1.0), "beta": beta})
    draws = model.sample_prior(4000, seed=0)
    assert draws["alpha"].shape == (4000,)
    assert_means(draws["alpha"], mean)
    np.testing.assert_allclose(model.log_prior(draws), math.log(density), atol=0.02)
    assert (model.log_prior(draws | {"alpha": 1.0001 - draws["beta"]}) == -math.inf).all()


def test_priors_with_no_stationary_mass_are_refused():
    with pytest.raises(ValueError, match="alpha \\+ beta < 1"):
        sej.get_model("garch", priors={"alpha": Uniform(0.2, 0.3), "beta": 0.9}).sample_prior(4, seed=0)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_stale_prices_are_bounded_and_an_explosive_row_has_no_likelihood(engine):
    params = {"mu": 0.0, "omega": 1e-60, "alpha": 0.1, "beta": [0.5, 0.95]}
    result = sej.ParticleFilter(sej.get_model("garch"), engine=engine)(torch.zeros(20), params)
    # The first two zeros count, at the floor of the variance, and the rest are stale.
    assert result.log_likelihood.tolist() == pytest.approx([2 * (12 - math.log(2 * math.pi) / 2), -math.inf])
