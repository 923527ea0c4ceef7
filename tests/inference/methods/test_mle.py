"""Maximum likelihood against optima and observed information that scipy finds on exact likelihoods."""

import math

import numpy as np
import pytest
import torch
from arch import arch_model
from arch.univariate import SkewStudent
from scipy import optimize, signal, stats
from torch.distributions import Normal

import torchsej as sej
from tests.known import SV_2007, sp500, sv_grid_filter


def optimum(log_likelihood, start, unit):
    """The peak, its standard errors and its height. `unit` is roughly a square root of the covariance."""

    def cost(u):
        return -log_likelihood(*(start + unit @ u))

    u, steps = optimize.minimize(cost, np.zeros(len(start)), jac="3-point").x, 0.01 * np.eye(len(start))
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


def gjr_log_likelihood(y, mu, omega, alpha, gamma, beta, nu, skew):
    """By `arch`'s density, from the model's own first variance."""
    shocks = y - mu
    pushes = omega + (alpha + gamma * (shocks < 0)) * shocks**2
    first = omega / (1 - alpha - gamma / 2 - beta)
    return SkewStudent().loglikelihood(
        [nu, skew], shocks, signal.lfilter([1], [1, -beta], [first, *pushes[:-1]])
    )


@pytest.mark.parametrize(("start", "end", "held"), [("2005", "2012", ["alpha"]), ("1985", "1989", [])])
def test_gjr_has_archs_optimum_even_where_alpha_is_zero(start, end, held):
    returns = sp500(start, end)
    summary = (fit := sej.learn(sej.get_model("gjr"), returns, method="mle", seed=0)).summary()
    theirs = arch_model(100 * returns, o=1, dist="skewt").fit(disp="off", cov_type="classic")
    units, free = np.array([100, 1e4, 1, 1, 1, 1, 1]), ~summary.index.isin(held)
    point, rough = theirs.params.to_numpy() / units * free, theirs.std_err.to_numpy() / units
    assert (abs(summary["mean"] - point) < rough / 2).all()  # arch takes its first variance from the data

    def log_likelihood(*values):
        point[free] = values
        return gjr_log_likelihood(returns.to_numpy(), *point)

    peak, errors, height = optimum(log_likelihood, point[free], np.diag(rough[free]) / 10)
    assert fit.converged and list(summary.index[summary.sd.isna()]) == held
    assert fit.diagnostics["log_likelihood"] == pytest.approx(height, abs=1e-3)
    assert (abs(summary["mean"][free] - peak) < 0.01 * errors).all()
    np.testing.assert_allclose(summary.sd[free], errors, rtol=0.02)


def test_gjr_finds_a_peak_on_its_joint_condition():
    """Negated returns swap the weights of rises and falls, so `alpha = 0` becomes `alpha + gamma = 0`."""
    fit, mirrored = (
        sej.learn(sej.get_model("gjr"), sign * sp500("2007", "2007"), method="mle", seed=0)
        for sign in (1, -1)
    )
    ours, theirs = fit.summary(), mirrored.summary()
    assert mirrored.converged and theirs["mean"].alpha == pytest.approx(ours["mean"].gamma, rel=0.01)
    assert mirrored.diagnostics["log_likelihood"] == pytest.approx(
        fit.diagnostics["log_likelihood"], abs=1e-3
    )
    np.testing.assert_allclose(theirs.sd[["beta", "nu", "skew"]], ours.sd[["beta", "nu", "skew"]], rtol=0.05)


def test_merton_has_the_highest_of_its_peaks():
    """A few large jumps are one peak, and many small ones another that is ten higher."""
    y, counts = sp500("2007", "2007").to_numpy()[:, None], np.arange(30)

    def log_likelihood(mu, sigma, rate, mean, sd):
        drift = (mu - sigma**2 / 2 - rate * math.expm1(mean + sd**2 / 2)) / 252
        densities = stats.norm.pdf(y, drift + counts * mean, np.sqrt(sigma**2 / 252 + counts * sd**2))
        return np.log(densities @ stats.poisson.pmf(counts, rate / 252)).sum()

    start, unit = np.array([0, 0.08, 150, 0, 0.01]), np.diag([0.02, 1e-3, 5, 1e-4, 1e-4])
    peak, errors, height = optimum(log_likelihood, start, unit)
    fit = sej.learn(sej.get_model("merton"), sp500("2007", "2007"), method="mle", seed=0)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(height, abs=1e-3)
    assert (abs(fit.summary()["mean"] - peak) < 0.01 * errors).all()
    np.testing.assert_allclose(fit.summary().sd, errors, rtol=0.02)


@pytest.mark.slow
def test_switching_gbm_passes_over_spikes_and_has_one_peak_whatever_the_seed():
    model, returns = sej.get_model("switching-gbm"), sp500("2007", "2007")
    first, second = (sej.learn(model, returns, method="mle", seed=seed) for seed in (0, 1))
    assert first.diagnostics["log_likelihood"] == pytest.approx(
        second.diagnostics["log_likelihood"], abs=0.01
    )
    assert first.summary()["mean"].sigma_1 > 1e-3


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


def test_an_exact_filter_in_float32_has_the_same_peak_and_errors():
    model = sej.get_model("garch", priors={"alpha": 0.1, "beta": 0.8})
    fused, eager = (
        sej.learn(model, sp500("2007-01", "2007-03"), method="mle", engine=engine, seed=0).summary()
        for engine in ("fused", "torch")
    )
    assert (abs(fused["mean"] - eager["mean"]) <= 0.05 * fused.sd).all()
    np.testing.assert_allclose(eager.sd, fused.sd, rtol=0.05)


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
