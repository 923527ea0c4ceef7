import math

import numpy as np
import pytest
import torch
from scipy import integrate

import torchsej as sej
from tests.known import SE_PAPER, assert_mean, assert_unbiased, log_mean_likelihood, repeated, sp500
from torchsej.models.noise import TorchNoise


def first_return_density(y, mu, theta1, omega, eta, nu, dt=1 / 252, **_):
    """By Fourier inversion of a normal plus a variance gamma, in the subordinated form (2)."""
    drift = (mu - theta1 / 2 + math.log(1 - omega * nu - eta**2 * nu / 2) / nu) * dt

    def integrand(u):
        jumps = (1 - 1j * u * omega * nu + eta**2 * nu * u**2 / 2) ** (-dt / nu)
        return (np.exp(1j * u * (drift - y) - theta1 * dt * u**2 / 2) * jumps).real / math.pi

    return integrate.quad(integrand, 0, 10 / math.sqrt(theta1 * dt), limit=2000, epsabs=1e-12)[0]


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("mixture", ["adaptive", "equal"])
@pytest.mark.parametrize("nu", [40.0, 0.684, 0.01, 0.001])  # gamma shapes from 1e-4 to 4
def test_the_first_days_likelihood_is_that_of_fourier_inversion(engine, mixture, nu):
    params = {**SE_PAPER, "eta": 0.08, "nu": nu}
    pf = sej.ParticleFilter(sej.get_model("se-m1", mixture=mixture), 4096, engine)
    for y in (0.0, 0.004, -0.02, 0.03, -0.045, *([-0.23] if nu > 0.1 else [])):
        estimates = pf([y], repeated(params, 48), seed=3).log_likelihood
        assert_unbiased(estimates, math.log(first_return_density(y, **params)), 1e-5)


def test_the_adaptive_mixture_estimates_what_the_papers_does_with_less_noise():
    returns, params = sp500("1987", "1988"), repeated(SE_PAPER, 96)
    ours = sej.ParticleFilter(sej.get_model("se-m1"), 512)(returns, params, seed=0).log_likelihood
    papers = sej.ParticleFilter(
        sej.get_model("se-m1", mixture="equal"), 512, resampling="stratified", ess_threshold=1
    )
    theirs = papers(returns, params, seed=0).log_likelihood
    assert_unbiased(theirs, *(x * k for x, k in zip(log_mean_likelihood(ours), (1, 2), strict=True)))
    assert ours.std() < theirs.std() / 1.5


def test_a_gamma_shape_of_1e_4_has_the_right_mean_and_finite_gradients():
    shape = torch.tensor([[1e-4]], requires_grad=True)
    draws = TorchNoise((1, 4_000_000), torch.Generator().manual_seed(0), torch.float32, "cpu").gamma(shape)
    assert_mean(draws.detach(), 1e-4)
    assert torch.autograd.grad(draws.mean(), shape)[0].isfinite().all()

    params = {
        name: torch.tensor(value, requires_grad=True) for name, value in {**SE_PAPER, "nu": 40.0}.items()
    }
    result = sej.ParticleFilter(sej.get_model("se-m1"), 256)(sp500("1987-10", "1987-10"), params, seed=0)
    gradients = torch.stack(torch.autograd.grad(result.log_likelihood.sum(), list(params.values())))
    assert result.log_likelihood.isfinite().all() and gradients.isfinite().all() and (gradients != 0).all()


def test_conditional_and_long_run_means_are_equations_8_to_11():
    model, t, v1, v2 = sej.get_model("se-m1"), 0.3, 0.09, 8.0
    p = model.bind(SE_PAPER)
    _, kappa1, theta1, _, _, sigma12, omega, eta, nu, kappa2, sigma2 = SE_PAPER.values()
    mu_d = (math.sqrt(omega**2 + 2 * eta**2 / nu) - omega) / 2
    speed = kappa2 - sigma2 * mu_d
    level, slow, fast = kappa2 / speed, math.exp(-kappa1 * t), math.exp(-speed * t)
    from_jumps = (1 - slow) / kappa1 * level + (fast - slow) / (speed - kappa1) * (level - v2)
    mean = model.conditional_mean(
        p, sej.State(v1=torch.tensor(v1, dtype=torch.float64), v2=torch.tensor(v2)), t
    )
    assert float(mean.v2) == pytest.approx(level * (1 - fast) + fast * v2)
    assert float(mean.v1) == pytest.approx(slow * v1 + theta1 * (1 - slow) + sigma12 * mu_d * from_jumps)
    long_run = model.long_run_mean(p)
    assert float(long_run.v2) == pytest.approx(level)
    assert float(long_run.v1) == pytest.approx(theta1 + sigma12 / kappa1 * mu_d * level)
    assert all(x == math.inf for x in model.long_run_mean(model.bind({**SE_PAPER, "sigma2": 200})).values())


@pytest.mark.parametrize("name", ["se-m1", "se-m2", "se-m3", "se-m4"])
def test_simulated_moments_match_the_formulas(name):
    model, days = sej.get_model(name), 63
    params = {key: {**SE_PAPER, "sigma11": 0.2}[key] for key in model.priors}
    p, paths = model.bind(params), sej.simulate(model, repeated(params, 20_000), days, seed=0)
    start = model.initial(p, None)
    expected = model.conditional_mean(p, start, days / 252)
    for key in ("v1", "v2"):  # Euler's error is about kappa dt of the way travelled
        assert_mean(
            paths.states[key][:, -1],
            expected[key],
            float((expected[key] - start[key]).abs()) * 10 / 252 + 1e-12,
        )
    assert_mean(paths.returns.sum(1).exp(), math.exp(params["mu"] * days / 252))
    assert_mean(paths.states["jump_down"][:, 1:] / paths.states["v2"][:, :-1], -p.mu_d / 252)
    assert model.long_run_mean(p).v2 >= 1

    shock = paths.returns[:, 0] - paths.states["jump_up"][:, 0] - paths.states["jump_down"][:, 0]
    move = paths.states["v1"][:, 0] + float(p.sigma12) * paths.states["jump_down"][:, 0]
    assert_mean((shock - shock.mean()) * (move - move.mean()), params["rho"] * 0.2 * params["theta1"] / 252)


@pytest.mark.parametrize(
    ("name", "dropped"),
    [("se-m2", ["sigma12"]), ("se-m3", ["kappa2", "sigma2"]), ("se-m4", ["sigma12", "kappa2", "sigma2"])],
)
def test_a_restricted_model_is_se_m1_with_zeros(name, dropped):
    returns, kept = sp500("1987-10", "1987-11"), {key: x for key, x in SE_PAPER.items() if key not in dropped}
    full = sej.ParticleFilter(sej.get_model("se-m1"), 64)(returns, kept | dict.fromkeys(dropped, 0.0), seed=0)
    restricted = sej.ParticleFilter(sej.get_model(name), 64)(returns, kept, seed=0)
    assert torch.equal(full.increments, restricted.increments)


def test_simulation_refuses_parameters_that_give_the_price_no_mean():
    with pytest.raises(ValueError, match="omega"):
        sej.simulate(sej.get_model("se-m1"), {**SE_PAPER, "omega": 2.0}, 5, seed=0)
