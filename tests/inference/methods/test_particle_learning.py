import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.quadrature import CASES, DT, assert_means, merton_terms
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods.conjugate_particles import ConjugateParticles
from torchsej.inference.methods.particle_learning import ParticleLearning
from torchsej.inference.options import ParticleLearningOptions
from torchsej.inference.posterior import ConvergenceWarning
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.observations.series import Observations

JUMPS = {"jump_rate": "Gamma(3, 0.1)", "jump_mean": "Normal(-0.01, 0.015)", "jump_sd": "LogNormal(-4, 0.5)"}
PRIORS = {
    "merton": {"sigma": "Uniform(0.05, 0.35)"} | JUMPS,
    "merton-sv": {"theta": "LogNormal(-3.3, 0.7)", "sigma": "LogNormal(-0.7, 0.7)"} | JUMPS,
}
SERIES = pd.Series(np.random.default_rng(0).normal(0, 0.011, 40), pd.bdate_range("2020-01-01", periods=40))
SERIES.iloc[[8, 21]] = -0.032, -0.05


def run(model, returns=SERIES, **options):
    return sej.learn(
        model, returns, method="particle-learning", seed=0, device="cpu", **{"closing_check": False} | options
    )


def importance_sample(model, returns, size=10_000):
    """Prior draws, weighted by Merton's likelihood in numpy or else by an unbiased filter."""
    draws = model.sample_prior(size, seed=1)
    if model.name == "merton":
        terms = merton_terms(
            returns.to_numpy()[:, None], **{k: v.numpy() for k, v in draws.items()}, terms=7
        )[0]
        log_weights = torch.tensor(np.log(terms.sum(0)).sum(0))
    else:
        log_weights = sej.ParticleFilter(model, 32)(returns, draws, seed=1).log_likelihood
    return draws, log_weights.softmax(0), float(log_weights.logsumexp(0)) - math.log(size)


def assert_agrees(posterior, effective_draws):
    draws, weights, log_evidence = importance_sample(posterior.model, posterior.returns)
    error = math.sqrt(1 / effective_draws + float(weights.square().sum()))
    assert error < 0.12
    assert abs(posterior.log_evidence - log_evidence) < 4 * error
    for name in posterior.model.free_priors:
        for level in (0.25, 0.5, 0.75):
            order = draws[name].argsort()
            quantile = draws[name][order][torch.searchsorted(weights[order].cumsum(0), level)]
            share = float(posterior.weights[posterior.params[name] <= quantile].sum())
            assert abs(share - level) < 4 * error * math.sqrt(level * (1 - level)), name


@pytest.mark.parametrize(
    ("name", "fixed"), [("merton", {}), ("merton", {"mu": 0.0, "jump_mean": -0.04}), ("merton-sv", {})]
)
def test_agrees_with_importance_sampling_under_the_same_priors(name, fixed):
    posterior = run(sej.get_model(name, priors=PRIORS[name] | fixed), draws=8192)
    assert posterior.converged
    assert_agrees(posterior, posterior.diagnostics["lineages"])
    assert all((posterior.params[key] == value).all() for key, value in fixed.items())
    assert posterior.states.jump_probability_mean.idxmax() == SERIES.idxmin()


def test_agrees_with_mcmc_on_the_exact_likelihood():
    model = sej.get_model("merton", priors=PRIORS["merton"])
    particles = run(model, draws=8192)
    chains = sej.learn(model, SERIES, method="pmmh", warmup=100, iterations=1000, max_iterations=8000, seed=0)
    assert chains.converged and chains.diagnostics["noise"] == 0
    for name, ess in chains.diagnostics["ess"].items():
        error = math.sqrt(1 / particles.diagnostics["lineages"] + 1 / ess)
        for level in (0.25, 0.5, 0.75):
            share = float(
                particles.weights[particles.params[name] <= chains.params[name].quantile(level)].sum()
            )
            assert abs(share - level) < 4 * error * math.sqrt(level * (1 - level)), name


@pytest.mark.parametrize("name", PRIORS)
def test_redrawing_the_parameters_keeps_the_prior(name):
    """Geweke's test: given statistics simulated from prior draws, a redraw is again a prior draw."""
    model, size = sej.get_model(name, priors=PRIORS[name]), 6000
    particles = ConjugateParticles(model, size, 0, torch.device("cpu"))
    noise = TorchNoise((size, 1), torch.Generator().manual_seed(0), torch.float64, "cpu")
    p, state, statistics, before = particles.p, particles._state, particles._statistics, particles.params
    for _ in range(25):
        count = noise.poisson(p.jump_rate * DT)
        jump = count * p.jump_mean + count.sqrt() * p.jump_sd * noise.normal()
        diffusive = noise.sample(model.observation(p, state.replace(jump=0 * jump)))
        state, added = model.propagate(p, state, diffusive, noise)
        for key, value in (added | model.jump_statistics(count, jump)).items():
            statistics[key] = statistics.get(key, 0) + value
    with unvalidated_distributions():
        for _ in range(3):
            particles._redraw_parameters(noise)
    assert min(particles.acceptance.values()) > 0.2
    for key, after in particles.params.items():
        old, new = stats.rankdata(torch.cat([before[key], after])).reshape(2, -1) / size - 1
        assert_means(new - old, 0)
        assert_means(new**2 - old**2, 0)


@pytest.mark.parametrize("name", PRIORS)
def test_an_update_gives_what_one_pass_does_and_leaves_the_global_generator_alone(name):
    model, generator = sej.get_model(name, priors=PRIORS[name]), torch.get_rng_state()
    whole, pieces = (
        run(model, SERIES[:16], draws=1024),
        run(model, SERIES[:9], draws=1024).update(SERIES[9:16]),
    )
    assert torch.equal(generator, torch.get_rng_state())
    for table in ("parameters", "states", "evidence"):
        pd.testing.assert_frame_equal(getattr(whole, table), getattr(pieces, table))
    assert whole.log_evidence == pytest.approx(whole.evidence.increment.sum())
    assert whole.parameters.mu_mean.iloc[-1] == pytest.approx(whole.summary().loc["mu", "mean"])
    assert whole.state.log_weights.shape == (1024, 1)
    assert list(whole.sample(5, seed=0)[1]) == ([] if name == "merton" else ["variance"])


def test_progress_carries_the_evidence_and_the_bands():
    options = ParticleLearningOptions(64, closing_check=False)
    learner = ParticleLearning(sej.get_model("merton"), options, 0, torch.device("cpu"), Ranks())
    *_, last = learner.run(Observations.of(SERIES[:3]))
    assert (last.step, last.total) == (3, 3)
    assert {"evidence/log_evidence", "sampler/ess", "sigma/q05", "volatility/mean"} <= set(last.scalars)
    assert last.scalars["evidence/log_evidence"] == learner.posterior().log_evidence
    assert set(last.draws) == set(CASES["merton"])


def test_degenerate_paths_are_reported():
    with pytest.warns(ConvergenceWarning, match="from 2020-.* fewer than 10 effective histories"):
        assert not run(sej.get_model("merton"), SERIES[:20], draws=16).converged


def test_with_degenerate_paths_the_final_posterior_is_right_through_an_update_and_the_problem_stands():
    model = sej.get_model("merton-sv", priors=PRIORS["merton-sv"])
    with pytest.warns(ConvergenceWarning, match="paths have degenerated"):
        posterior = run(model, SERIES[:34], draws=32, closing_check=True).update(SERIES[34:])
    assert posterior.diagnostics["closing_check"]["used"] and posterior.state.time == 40
    assert posterior.sequential_log_evidence == posterior.evidence.log_evidence.iloc[-1]
    assert_agrees(posterior, 1 / float(posterior.weights.square().sum()))


@pytest.mark.parametrize(
    ("name", "priors", "message"),
    [
        ("merton", {"jump_sd": 0}, "cannot hold jump_sd at 0"),
        ("merton-sv", {"sigma": 0}, "cannot hold sigma at 0"),
        ("bates", {}, "does not fit"),
    ],
)
def test_what_it_cannot_learn_is_refused(name, priors, message):
    with pytest.raises(ValueError, match=message):
        run(sej.get_model(name, priors=priors), draws=16)


@pytest.mark.slow
@pytest.mark.parametrize("series", ["sp500", "wti"])
@pytest.mark.parametrize("name", PRIORS)
def test_over_five_real_years_the_evidence_by_date_is_right_or_the_run_says_that_it_is_not(name, series):
    returns = sej.load_returns(series, start="2014-01-01", end="2018-12-31")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        posterior = run(sej.get_model(name), returns, closing_check=True)
    assert posterior.diagnostics["closing_check"]["confirmed"]
    assert abs(posterior.log_evidence - posterior.sequential_log_evidence) < 1.5 or not posterior.converged


@pytest.mark.parametrize("name", PRIORS)
def test_a_missing_return_is_drawn_and_adds_nothing_to_the_evidence(name):
    gaps = np.isin(np.arange(len(SERIES)), [0, 1, 9, 30])
    posterior = run(sej.get_model(name, priors=PRIORS[name]), SERIES.mask(gaps), draws=2048)
    assert (posterior.evidence.increment[gaps] == 0).all()
    model = sej.get_model(name, priors=PRIORS[name])
    filtered = sej.ParticleFilter(model, 32)(posterior.returns, model.sample_prior(10_000, 1), seed=1)
    exact = float(filtered.log_likelihood.logsumexp(0)) - math.log(10_000)
    assert abs(posterior.log_evidence - exact) < 4 * math.sqrt(2 / posterior.diagnostics["lineages"]) < 0.6
