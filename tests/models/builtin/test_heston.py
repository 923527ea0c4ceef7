import math

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.quadrature import (
    CASES,
    DT,
    RETURNS,
    assert_fields,
    assert_means,
    assert_unbiased,
    grid_of,
    repeated,
    square_root_grid,
)

pytestmark = pytest.mark.filterwarnings("error:The fused engine", "ignore:Stale prices")

NAMES = ["heston", "bates", "merton-sv"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("engine", "proposal"), [("fused", "model"), ("torch", "model"), ("torch", "bootstrap")]
)
def test_agrees_with_a_grid_filter(name, engine, proposal):
    # A blind proposal seldom finds the crash, and needs more particles even without it.
    returns, particles = (RETURNS[:20], 1024) if proposal == "model" else (RETURNS[:10], 2048)
    pf, grid = sej.ParticleFilter(sej.get_model(name), particles, engine, proposal=proposal), grid_of(name)
    result = pf(returns, repeated(CASES[name], 192 if engine == "fused" else 24), seed=0)
    assert list(result.means) == ["variance", "jump_probability", "jump"][: 1 if name == "heston" else 3]
    assert_unbiased(result.log_likelihood, grid.log_likelihood(returns), 0.06)
    assert_fields(result.means, grid.means(returns))


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_bates_is_right_with_several_jumps_a_period(engine):
    params, returns = (
        CASES["bates"] | {"jump_rate": 800.0, "jump_mean": -0.004, "jump_sd": 0.005},
        RETURNS[10:18],
    )
    result = sej.ParticleFilter(sej.get_model("bates"), 2048, engine)(returns, repeated(params, 24), seed=0)
    grid = square_root_grid(**params)
    assert_unbiased(result.log_likelihood, grid.log_likelihood(returns), 0.02)
    assert_fields(result.means, grid.means(returns))


@pytest.mark.parametrize("name", NAMES)
def test_simulated_moments(name):
    p = {"rho": 0.0, "jump_rate": 0.0, "jump_mean": 0.0, "jump_sd": 0.0} | CASES[name]
    paths = sej.simulate(sej.get_model(name), repeated(CASES[name], 30_000), 8, seed=0)
    y, v = paths.returns, paths.states["variance"]
    variance = p["theta"] + p["jump_rate"] * (p["jump_mean"] ** 2 + p["jump_sd"] ** 2)
    assert_means(y.sum(1).exp(), math.exp(8 * DT * p["mu"]))
    assert_means((y - y.mean()).square().mean(1), variance * DT)
    assert_means(paths.states["volatility"][:, -1].square(), variance)
    assert_means((v[:, -1] - p["theta"]) ** 2, p["sigma"] ** 2 * p["theta"] / (2 * p["kappa"]))
    assert_means((y[:, 1:] * v.diff()).mean(1), p["rho"] * p["sigma"] * p["theta"] * DT)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_edges_of_the_support_give_finite_results(engine):
    edges = [{"kappa": 0}, {"theta": 0}, {"sigma": 0}, {"rho": -1}, {"jump_rate": 0}, {"jump_sd": 0}]
    params = {name: [edge.get(name, value) for edge in edges] for name, value in CASES["bates"].items()}
    result = sej.ParticleFilter(sej.get_model("bates"), 64, engine)(np.r_[np.zeros(20), -0.6], params, seed=0)
    assert result.log_likelihood.isfinite().all()
    assert all(mean.isfinite().all() for mean in result.means.values())


def test_bates_has_finite_gradients_and_stays_on_its_device():
    params = {name: torch.tensor(value, requires_grad=True) for name, value in CASES["bates"].items()}
    pf = sej.ParticleFilter(sej.get_model("bates"), 64, "torch")
    gradients = torch.autograd.grad(pf(RETURNS, params, seed=0).log_likelihood, list(params.values()))
    assert all(gradient.isfinite() and gradient != 0 for gradient in gradients)
    assert pf.to("meta")(RETURNS[:1], CASES["bates"], seed=0).log_likelihood.is_meta
