import math

import pyro.distributions
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Bernoulli, Normal, StudentT

import torchsej as sej
from torchsej.models.priors.prior import log_density, prior_text


def sigma_prior(given):
    return sej.get_model("sv", priors={"sigma": given}).priors["sigma"]


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(-1, 3), st.floats(0.5, 4), st.floats(0.001, 5))
def test_a_prior_wider_than_the_support_is_truncated_and_renormalised(loc, scale, x):
    exact = stats.truncnorm(-loc / scale, math.inf, loc, scale)
    for prior in (sigma_prior(Normal(loc, scale)), sigma_prior(f"TruncatedNormal({loc}, {scale}, low=0)")):
        densities = log_density(prior, torch.tensor([x, -x], dtype=torch.float64))
        assert densities.tolist() == [pytest.approx(exact.logpdf(x), rel=1e-5, abs=1e-5), -math.inf]


def test_draws_follow_the_prior_and_leave_the_global_generator_alone():
    priors = {"sigma": "Normal(0.1, 0.3)", "mu": 0.0, "beta": pyro.distributions.Uniform(0.97, 0.999)}
    model, before = sej.get_model("sv", priors=priors), torch.get_rng_state()
    draws = model.sample_prior(5000, seed=0)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(draws["alpha"], model.sample_prior(5000, seed=0)["alpha"])
    assert stats.kstest(draws["sigma"], stats.truncnorm(-1 / 3, math.inf, 0.1, 0.3).cdf).pvalue > 1e-3
    assert stats.kstest(draws["beta"], stats.uniform(0.97, 0.029).cdf).pvalue > 1e-3
    assert (draws["mu"] == 0).all() and list(model.free_priors) == ["alpha", "beta", "sigma"]


@pytest.mark.parametrize(
    "text",
    [
        "Gamma(2, 10)",
        "Beta(2, 3)",
        "HalfCauchy(0.2)",
        "Cauchy(0, 1)",
        "InverseGamma(3, 1)",
        "TruncatedNormal(1, 2, 0.1, 3)",
    ],
)
def test_the_text_form_reads_back(text):
    prior, x = sigma_prior(text), torch.tensor([0.2, 0.7], dtype=torch.float64)
    assert torch.equal(sigma_prior(prior_text(prior)).log_prob(x), prior.log_prob(x))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("Nomral(0, 1)", "Did you mean 'Normal'"),
        ("Normal(0)", "Cannot read the prior of sigma"),
        ("Normal(0, -1)", "Cannot read the prior of sigma"),
        ("Normal(0, 1 + 1)", "Cannot read the prior of sigma"),
        ("print('run')", "Unknown distribution 'print'"),
        ("Uniform(-2, -1)", "no mass"),
        (StudentT(4.0), "reaches outside its support"),
        (Normal(torch.zeros(2), 1), "scalar distribution"),
        (Bernoulli(0.5), "continuous"),
        (-0.2, "outside its support"),
    ],
)
def test_a_bad_prior_names_its_cause(given, message):
    with pytest.raises(ValueError, match=message):
        sigma_prior(given)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sem1", {}, "Unknown model 'sem1'. Did you mean 'se-m1'"),
        ("se-m4", {"priors": {"sigma12": 1.0}}, "Unknown parameter 'sigma12'"),
        ("se-m1", {"mixtur": "equal"}, "Did you mean 'mixture'"),
        ("sv", {"periods_per_year": 0}, "periods_per_year"),
    ],
)
def test_a_bad_model_request_names_its_cause(name, options, message):
    with pytest.raises(ValueError, match=message):
        sej.get_model(name, **options)
