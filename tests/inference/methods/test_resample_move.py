import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal

import torchsej as sej
from tests.known import (
    SV_2007,
    SV_2007_LOG_EVIDENCE,
    SV_2007_PRIORS,
    SV_2007_SIGMA_MEAN,
    SV_2007_SIGMA_SD,
    assert_mean,
    sp500,
    sv_grid_filter,
)

pytestmark = pytest.mark.filterwarnings("error::torchsej.ConvergenceWarning")
MOVES = pytest.mark.parametrize("move", ["importance", "metropolis"])


def sv(**priors):
    return sej.get_model("sv", priors=SV_2007_PRIORS | priors)


def exact_by_date(returns, name, low, high):
    """Log evidence, and the mean of a uniform parameter and of the state, on each date, by quadrature."""
    nodes, widths = np.polynomial.legendre.leggauss(24)
    values = low + (high - low) * (nodes + 1) / 2
    filters = [sv_grid_filter(returns, **SV_2007 | {name: value}, points=300) for value in values]
    joint = np.array([increments.cumsum() for increments, _, _ in filters]) + np.log(widths / 2)[:, None]
    weights, states = special.softmax(joint, 0), np.array([beliefs @ grid for _, grid, beliefs in filters])
    return special.logsumexp(joint, 0), values @ weights, (weights * states).sum(0)


@MOVES
def test_posterior_and_evidence_are_exact_on_every_date(move):
    returns = sp500("2007", "2007")
    runs = [sej.learn(sv(), returns, seed=seed, move=move) for seed in range(8)]
    assert all(1 / run.weights.square().sum() >= 1024 and not run.notes for run in runs)
    assert_mean([run.log_evidence for run in runs], SV_2007_LOG_EVIDENCE)
    assert_mean([run.diagnostics["closing_check"]["log_evidence"] for run in runs], SV_2007_LOG_EVIDENCE)
    assert_mean([run.summary().loc["sigma", "mean"] for run in runs], SV_2007_SIGMA_MEAN)
    assert_mean([run.summary().loc["sigma", "sd"] for run in runs], SV_2007_SIGMA_SD)
    assert np.std([run.log_evidence for run in runs]) < 0.25
    assert not any(run.diagnostics["closing_check"]["replaced"] for run in runs)
    evidence, sigma, state = exact_by_date(returns, "sigma", 0.05, 0.5)
    for day in (0, 36, 37, 150):  # 37 is a fall of 3.5%
        assert_mean([run.evidence.log_evidence.iloc[day] for run in runs], evidence[day])
        assert_mean([run.parameters.sigma_mean.iloc[day] for run in runs], sigma[day])
        assert_mean([run.states.log_variance_mean.iloc[day] for run in runs], state[day])
    assert runs[0].summary().loc["beta"].tolist() == [0.95, 0, 0.95, 0.95, 0.95]


@MOVES
def test_the_evidence_stays_exact_while_m_grows(move):
    returns, options = sp500("2007-01", "2007-04"), {"particles": 2, "max_noise": 1.0, "closing_check": False}
    runs = [sej.learn(sv(), returns, seed=seed, move=move, **options) for seed in range(10)]
    evidence, sigma, _ = exact_by_date(returns, "sigma", 0.05, 0.5)
    assert_mean([math.exp(run.log_evidence - evidence[-1]) for run in runs], 1.0)
    assert_mean([run.summary().loc["sigma", "mean"] for run in runs], sigma[-1])
    for run in runs:
        assert run.evidence.particles.iloc[0] == 2 and run.evidence.particles.iloc[-1] >= 16
        assert run.evidence.increment.sum() == pytest.approx(run.log_evidence, abs=1e-9)


class Level(sej.Model):
    """Normal returns with an unknown mean, whose posterior is conjugate."""

    deterministic = True

    def default_priors(self):
        return {"mu": Normal(0.0, 0.02)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return Normal(p.mu, 0.01)


def level_posterior(returns):
    size = len(returns)
    variance = 1 / (1 / 0.02**2 + size / 0.01**2)
    evidence = stats.multivariate_normal(cov=0.01**2 * np.eye(size) + 0.02**2).logpdf(returns)
    return evidence, variance * sum(returns) / 0.01**2, math.sqrt(variance)


@pytest.mark.parametrize(
    ("move", "fall", "steps", "least"),
    [("metropolis", -0.15, "resamplings", 4), ("importance", -0.3, "sweeps", 2)],
)
def test_a_crash_is_taken_in_by_steps_and_the_ess_never_collapses(move, fall, steps, least):
    returns = [0.003, -0.004, 0.001, 0.002, fall]
    runs = [sej.learn(Level(), returns, seed=seed, closing_check=False, move=move) for seed in range(6)]
    evidence, mean, _ = level_posterior(returns)
    assert_mean([run.log_evidence for run in runs], evidence)
    assert_mean([run.summary().loc["mu", "mean"] for run in runs], mean)
    for run in runs:
        crash = run.evidence.iloc[-1]
        assert crash.ess_untempered < 8 and crash[steps] >= least and run.evidence.ess.min() >= 128


def test_the_closing_check_finds_mass_that_the_population_missed():
    returns = np.random.default_rng(0).normal(0.004, 0.01, 40)
    evidence, mean, sd = level_posterior(returns)
    before = sej.learn(Level(), returns[:39], seed=0, closing_check=False)
    # Strand a healthy-looking population six sds out, with the evidence that it would have there.
    population = before._checkpoint.sampler["settled"]["population"]
    population["points"]["theta"] = mean + 6 * sd + (population["points"]["theta"] - mean) / 4
    population["log_weights"] = population["log_weights"] - 13
    unchecked = copy.deepcopy(before).update(returns[39:])
    with pytest.warns(sej.ConvergenceWarning, match="results by date miss mass"):
        after = before.update(returns[39:], check=True)
    check = after.diagnostics["closing_check"]
    assert check["replaced"] and abs(after.log_evidence - evidence) < 4 / math.sqrt(check["ess"])
    assert abs(after.summary().loc["mu", "mean"] - mean) < 4 * sd / math.sqrt(check["ess"])
    assert after.sequential_log_evidence == unchecked.log_evidence < evidence - 10
    pd.testing.assert_frame_equal(after.parameters, unchecked.parameters)
    pd.testing.assert_frame_equal(after.evidence, unchecked.evidence)


@MOVES
def test_proposals_outside_a_narrow_prior_run_no_filter_and_the_particles_still_move(move):
    seen = []

    class Watched(type(sv())):
        def prepare(self, p):
            seen.append(p.beta)
            return super().prepare(p)

    model = Watched(priors={**SV_2007, "beta": "Uniform(0.97, 0.999)", "alpha": -0.25})
    posterior = sej.learn(model, sp500("2007-01", "2007-06"), seed=0, move=move)
    assert torch.cat(seen).min() > 0.97 and torch.cat(seen).max() < 0.999
    assert posterior.diagnostics["resamplings"] > 0 and posterior.evidence.variety.min() > 50
    assert (
        posterior.evidence.acceptance.min() > 0.15
        if move == "metropolis"
        else "acceptance" not in posterior.evidence
    )


@pytest.mark.parametrize("closing_check", [True, False])
@pytest.mark.parametrize(
    "move", [{"move": "metropolis", "max_sweeps": 2}, {}], ids=["metropolis", "importance"]
)
def test_a_sampler_that_fails_says_from_which_date(closing_check, move):
    options = {"draws": 32, "particles": 1, "max_particles": 1, "closing_check": closing_check, **move}
    with pytest.warns(sej.ConvergenceWarning, match="Not converged") as caught:
        posterior = sej.learn(sv(), sp500("2007", "2007"), seed=0, **options)
    assert "Not converged: from 2007-" in str(caught[0].message)
    assert not posterior.converged and "Not converged" in repr(posterior)


@MOVES
def test_updating_gives_what_learning_at_once_does_and_earlier_rows_ignore_later_returns(move):
    returns, options = sp500("2007-01", "2007-05"), {"draws": 64, "seed": 1, "move": move}
    before = torch.get_rng_state(), torch.get_num_threads()
    whole, parts = sej.learn(sv(), returns, **options), sej.learn(sv(), returns[:30], **options)
    parts.update(returns[29:90]).update(returns[90:91]).update(returns[91:]).update(returns)
    for table in ("parameters", "states", "evidence"):
        pd.testing.assert_frame_equal(
            getattr(parts, table), getattr(whole, table), check_exact=True, check_freq=False
        )
    assert parts.log_evidence == whole.log_evidence and torch.equal(parts.weights, whole.weights)
    assert torch.equal(torch.get_rng_state(), before[0]) and torch.get_num_threads() == before[1]


def test_results_do_not_depend_on_threads():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(sej.learn(sv(), sp500("2007-02", "2007-03"), seed=0))
    finally:
        torch.set_num_threads(before)
    assert results[0].states.equals(results[1].states) and results[0].log_evidence == results[1].log_evidence


def test_joint_draws_follow_the_posterior():
    posterior = sej.learn(
        sv(), sp500("2007-02", "2007-02"), seed=0, engine="torch", draws=64, closing_check=False
    )
    params, state = posterior.sample(4000, seed=0)
    assert_mean(params["sigma"], posterior.summary().loc["sigma", "mean"])
    assert_mean(
        state.log_variance,
        posterior.weights.float() @ (posterior.state.weights * posterior.state.values.log_variance).sum(1),
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sv(), {"method": "smc"}, "Unknown method 'smc'"),
        (sv(), {"darws": 10}, "Did you mean 'draws'"),
        (sv(), {"draws": 2}, "at least 16"),
        (sv(), {"move": "gibbs"}, "Unknown move"),
        (sv(), {"move": "importance", "max_sweeps": 3}, "max_sweeps is an option of Metropolis moves"),
        (sv(), {"device": "tpu"}, "Unknown device"),
        (sv(), {"device": "cuda:99"}, "no such GPU"),
        (sv(), {"method": "particle-learning"}, "These do: resample-move, pmmh"),
        (sv(sigma="Gamma(0.001, 0.001)"), {}, "prior of sigma is so wide"),
        (sv(sigma="LogNormal(0, 100)"), {}, "prior of sigma is so wide"),
        (sv(), {"device": "cpu:"}, "Unknown device"),
        (sv(sigma=0.2), {}, "nothing to learn"),
        (sv(mu=1e30), {}, "zero likelihood"),
        ("sv", {}, "get_model"),
    ],
)
def test_a_bad_request_names_its_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        sej.learn(model, [0.01, -0.01], seed=0, **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_gives_the_exact_evidence():
    runs = [sej.learn(sv(), sp500("2007", "2007"), seed=seed, device="cuda") for seed in range(6)]
    assert_mean([run.log_evidence for run in runs], SV_2007_LOG_EVIDENCE)
