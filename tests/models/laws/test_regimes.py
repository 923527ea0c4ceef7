import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import torchsej as sej
from experiments.benchmarks.switching_noise import ESTIMATES, RATES, repeated
from torchsej.models.priors.calm import marked_scaling
from torchsej.models.priors.prior import log_density, prior_text

GBM = ESTIMATES["switching-gbm"]
MODEL = sej.get_model("switching-gbm")


def test_parameters_are_named_by_regime():
    two = ["mu_1", "mu_2", "sigma_1", "sigma_2", "theta_1", "theta_2", "q_12", "q_21"]
    jumps = ["alpha", "eta", "p", "rho_plus", "rho_minus"]
    assert list(sej.get_model("ssejd", regimes=2).priors) == two + jumps
    assert list(sej.get_model("sejd").priors) == ["mu", "sigma", "theta", *jumps]
    assert list(sej.get_model("switching-gbm", regimes=1).priors) == ["mu_1", "sigma_1"]
    assert len(sej.get_model("switching-gbm", regimes=11).priors) == 2 * 11 + 11 * 10


@pytest.mark.parametrize("regimes", [0, 2.5, "3", True])
def test_a_bad_number_of_regimes_is_refused(regimes):
    with pytest.raises(ValueError, match="regimes must be a positive whole number"):
        sej.get_model("ssejd", regimes=regimes)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(-6, 8), min_size=6, max_size=6))
def test_transition_matrix_and_stationary_law_match_scipy(logs):
    q = np.zeros((3, 3))
    q[~np.eye(3, dtype=bool)] = np.exp(logs)
    q -= np.diag(q.sum(1))
    p = MODEL.bind(GBM | dict(zip(RATES, np.exp(logs), strict=True)))
    stationary = linalg.null_space(q.T, rcond=1e-12)[:, 0]
    np.testing.assert_allclose(MODEL.transition_matrix(p)[0, 0], linalg.expm(q / 252), atol=1e-10)
    np.testing.assert_allclose(MODEL.stationary_law(p)[0, 0], stationary / stationary.sum(), atol=1e-8)


def test_rates_with_no_single_stationary_law_are_inadmissible_and_an_absorbing_regime_is_not():
    with pytest.raises(ValueError, match="one stationary law"):
        sej.simulate(MODEL, GBM | dict.fromkeys(RATES, 0.0), 2)
    p = MODEL.bind(GBM | {"q_21": 0.0, "q_23": 0.0})
    MODEL.require_admissible(p)
    np.testing.assert_allclose(MODEL.stationary_law(p)[0, 0], [0, 1, 0], atol=1e-14)


def test_extreme_rates_give_finite_constants():
    p = MODEL.bind(GBM | {"q_12": [1e-300, 1e30, 1e300], "q_31": [1e-300, 1e-30, 1e300]})
    assert all(value.isfinite().all() for value in p.values())


def independent_log_prior(model, params):
    return sum(log_density(prior, params[name]) for name, prior in model.free_priors.items())


# For log-normal pairs, P(sigma_1 < sigma_2) is normal; a fixed sigma splits the others' mass.
@pytest.mark.parametrize(
    ("regimes", "priors", "mass"),
    [
        (1, {}, 1.0),
        (3, {}, 1 / 6),
        (5, {}, 1 / 120),
        (2, {"sigma_1": "LogNormal(-1, 0.3)", "sigma_2": "LogNormal(-2, 0.4)"}, stats.norm.cdf(-2)),
        (2, {"sigma_1": "Gamma(2, 10)", "sigma_2": "Exponential(5)"}, (10 / 15) ** 2),
        (2, {"sigma_1": "Uniform(0.1, 0.1002)", "sigma_2": "Uniform(0.1001, 0.1003)"}, 7 / 8),
        (3, {"sigma_2": math.exp(-0.4)}, stats.norm.cdf(1) * stats.norm.sf(1)),
        (3, {"sigma_1": math.exp(-0.4)}, stats.norm.sf(1) ** 2 / 2),
        (3, {"sigma_1": 0.1, "sigma_2": 0.1, "sigma_3": 0.3}, 1.0),
    ],
)
def test_the_ordered_prior_is_normalised(regimes, priors, mass):
    model = sej.get_model("switching-gbm", regimes=regimes, priors=priors)
    draws = model.sample_prior(200, seed=0)
    assert (torch.stack([draws[name] for name in model.names("sigma")]).diff(dim=0) >= 0).all()
    draws = model._sample_as_written(200, seed=0)  # before a calm asset's regimes are drawn together
    gain = model._log_prior_as_written(draws) - independent_log_prior(model, draws)
    np.testing.assert_allclose(gain, -math.log(mass), atol=1e-4)


@pytest.mark.parametrize(
    "priors", [{}, {"sigma_1": "Gamma(2, 10)", "sigma_3": "Uniform(0, 1)"}, {"sigma_2": 0.3}]
)
def test_draws_of_the_ordered_prior_match_rejection_sampling(priors):
    model = sej.get_model("switching-gbm", priors=priors)
    free = sej.Model._sample_as_written(model, 60_000, seed=1)
    free = marked_scaling(model._scaling, model.priors, free).shrunk(free)
    in_order = (free["sigma_1"] < free["sigma_2"]) & (free["sigma_2"] < free["sigma_3"])
    assert torch.equal(model.log_prior(free).isfinite(), in_order)
    draws = model.sample_prior(10_000, seed=0)
    for statistic in (lambda x: x["sigma_1"], lambda x: x["sigma_3"], lambda x: x["sigma_3"] / x["sigma_2"]):
        assert stats.ks_2samp(statistic(draws), statistic(free)[in_order]).pvalue > 1e-3


@pytest.mark.parametrize(
    "priors", [{"sigma_1": 0.3, "sigma_3": 0.2}, {"sigma_1": "Uniform(1, 2)", "sigma_2": 0.5}]
)
def test_priors_that_rule_out_the_order_are_refused(priors):
    with pytest.raises(ValueError, match="calmest regime first"):
        sej.get_model("ssejd", priors=priors)


def test_building_and_sampling_leave_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second = (sej.get_model("ssejd").sample_prior(5, seed=3) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state())
    assert all(torch.equal(first[name], second[name]) for name in first)


def test_default_priors_survive_their_text_form():
    model = sej.get_model("ssejd")
    again = sej.get_model("ssejd", priors={name: prior_text(x) for name, x in model.priors.items()})
    draws = model.sample_prior(50, seed=0)
    np.testing.assert_allclose(again.log_prior(draws), model.log_prior(draws), atol=1e-4)


def test_simulated_regimes_and_returns_match_the_formulas():
    model, paths = sej.get_model("switching-gbm", periods_per_year=12), 40_000
    p, simulation = model.bind(GBM), sej.simulate(model, repeated(GBM, paths), 2, seed=0)
    regime = simulation.states["regime"].long() - 1
    pairs = torch.bincount(3 * regime[:, 0] + regime[:, 1], minlength=9)
    expected = (model.stationary_law(p)[0, 0, :, None] * model.transition_matrix(p)[0, 0]).flatten()
    assert stats.chisquare(pairs, paths * expected).pvalue > 1e-3
    mu, sigma = (torch.tensor([GBM[name] for name in model.names(x)])[regime] for x in ("mu", "sigma"))
    shocks = (simulation.returns - (mu - sigma**2 / 2) / 12) / (sigma / math.sqrt(12))
    assert stats.kstest(shocks.flatten(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(simulation.states["volatility"], sigma, rtol=1e-6)
