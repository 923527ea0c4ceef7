import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.known import sv_grid_filter
from tests.quadrature import (
    CASES,
    RETURNS,
    assert_fields,
    assert_means,
    assert_unbiased,
    grid_of,
    log_variance_grid,
    repeated,
)

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")

SV = {"mu": 0.0, "alpha": -0.14, "beta": 0.985, "sigma": 0.15}
SVJ = SV | {"jump_prob": 0.005, "jump_mean": -0.03, "jump_sd": 0.02}


@pytest.fixture(scope="module")
def sp500():
    return sej.load_returns("sp500", start="2002-01-03", end="2007-12-31")


@pytest.mark.parametrize(("params", "exact"), [(SV, 5024.087), (SVJ, 5023.982)])
def test_the_grid_gives_the_known_likelihoods(sp500, params, exact):
    assert log_variance_grid(**params).log_likelihood(sp500) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("engine", "particles", "precision"), [("fused", 2048, 0.15), ("torch", 512, 0.5)])
def test_svj_gives_the_known_likelihood(sp500, engine, particles, precision):
    result = sej.ParticleFilter(sej.get_model("svj"), particles, engine)(sp500, repeated(SVJ, 8), seed=0)
    assert_unbiased(result.log_likelihood, 5023.982, precision)


@pytest.mark.parametrize(
    ("engine", "proposal"), [("fused", "model"), ("torch", "model"), ("fused", "bootstrap")]
)
def test_svj_filters_the_jumps_as_the_grid_does(engine, proposal):
    pf, grid = sej.ParticleFilter(sej.get_model("svj"), 2048, engine, proposal=proposal), grid_of("svj")
    result = pf(RETURNS, repeated(CASES["svj"], 192 if engine == "fused" else 24), seed=0)
    assert list(result.means) == ["log_variance", "jump_probability", "jump"]
    assert_unbiased(result.log_likelihood, grid.log_likelihood(RETURNS), 0.06)
    assert_fields(result.means, grid.means(RETURNS))


@pytest.mark.parametrize("name", ["sv", "svj"])
def test_simulated_moments(name):
    p = CASES[name]
    chance, mean, sd = (p.get(key, 0.0) for key in ("jump_prob", "jump_mean", "jump_sd"))
    diffusion = math.exp(p["alpha"] / (1 - p["beta"]) + p["sigma"] ** 2 / (1 - p["beta"] ** 2) / 2)
    variance = diffusion + chance * (sd**2 + (1 - chance) * mean**2)
    paths = sej.simulate(sej.get_model(name), repeated(p, 20_000), 10, seed=0)
    assert_means(paths.returns.mean(1), p["mu"] + chance * mean)
    assert_means((paths.returns - p["mu"] - chance * mean).square().mean(1), variance)
    assert_means(paths.states["volatility"].square().mean(1), 252 * variance)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_stale_prices_a_crash_and_certain_jumps_give_finite_likelihoods(engine):
    params = SVJ | {"alpha": [-0.14, -50.0, -0.14], "jump_prob": [0.0, 0.01, 1.0]}
    result = sej.ParticleFilter(sej.get_model("svj"), 64, engine)(np.r_[np.zeros(20), -0.6], params, seed=0)
    assert result.log_likelihood.isfinite().all()
    torch.testing.assert_close(result.means["jump_probability"][:, -1], torch.tensor([0.0, 1.0, 1.0]))


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_sv_reaches_a_return_of_thirty_standard_deviations(engine):
    returns, params = (
        np.r_[RETURNS[:5] / 4, -0.2, RETURNS[:5]],
        SV | {"alpha": -1.0, "beta": 0.9, "sigma": 0.6},
    )
    result = sej.ParticleFilter(sej.get_model("sv"), 2048, engine, twisted=True)(
        returns, repeated(params, 64), seed=0
    )
    assert_unbiased(result.log_likelihood, sv_grid_filter(returns, **params)[0].sum(), 0.3)


def test_a_subclass_of_sv_is_filtered_by_its_own_transition():
    class Slower(type(sej.get_model("sv"))):
        def transition(self, p, state, noise):
            return super().transition(p.replace(sigma=p.sigma / 3), state, noise)

        def initial(self, p, noise):
            return super().initial(p.replace(spread=p.spread / 3), noise)

    result = sej.ParticleFilter(Slower(), 1024)(RETURNS, repeated(SV | {"sigma": 0.45}, 64), seed=0)
    assert_unbiased(result.log_likelihood, log_variance_grid(**SV).log_likelihood(RETURNS), 0.1)
