"""Variational inference, and the filter as a Pyro distribution."""

import math

import numpy as np
import pyro
import pytest
import torch
from pyro import distributions
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import torchsej as sej
from tests import known
from tests.known import SV_2007, assert_mean, assert_unbiased, sp500
from tests.own_models import LINEAR, Linear, Tilted, kalman, linear_table


def test_svi_gives_the_quadrature_posterior_and_leaves_torchs_generator_alone():
    model, before = sej.get_model("sv", priors=known.SV_2007_PRIORS), torch.get_rng_state()
    posterior = sej.learn(model, sp500("2007", "2007"), method="svi", iterations=100, seed=0)
    assert posterior.converged and torch.equal(torch.get_rng_state(), before)
    sigma, figures, sd = posterior.summary().loc["sigma"], posterior.diagnostics, known.SV_2007_SIGMA_SD
    error = 4 * sd / math.sqrt(len(posterior.weights))
    assert [sigma["mean"], sigma.sd] == pytest.approx([known.SV_2007_SIGMA_MEAN, sd], abs=error)
    # The last fifth of the steps has 640 draws, whose log-likelihoods are low by half their variance.
    bound = known.SV_2007_LOG_EVIDENCE - figures["noise"] ** 2 / 2
    assert figures["elbo"] == pytest.approx(bound, abs=0.25)


def test_svi_on_an_exact_likelihood_gives_the_conjugate_posterior():
    returns, variance = sp500("2007", "2007"), 1e-4
    model = sej.get_model(
        "garch", priors={"alpha": 0.0, "beta": 0.0, "omega": variance, "mu": "Normal(0, 0.001)"}
    )
    posterior, precision = (
        sej.learn(model, returns, method="svi", iterations=60, seed=0),
        1e6 + len(returns) / variance,
    )
    mu, sd = posterior.summary().loc["mu"], precision**-0.5
    wanted = [returns.sum() / variance / precision, sd]
    assert [mu["mean"], mu.sd] == pytest.approx(wanted, abs=4 * sd / math.sqrt(len(posterior.weights)))
    law = stats.multivariate_normal(0 * returns, variance * np.eye(len(returns)) + 1e-6)
    assert posterior.diagnostics["elbo"] == pytest.approx(law.logpdf(returns), abs=0.01)


def test_the_likelihood_broadcasts_parameters_against_series_of_unequal_length():
    series, sigmas = torch.tensor(sp500("2007-02", "2007-02")[:12].to_numpy()).reshape(2, 6), [0.1, 0.5]
    series[1, 4:] = math.nan
    pf = sej.ParticleFilter(sej.get_model("sv"), 128, "torch")
    law = sej.FilterLikelihood(pf, SV_2007 | {"sigma": torch.tensor(sigmas)[:, None]}, 6, seed=0)
    assert (law.batch_shape, law.event_shape) == ((2, 1), (6,))
    values = law.expand((64, 2, 1)).log_prob(series)
    assert values.shape == (64, 2, 2)
    for i, sigma in enumerate(sigmas):
        for j, returns in enumerate([series[0], series[1, :4]]):
            exact = known.sv_grid_filter(returns, **SV_2007 | {"sigma": sigma})[0].sum()
            assert_unbiased(values[:, i, j], exact)


def test_the_likelihood_takes_vectors_covariates_and_gaps():
    table, pf = linear_table(6), sej.ParticleFilter(Linear(), 256)
    law = sej.FilterLikelihood(pf, LINEAR, 6, covariates=table[["push"]], seed=0)
    assert law.event_shape == (6, 2)
    assert_unbiased(law.expand((64,)).log_prob(table[["a", "b"]]), kalman(table, **LINEAR)[0].item())


def test_each_row_is_sampled_and_scored_with_its_own_covariates():
    signals, pf = torch.tensor([[[1.0]] * 3, [[-2.0]] * 3]), sej.ParticleFilter(Tilted()).double()
    law = sej.FilterLikelihood(pf, {"slope": 0.01, "sd": 0.01}, 3, covariates=signals)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = law.sample((40,))
    assert draws.shape == (40, 2, 3)
    assert_mean(draws[:, 0], 0.01)
    assert_mean(draws[:, 1], -0.02)
    exact = stats.norm.logpdf(draws, 0.01 * signals[..., 0], 0.01).sum(-1)
    assert law.log_prob(draws).numpy() == pytest.approx(exact)


def test_pyros_own_svi_finds_a_conjugate_posterior_through_the_likelihood():
    returns, pf = torch.tensor([0.012, 0.03, 0.018]), sej.ParticleFilter(Tilted())

    def model():
        slope = pyro.sample("percent", distributions.Normal(0.0, 1.0)) / 100
        law = sej.FilterLikelihood(pf, {"slope": slope, "sd": 0.01}, 3, covariates=torch.ones(3, 1))
        pyro.sample("returns", law, obs=returns)

    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        guide, loss = AutoNormal(model), Trace_ELBO(256, max_plate_nesting=0, vectorize_particles=True)
        svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.25, "lrd": 0.97, "betas": (0.5, 0.9)}), loss)
        for _ in range(80):
            svi.step()
        found = [guide.locs.percent.item(), guide.scales.percent.item()]
    assert found == pytest.approx([6 / 4, 1 / 2], abs=4 * 0.5 / math.sqrt(256))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pf: sej.FilterLikelihood(pf.model, LINEAR, 3), "pf must be a ParticleFilter"),
        (lambda pf: sej.FilterLikelihood(pf, LINEAR, 0), "periods must be a positive"),
        (lambda pf: sej.FilterLikelihood(pf, LINEAR, 3), r"covariates must have shape \[..., 3, 1\]"),
        (
            lambda pf: sej.FilterLikelihood(pf, {"decay": [0, 0]}, 3, covariates=torch.ones(4, 3, 1)),
            r"must broadcast .* decay \[2\], covariates \[4\]",
        ),
        (
            lambda pf: sej.FilterLikelihood(pf, LINEAR, 3, covariates=torch.ones(3, 1)).log_prob([0, 0, 0]),
            r"value must have shape \[..., 3, 2\], not \[3\]",
        ),
    ],
)
def test_a_wrong_argument_to_the_likelihood_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sej.ParticleFilter(Linear(), 4))
