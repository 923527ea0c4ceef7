"""Maximum likelihood against optima and observed information that scipy finds on exact likelihoods."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, signal, stats
from torch.distributions import Normal

import torchsej as sej
from tests.known import SV_2007, sp500, sv_grid_filter


def optimum(log_likelihood, start, unit):
    """The peak, its standard errors and its height. `unit` is roughly a square root of the covariance."""

    def cost(u):
        return -log_likelihood(*(start + unit @ u))

    u, steps = optimize.minimize(cost, np.zeros(len(start))).x, 0.01 * np.eye(len(start))
    differences = [
        [cost(u + a + b) - cost(u + a - b) - cost(u - a + b) + cost(u - a - b) for a in steps] for b in steps
    ]
    covariance = unit @ np.linalg.inv(np.array(differences) / 0.02**2) @ unit.T
    return start + unit @ u, np.sqrt(covariance.diagonal()), -cost(u)


def test_garch_has_the_exact_optimum_its_standard_errors_and_its_criteria():
    returns = sp500("2002-01-03", "2007-12-31")

    def log_likelihood(mu, omega, alpha, beta):
        shocks = returns.to_numpy() - mu
        pushes = np.append(omega / (1 - alpha - beta), omega + alpha * shocks[:-1] ** 2)
        return stats.norm.logpdf(shocks, 0, np.sqrt(signal.lfilter([1], [1, -beta], pushes))).sum()

    start = np.array([3e-4, 1e-6, 0.06, 0.93])
    assert log_likelihood(*start) == pytest.approx(5018.958, abs=1e-3)
    peak, errors, height = optimum(log_likelihood, start, np.diag([1e-4, 1e-7, 1e-3, 1e-3]))
    fit = sej.learn(sej.get_model("garch"), returns, method="mle", seed=0)
    summary, figures = fit.summary(), fit.diagnostics
    assert fit.converged and fit.log_evidence is None
    assert (abs(summary["mean"] - peak) < 0.05 * errors).all()
    np.testing.assert_allclose(summary.sd, errors, rtol=0.05)
    assert ((summary.q05 < peak - errors) & (summary.q95 > peak + errors)).all()
    wanted = [height, 8 - 2 * height, 4 * math.log(1509) - 2 * height]
    assert [figures[key] for key in ("log_likelihood", "aic", "bic")] == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize(
    ("start", "free", "given"),
    [
        ("2007", ["sigma"], None),
        pytest.param("2002-01-03", list(SV_2007), None, marks=pytest.mark.slow),
        pytest.param("2002-01-03", list(SV_2007), SV_2007, marks=pytest.mark.slow),
    ],
)
def test_sv_has_the_grid_filters_optimum(start, free, given):
    returns, fixed = sp500(start, "2007"), {name: x for name, x in SV_2007.items() if name not in free}

    def log_likelihood(*values):
        return sv_grid_filter(returns, **fixed, **dict(zip(free, values, strict=True)), points=200)[0].sum()

    ridge = np.array([[1e-4, 0, 0, 0], [0, 1e-3, 9.6e-3, 0], [0, 0, 1e-3, 0], [0, 0, 0, 1e-2]])
    first = np.array([3e-4, -0.1, 0.99, 0.13])
    peak, errors, height = optimum(log_likelihood, first[-len(free) :], ridge[-len(free) :, -len(free) :])
    fit = sej.learn(sej.get_model("sv", priors=fixed), returns, method="mle", initial=given, seed=0)
    summary = fit.summary()
    print(summary, peak, errors, height, fit.diagnostics)
    assert fit.converged and fit.diagnostics["by_gradient"] and (summary.sd[list(fixed)] == 0).all()
    assert (abs(summary["mean"][free] - peak) < 0.25 * errors).all()
    np.testing.assert_allclose(summary.sd[free], errors, rtol=0.2)
    error = fit.diagnostics["noise"] / 8  # of the mean of 64 filters
    assert fit.diagnostics["log_likelihood"] == pytest.approx(height, abs=4 * error + len(free) * 0.25**2 / 2)


def test_a_peak_at_the_edge_has_no_standard_error_and_the_priors_density_does_not_count():
    returns = sp500("2007", "2007")
    priors = {"alpha": 0.0, "beta": 0.0, "omega": "Uniform(2e-4, 1e-3)", "mu": "Normal(0.002, 0.0005)"}
    fit = sej.learn(sej.get_model("garch", priors=priors), returns, method="mle", seed=0)
    omega, mu, error = fit.summary().loc["omega"], fit.summary().loc["mu"], math.sqrt(2e-4 / len(returns))
    assert omega["mean"] == pytest.approx(2e-4, rel=1e-3) and math.isnan(omega.sd)
    assert "No standard error for omega" in fit.notes[-1]
    assert [mu["mean"], mu.sd] == pytest.approx([returns.mean(), error], abs=0.05 * error)


def test_too_few_rounds_are_reported():
    with pytest.warns(sej.ConvergenceWarning, match="after 2 rounds.*Raise iterations"):
        model = sej.get_model("garch", priors={"alpha": 0.0, "beta": 0.0, "mu": "Normal(0.01, 0.0001)"})
        assert not sej.learn(model, sp500("2007", "2007"), method="mle", iterations=2, seed=0).converged


def test_a_gradient_that_misses_a_threshold_gives_way_to_the_values():
    class Threshold(sej.Model):
        observed = "y"

        def default_priors(self):
            return {"level": Normal(0.0, 1.0)}

        def initial(self, p, noise):
            return sej.State(mean=0 * p.level)

        def transition(self, p, state, noise):
            return sej.State(mean=p.level / 2 + (noise.normal() < p.level))

        def observation(self, p, state):
            return Normal(state.mean, 0.7)

    def log_likelihood(level):
        chance, residuals = stats.norm.cdf(level), y - level / 2
        return np.log(
            chance * stats.norm.pdf(residuals, 1, 0.7) + (1 - chance) * stats.norm.pdf(residuals, 0, 0.7)
        ).sum()

    y = 1 + 0.4 * torch.randn(80, generator=torch.Generator().manual_seed(0)).numpy()
    peak, errors, _ = optimum(log_likelihood, np.zeros(1), 0.1 * np.eye(1))
    fit = sej.learn(Threshold(), y, method="mle", initial={"level": 0.0}, seed=0)
    assert "values alone" in fit.notes[0]
    assert fit.summary()["mean"].level == pytest.approx(peak[0], abs=0.25 * errors[0])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"sigma": 0.2}, "Missing sv parameters: mu"),
        (SV_2007 | {"beta": -0.5}, "inside the priors' supports"),
        ([0.2], "initial must map parameters to numbers"),
    ],
)
def test_a_wrong_start_is_named(start, message):
    with pytest.raises(ValueError, match=message):
        sej.learn(sej.get_model("sv"), sp500("2007-01", "2007-01"), method="mle", initial=start)
