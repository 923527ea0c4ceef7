import math

import arviz
import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.known import SV_2007_PRIORS, SV_2007_SIGMA_MEAN, SV_2007_SIGMA_SD, sp500
from torchsej.inference.sampling import chains

MODEL = sej.get_model("sv", priors=SV_2007_PRIORS)


@pytest.mark.parametrize("particles", [None, 24])  # however noisy the estimate, the target is exact
def test_the_sv_posterior_is_the_exact_one(particles):
    posterior = sej.learn(
        MODEL,
        sp500("2007", "2007"),
        method="pmmh",
        seed=0,
        chains=16,
        warmup=60,
        iterations=800,
        max_iterations=4000,
        particles=particles,
    )
    sigma, figures = posterior.summary().loc["sigma"], posterior.diagnostics
    error = SV_2007_SIGMA_SD / math.sqrt(figures["ess"]["sigma"])
    assert (
        abs(sigma["mean"] - SV_2007_SIGMA_MEAN) < 4 * error
        and abs(sigma["sd"] - SV_2007_SIGMA_SD) < 4 * error
    )
    assert posterior.converged and figures["r_hat"]["sigma"] < 1.01 and posterior.log_evidence is None
    assert figures["particles"] == 24 if particles else figures["noise"] < 1.6 and figures["particles"] == 64
    assert posterior.states.log_variance_mean.notna().all() and posterior.parameters.sigma_mean.count() == 1
    last, filtered = posterior.sample(2000, seed=0)[1].log_variance, posterior.states.iloc[-1]
    assert abs(float(last.mean()) - filtered.log_variance_mean) < 4 * filtered.log_variance_sd / math.sqrt(
        figures["ess"]["sigma"] / 2
    )


def test_an_exact_likelihood_gives_the_conjugate_posterior_and_each_draws_own_state():
    y = sp500("2007-01", "2007-01")
    priors = {"mu": 0.0, "alpha": 0.0, "beta": 0.0, "omega": "InverseGamma(3, 1e-4)"}
    posterior = sej.learn(sej.get_model("garch", priors=priors), y, method="pmmh", warmup=100, seed=0)
    omega, figures = posterior.params["omega"], posterior.diagnostics
    ranks = stats.invgamma(3 + len(y) / 2, scale=1e-4 + (y**2).sum() / 2).cdf(omega.numpy())
    size = min(figures["ess"]["omega"], figures["tail_ess"]["omega"])
    assert size > len(omega) / 4
    for level in (0.05, 0.5, 0.95):
        assert np.mean(ranks < level) == pytest.approx(level, abs=4 * math.sqrt(level * (1 - level) / size))
    torch.testing.assert_close(posterior.state.values.variance[:, 0].double(), omega, rtol=1e-6, atol=0)


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_nothing_adapts_after_the_warm_up(monkeypatch):
    used, step = [], chains.step

    def watched(state, target, most):
        after, result = step(state, target, most)
        used.extend(
            [(id(state.kernel), state.local_scale, state.population.estimator.particles)] * len(result.rows)
        )
        return after, result

    monkeypatch.setattr(chains, "step", watched)
    sej.learn(MODEL, sp500("2007-01", "2007-03"), method="pmmh", seed=0, chains=32, warmup=20, iterations=100)
    assert len(used) == 120 and len(set(used[:20])) >= 10 and len(set(used[20:])) == 1


def test_chains_go_on_until_they_converge_or_reach_their_limit():
    def run(**lengths):
        model = sej.get_model(
            "merton", priors={"mu": 0.0, "jump_rate": 5.0, "jump_mean": 0.0, "jump_sd": 0.02}
        )
        return sej.learn(model, sp500("2007-01", "2007-02"), method="pmmh", seed=0, warmup=20, **lengths)

    with pytest.warns(sej.ConvergenceWarning, match="after 25 iterations"):
        short = run(iterations=10, max_iterations=25)
    whole = run(iterations=10, max_iterations=5000)
    draws = whole.to_arviz().posterior.sigma.to_numpy()
    assert whole.converged and 25 < whole.diagnostics["iterations"] == draws.shape[1] < 5000
    assert (
        whole.diagnostics["r_hat"]["sigma"] == pytest.approx(arviz.rhat(draws)) and arviz.rhat(draws) < 1.01
    )
    assert (short.params["sigma"].reshape(8, 25).numpy() == draws[:, :25]).all()


def test_short_chains_warn_are_repeatable_and_cannot_be_updated():
    def run():
        with pytest.warns(sej.ConvergenceWarning, match="R-hat"):
            return sej.learn(
                MODEL, sp500("2007-01", "2007-02"), method="pmmh", seed=3, chains=2, warmup=20, iterations=20
            )

    posterior = run()
    assert torch.equal(posterior.params["sigma"], run().params["sigma"])
    with pytest.raises(ValueError, match="cannot be updated"):
        posterior.update(sp500("2007-03", "2007-03"))
