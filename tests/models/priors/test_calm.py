"""The default priors on assets that are far calmer than a stock."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.known import assert_mean
from torchsej.models.priors.prior import prior_text
from torchsej.models.registry import model_names
from torchsej.runs.settings import model_of


def peg(size=0.00015):
    return size * np.random.default_rng(0).standard_t(5, 250)


def as_written(name, **priors):
    """The model with default priors that do not follow the volatility, as in release 0.1.0."""
    texts = {key: str(prior_text(x)) for key, x in sej.get_model(name).priors.items()}
    plain = {key: x[len("VolatilityScaled(") : -1] if "Scaled" in x else x for key, x in texts.items()}
    return sej.get_model(name, priors=plain | priors)


@pytest.mark.parametrize(("sigma", "factor"), [(0.3, 1), (0.05, 1), (0.025, 0.25), (0.002, 0.01)])
def test_the_prior_of_the_jumps_shrinks_as_documented(sigma, factor):
    model, scale = sej.get_model("merton", priors={"sigma": sigma}), factor * 0.5 / math.sqrt(252)
    exact = {
        "mu": stats.t(4, 0.05, 0.3),
        "jump_rate": stats.lognorm(1.5, 0, 5.04),
        "jump_mean": stats.t(3, 0, scale),
        "jump_sd": stats.lognorm(1.2, 0, scale),
    }
    draws = {name: x for name, x in model.sample_prior(3000, seed=0).items() if name in exact}
    assert all(stats.kstest(draws[name], law.cdf).pvalue > 1e-3 for name, law in exact.items())
    density = sum(law.logpdf(draws[name]) for name, law in exact.items())
    np.testing.assert_allclose(model.log_prior(draws), density, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "calm"),
    [
        ("se-m1", {"theta1": "Uniform(0.0022, 0.003)"}),
        ("bates", {"theta": "Uniform(0.002, 0.003)"}),
        ("svj", {"alpha": "Uniform(-1.17, -1.14)", "beta": 0.9}),
        ("ssejd", {"sigma_1": "Uniform(0.046, 0.06)"}),
    ],
)
def test_the_density_is_that_of_the_draws(name, calm):
    """The plain prior has a known density, so its ratio to ours has mean one over our draws."""
    model, plain = sej.get_model(name, priors=calm), as_written(name, **calm)
    draws = model.sample_prior(50_000, seed=0)
    ratios = (plain.log_prior(draws) - model.log_prior(draws)).exp()
    assert 0.1 < (ratios == 1).double().mean() < 0.9
    assert_mean(ratios, 1)


def test_parameters_outside_the_support_have_no_density_and_a_users_prior_is_not_scaled():
    model = sej.get_model("se-m1", priors={"theta1": "Uniform(1e-6, 2e-6)", "eta": "Uniform(0.1, 0.2)"})
    draws = model.sample_prior(100, seed=0)
    assert draws["eta"].min() >= 0.1 and draws["omega"].abs().median() < 0.001
    assert (model.log_prior(draws | {"theta1": -draws["theta1"]}) == -math.inf).all()


@pytest.mark.parametrize("name", ["se-m1", "ssejd", "merton-sv"])
def test_an_older_run_keeps_the_priors_that_it_was_saved_with(name):
    new = sej.get_model(name)
    old = as_written(name, **{key: "Cauchy(0, 60)" for key in ("rho_plus", "rho_minus") if key in new.priors})
    draws = old.sample_prior(200, seed=0)
    assert not torch.equal(old.log_prior(draws), new.log_prior(draws))
    for saved in (old, new):
        texts = {key: prior_text(x) for key, x in saved.priors.items()}
        config = {"model": name, "model_options": {}, "periods_per_year": 252, "priors": texts}
        for named in (None, name, new):
            assert torch.equal(model_of(config, named).log_prior(draws), saved.log_prior(draws))


@pytest.mark.parametrize("name", ["sejd", "ssejd"])
def test_the_default_prior_gives_the_variance_of_a_jump_a_finite_mean(name):
    """For a log-normal with the parameters m and s, the mean of the inverse square is exp(2 s² - 2 m)."""
    sigmas = {"sigma": 0.2} if name == "sejd" else {"sigma_1": 0.1, "sigma_2": 0.2, "sigma_3": 0.3}
    rates = sej.get_model(name, priors=sigmas).sample_prior(200_000, seed=0)["rho_minus"]
    mean = math.exp(2 - 2 * 4.1)
    assert abs(rates.pow(-2).mean() / mean - 1) < 4 * math.sqrt((math.exp(4) - 1) / len(rates))


def assert_fits(name, returns, **options):
    posterior, sd = sej.learn(sej.get_model(name), returns, seed=0, **options), returns.std()
    ahead = sej.forecast(posterior, horizons=[1, 63], paths=4000, seed=0)
    assert 1 / 1.5 < ahead.return_sd[1] / sd < 1.5
    assert 1 / 2.5 < ahead.value_at_risk_01[63] / (stats.norm.ppf(0.99) * sd * math.sqrt(63)) < 2.5


def test_a_peg_gets_its_own_volatility_and_risk_from_a_jump_model():
    assert_fits("merton", peg()[:120], draws=256, closing_check=False)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.00015, 0.00002])
@pytest.mark.parametrize("name", model_names())
def test_a_peg_gets_its_own_volatility_and_risk_from_every_model(name, size):
    assert_fits(name, peg(size))
