"""What must hold for each registered model."""

import math
import warnings

import pytest
import torch

import torchsej as sej
from tests.known import SE_PAPER, SV_2007, assert_mean, log_mean_likelihood, repeated, sp500
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.models.priors.prior import prior_text
from torchsej.models.registry import model_names

pytestmark = pytest.mark.parametrize("name", model_names())

_JUMPS = {"jump_rate": 12.0, "jump_mean": -0.015, "jump_sd": 0.02, "jump_prob": 0.04}
_YEARLY = {"mu": 0.08, "kappa": 5.0, "theta": 0.03, "sigma": 0.25, "rho": -0.6, **_JUMPS}
_REGIMES = {
    "mu_1": 0.12,
    "mu_2": -0.08,
    "mu_3": -0.4,
    "sigma_1": 0.09,
    "sigma_2": 0.18,
    "sigma_3": 0.36,
    "q_12": 5.9,
    "q_13": 0.46,
    "q_21": 6.0,
    "q_23": 1.5,
    "q_31": 0.37,
    "q_32": 6.2,
}
_HAWKES = {"alpha": 29.0, "eta": 670.0, "p": 0.36, "rho_plus": 72.0, "rho_minus": -58.0}
_TYPICAL = {
    **dict.fromkeys(("se-m1", "se-m2", "se-m3", "se-m4"), SE_PAPER | {"nu": 0.1}),
    **dict.fromkeys(("sv", "svj"), SV_2007 | _JUMPS),
    **dict.fromkeys(("heston", "bates", "merton", "merton-sv"), _YEARLY),
    "garch": {"mu": 3e-4, "omega": 1e-6, "alpha": 0.06, "beta": 0.93},
    "svlt": SV_2007 | {"nu": 9.0, "rho": -0.7},
    "gjr": {"mu": 3e-4, "omega": 2e-6, "alpha": 0.02, "gamma": 0.1, "beta": 0.9, "nu": 8.0, "skew": -0.15},
    "switching-gbm": _REGIMES,
    "sejd": _HAWKES | {"mu": 0.1, "sigma": 0.12, "theta": 7.0},
    "ssejd": _HAWKES | _REGIMES | {"theta_1": 2.9, "theta_2": 3.6, "theta_3": 39.0},
}


def typical(name, count):
    model = sej.get_model(name)
    return model, repeated({key: _TYPICAL[name][key] for key in model.priors}, count)


def assert_same_likelihood(first, second):
    (a, a_error), (b, b_error) = log_mean_likelihood(first), log_mean_likelihood(second)
    assert abs(a - b) < 4 * math.hypot(a_error, b_error) + 1e-3


def test_simulated_moments_match_the_formulas(name):
    """Over 60 days, returns have the mean that `mu` states and the variance that `volatility` does."""
    (model, params), days = typical(name, 8000), 60
    paths = sej.simulate(model, params, days + 1, seed=0)
    returns, before = paths.returns[:, 1:], {key: path[:, :-1] for key, path in paths.states.items()}
    if name in ("sv", "svj", "svlt", "garch", "gjr"):  # mu is the mean of the log return without its jump
        jump = params["jump_prob"] * params["jump_mean"] if "jump_prob" in params else 0
        assert_mean(returns.mean(1) - params["mu"] - jump, 0)
    else:
        mu = (
            params["mu"][:, None]
            if "mu" in params
            else sum(params[f"mu_{i}"][0] * before[f"regime_{i}"] for i in (1, 2, 3))
        )
        assert_mean((returns.exp() - (mu / 252).exp()).mean(1), 0)
    # What is left is the squared mean, and terms of the order of dt in the discretisation.
    variance = before["volatility"].square() / 252
    assert_mean((returns.square() - variance).mean(1), 0, exact_error=0.005 * float(variance.mean()))


def test_the_models_step_and_the_bootstrap_filter_estimate_the_same_likelihood(name):
    (model, params), returns = typical(name, 32), sp500("2007-02-15", "2007-03-20")
    own = sej.ParticleFilter(model, 2048)(returns, params, seed=0)
    blind = sej.ParticleFilter(model, 2048, "torch", proposal="bootstrap")(returns, params, seed=1)
    assert_same_likelihood(own.log_likelihood, blind.log_likelihood)


def test_the_engines_agree(name):
    (model, params), returns = typical(name, 32), sp500("2007-07-01", "2007-08-20")
    with warnings.catch_warnings(action="error"):
        fused, eager = (
            sej.ParticleFilter(model, 500, engine)(returns, params, seed=0) for engine in ("fused", "torch")
        )
    assert_same_likelihood(fused.log_likelihood, eager.log_likelihood)
    assert list(fused.means) == list(eager.means)
    for key, mean in fused.means.items():
        assert_mean((mean - eager.means[key]).mean(1), 0, exact_error=1e-4 * float(mean.abs().mean()))


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_extreme_prior_draws_give_no_nan(name, engine):
    model = sej.get_model(name)
    pool = model.sample_prior(100_000, seed=0)
    ends = torch.cat(
        [value.topk(4, largest=side).indices for value in pool.values() for side in (False, True)]
    )
    params = {key: value[torch.cat([ends, torch.arange(100)])] for key, value in pool.items()}
    returns = [0.0, 0.001, -0.01, math.log(0.4), 0.3, 0.0, 1e-7, 0.02, -0.02, 0.001]
    result = sej.ParticleFilter(model, 32, engine)(returns, params, seed=0)
    assert (result.increments < math.inf).all() and result.ess.isfinite().all()
    assert result.log_likelihood.isfinite().sum() > 50
    for mean in result.means.values():
        assert not mean[result.increments.isfinite()].isnan().any()


def test_the_filter_and_simulation_are_device_clean(name):
    model, params = typical(name, 2)
    assert sej.ParticleFilter(model, 8).to("meta")([0.01, -0.01], params, seed=0).log_likelihood.is_meta
    p, noise = model.bind(params, "meta"), TorchNoise((2, 8), torch.Generator(), torch.float64, "meta")
    with unvalidated_distributions():
        assert model.simulate(p, model.initial(p, noise), noise)[1].is_meta


def test_the_default_priors_survive_a_runs_config(name):
    model = sej.get_model(name)
    again = sej.get_model(name, priors={key: prior_text(prior) for key, prior in model.priors.items()})
    first, second = model.sample_prior(50, seed=0), again.sample_prior(50, seed=0)
    assert all(torch.equal(first[key], second[key]) for key in first)
    assert (
        torch.equal(model.log_prior(first), again.log_prior(first))
        and model.log_prior(first).isfinite().all()
    )


def test_it_can_be_learned_and_smoothed(name):
    (model, params), returns = typical(name, 1), sp500("2007-07-20", "2007-07-31")
    posterior = sej.learn(model, returns, seed=0, closing_check=False)
    prior_draws = sej.ParticleFilter(model, 64)(returns, model.sample_prior(10_000, seed=1), seed=0)
    evidence, error = log_mean_likelihood(prior_draws.log_likelihood)
    # The evidence is a mean weight, whose log has a variance below 1 / ESS. The ESS is kept above 128.
    assert abs(posterior.log_evidence - evidence) < 4 * math.hypot(error, math.sqrt(1 / 128))
    smoothed = sej.smooth(sej.ParticleFilter(model, 256), returns, params, lag=3, seed=0).to_frame()
    assert smoothed.notna().all().all() and smoothed.volatility_mean.between(0.03, 1).all()
