"""`svlt` against a grid filter, `gjr` against `arch`, and the prices of both against quadrature."""

import math

import numpy as np
import pytest
import torch
from arch.univariate import GARCH, SkewStudent
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import torchsej as sej
from experiments.benchmarks import stochvol
from tests.known import sp500
from tests.quadrature import RETURNS, Grid, assert_fields, assert_means, assert_unbiased, normal, repeated
from torchsej.models.laws import skewed_t
from torchsej.models.noise import TorchNoise

SVLT = {"mu": 2e-4, "alpha": -0.46, "beta": 0.95, "sigma": 0.25, "nu": 6.0, "rho": -0.7}
GJR = {"mu": 3e-4, "omega": 2e-6, "alpha": 0.02, "gamma": 0.12, "beta": 0.9, "nu": 7.0, "skew": -0.2}


def mixing_nodes(nu, count=48):
    """Values of tau with their probabilities, by the trapezoid rule in its log."""
    law = stats.invgamma(nu / 2, scale=nu / 2 - 1)
    tau = np.geomspace(law.ppf(1e-9), law.isf(1e-7), count)
    return tau, tau * law.pdf(tau) * math.log(tau[1] / tau[0])


def leverage_grid(mu, alpha, beta, sigma, nu, rho, points=110):
    """From the definition: given tau, the return and the next log-variance are jointly normal."""
    level, spread = alpha / (1 - beta), sigma / math.sqrt(1 - beta**2)
    h, step = np.linspace(level - 6 * spread, level + 6 * spread, points, retstep=True)
    tau, chances = (x[:, None, None] for x in mixing_nodes(nu))
    variance = tau * np.exp(h[:, None])

    def kernel(y):
        mean = alpha + beta * h[:, None] + sigma * rho * (y - mu) / np.sqrt(variance)
        joint = (chances * normal(y, mu, variance) * normal(h, mean, sigma**2 * (1 - rho**2))).sum(0) * step
        return joint, {"log_variance": joint * h}

    return Grid(h, normal(h, level, spread**2) * step, kernel)


@pytest.mark.parametrize(("engine", "nu"), [("fused", 6.0), ("fused", 2.5), ("fused", 300.0), ("torch", 6.0)])
def test_svlt_filters_as_the_grid_does(engine, nu):
    params, pf = SVLT | {"nu": nu}, sej.ParticleFilter(sej.get_model("svlt"), 2048, engine)
    result, grid = (
        pf(RETURNS, repeated(params, 96 if engine == "fused" else 16), seed=0),
        leverage_grid(**params),
    )
    assert_unbiased(result.log_likelihood, grid.log_likelihood(RETURNS), 0.05)
    assert_fields(result.means, grid.means(RETURNS))


@pytest.mark.slow
def test_svlt_gives_the_grids_likelihood_over_eight_years():
    params = {"mu": 0.0, "alpha": -0.1914, "beta": 0.9789, "sigma": 0.209, "nu": 15.7, "rho": -0.777}
    returns, pf = (
        sp500("2005", "2012"),
        sej.ParticleFilter(sej.get_model("svlt"), 1024, "fused", twisted=True),
    )
    exact = leverage_grid(**params, points=140).log_likelihood(returns)
    assert_unbiased(pf(returns, repeated(params, 64), seed=0).log_likelihood, exact, 0.05)


def test_svlt_simulates_what_it_filters():
    """Both ways to move the state give a standard normal shock, with one covariance with the error."""
    model, (tau, chances) = sej.get_model("svlt"), mixing_nodes(SVLT["nu"])
    paths = sej.simulate(model, repeated(SVLT, 100_000), 2, seed=0)
    (before, after), y = paths.states["log_variance"].T, paths.returns[:, 1]
    error, shock = (y - SVLT["mu"]) / (before / 2).exp(), (after + 0.46 - 0.95 * before) / 0.25
    noise = TorchNoise((len(y), 1), torch.Generator().manual_seed(0), torch.float64, "cpu")
    given_y = model.feedback(model.bind(SVLT), sej.State(log_variance=before[:, None]), y[:, None], noise)
    assert stats.kstest(error, stats.t(6, scale=math.sqrt(4 / 6)).cdf).pvalue > 0.001
    for each in (shock, (given_y.log_variance[:, 0] + 0.46 - 0.95 * before) / 0.25):
        assert stats.kstest(each, "norm").pvalue > 0.001
        assert_means(each * error, SVLT["rho"] * chances @ np.sqrt(tau))


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_gjr_gives_the_likelihood_of_arch(engine):
    returns, pf = sp500("2005", "2008"), sej.ParticleFilter(sej.get_model("gjr"), engine=engine)
    result = pf(returns, GJR)
    residuals, variance, process = returns.to_numpy() - GJR["mu"], np.empty(len(returns)), GARCH(o=1)
    weights = np.array([GJR[name] for name in ("omega", "alpha", "gamma", "beta")])
    process.compute_variance(weights, residuals, variance, 1e-4, process.variance_bounds(residuals))
    expected = SkewStudent().loglikelihood([GJR["nu"], GJR["skew"]], residuals, variance, individual=True)
    assert pf.exact
    np.testing.assert_allclose(result.increments[0], expected, atol=1e-4)
    assert float(result.log_likelihood) == pytest.approx(expected.sum(), abs=2e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(2.5, 200), st.floats(-0.9, 0.9))
def test_the_skewed_t_is_hansens(nu, skew):
    df, lean = torch.tensor([nu, skew], dtype=torch.float64)
    law, x = skewed_t.SkewedT(df, *skewed_t.standardised(df, lean), lean), np.linspace(-6, 6, 25)
    expected = SkewStudent().loglikelihood([nu, skew], x, np.ones(25), individual=True)
    np.testing.assert_allclose(law.log_prob(torch.tensor(x)), expected, atol=1e-8)
    downside = SkewStudent().partial_moment(2, 0.0, [nu, skew])
    assert float(skewed_t.downside_share(df, lean)) == pytest.approx(downside, abs=1e-6)


def test_gjr_simulates_hansens_errors():
    errors = (
        sej.simulate(sej.get_model("gjr"), repeated(GJR, 50_000), 1, seed=0).returns[:, 0] - 3e-4
    ) / 0.01
    assert stats.kstest(errors, lambda x: SkewStudent().cdf(x, [7.0, -0.2])).pvalue > 0.001


def test_the_prior_of_gjr_is_normalised_over_the_stationary_region():
    """With beta at 0.9, gamma may lie between -alpha and 0.2 - 2 alpha."""
    fixed = {"mu": 0, "omega": 1e-6, "alpha": 0.05, "beta": 0.9, "nu": 8, "skew": 0}
    model = sej.get_model("gjr", priors=fixed | {"gamma": "Uniform(-0.5, 0.5)"})
    draws = model.sample_prior(4000, seed=0)
    assert_means(draws["gamma"], 0.025)
    np.testing.assert_allclose(model.log_prior(draws), -math.log(0.15), atol=0.02)


def call_prices(name, params, state, periods, strikes):
    market = {"spot": 100, "maturities": [periods / 252], "strikes": strikes, "method": "monte-carlo"}
    quotes = sej.price(sej.get_model(name), params, state, **market, seed=0)
    return quotes.price.flatten().numpy(), quotes.stderr.flatten().numpy()


@pytest.mark.parametrize("periods", [0.4, 1])
def test_a_period_of_svlt_is_a_mixture_of_black_scholes_prices(periods):
    (tau, chances), strikes = mixing_nodes(SVLT["nu"]), [98, 100, 102]
    given_tau = sej.black_scholes(
        np.sqrt(periods * 4e-4 * tau)[:, None], spot=100, strike=strikes, maturity=1
    )
    prices, errors = call_prices("svlt", SVLT, {"log_variance": math.log(4e-4)}, periods, strikes)
    np.testing.assert_array_less(np.abs(prices - chances @ given_tau.numpy()), 4 * errors)


def test_a_period_of_gjr_against_quadrature():
    (tau, chances), strikes, z = mixing_nodes(GJR["nu"]), np.array([98, 100, 102]), np.linspace(-9, 9, 3600)
    a = 4 * -0.2 * stats.t.pdf(0, 7, scale=math.sqrt(5 / 7)) * 5 / 6  # Hansen's constants
    b, width = math.sqrt(1 + 3 * 0.2**2 - a**2), np.where(z < 0, 1.2, 0.8)
    growth, density = np.exp(0.02 * np.sqrt(tau)[:, None] * width * z / b), width * stats.norm.pdf(z)
    terminal = 100 * growth / integrate.trapezoid(growth * density, z)[:, None]
    expected = integrate.trapezoid((terminal - strikes[:, None, None]).clip(0) * density, z) @ chances
    prices, errors = call_prices("gjr", GJR, {"variance": 4e-4}, 1, strikes.tolist())
    np.testing.assert_array_less(np.abs(prices - expected), 4 * errors)


def test_gjr_with_normal_symmetric_errors_prices_as_garch():
    garch, state = {"mu": 3e-4, "omega": 2e-6, "alpha": 0.1, "beta": 0.88}, {"variance": 4e-4}
    ours, errors = call_prices("gjr", garch | {"gamma": 0, "nu": 1e5, "skew": 0}, state, 10.5, [92, 100, 108])
    theirs, more = call_prices("garch", garch, state, 10.5, [92, 100, 108])
    np.testing.assert_array_less(np.abs(ours - theirs), 4 * np.hypot(errors, more))


def test_the_risk_neutral_log_variance_of_svlt_keeps_its_law_and_its_leverage():
    model, state = sej.get_model("svlt"), {"log_variance": -9.0}
    periods = np.arange(1, 11)
    variances = np.exp(-9.2 + 0.2 * 0.95 ** (periods - 1) + 0.25**2 * (1 - 0.9025 ** (periods - 1)) / 0.195)
    paths = sej.simulate_paths(model, SVLT, state, spot=1, maturities=[4.5 / 252, 10 / 252], seed=0)
    x = paths.terminal[0, 1].log().view(-1, 2)
    assert_means(x.mean(1), -variances.sum() / 2)
    real = sej.simulate(model, repeated(SVLT | {"mu": 0.0}, 65536), 10, state=state, seed=1).returns.sum(1)
    gap = (x + variances.sum() / 2 < -0.08).double().mean(1) - (real < -0.08).double().view(-1, 2).mean(1)
    assert_means(gap, 0)


@pytest.mark.slow
def test_svlt_has_the_posterior_of_stochvol():
    """Means and sds from 120,000 draws of stochvol 3.2.9's `svtlsample`, whose means are good to 0.06 sd."""
    known = {"level": (-9.07, 0.16), "beta": (0.9789, 0.0043), "sigma": (0.209, 0.02)}
    known |= {"nu": (15.7, 5.4), "rho": (-0.777, 0.049)}
    model = sej.get_model("svlt", priors={"mu": 0.0, "sigma": "HalfNormal(1)"} | stochvol.SVLT.priors)
    posterior = sej.learn(model, sp500("2005", "2012").replace(0.0, 1e-5), seed=0)
    draws = posterior.params | {"level": posterior.params["alpha"] / (1 - posterior.params["beta"])}
    for name, (mean, sd) in known.items():
        ours = float(posterior.weights @ draws[name])
        assert ours == pytest.approx(mean, abs=0.25 * sd)
        assert float(posterior.weights @ (draws[name] - ours) ** 2) ** 0.5 == pytest.approx(sd, rel=0.2)
