"""The benchmark of the out-of-sample table."""

import math

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

from experiments.benchmarks.forecasts import arch_forecasts
from experiments.gjr_rival import gjr_forecasts
from tests.known import sp500

RETURNS = sp500("1997", "2000-06")


def test_the_benchmark_is_the_recursion_at_the_earlier_years_estimates():
    table = gjr_forecasts(RETURNS, 2000)["2000":]
    fit = arch_model(100 * RETURNS[:"1999"], p=1, o=1, q=1, dist="skewt").fit(disp="off")
    mu, omega, alpha, gamma, beta, eta, skew = fit.params
    variance, shock, variances = fit.conditional_volatility.iloc[-1] ** 2, fit.resid.iloc[-1], []
    for y in 100 * RETURNS["2000":]:
        variance, shock = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance, y - mu
        variances.append(variance / 100**2)
    np.testing.assert_allclose(table.variance, variances, rtol=1e-3)

    # Hansen's (1994) density, for decimal returns.
    c = math.gamma((eta + 1) / 2) / (math.sqrt(math.pi * (eta - 2)) * math.gamma(eta / 2))
    a = 4 * skew * c * (eta - 2) / (eta - 1)
    b, sd = math.sqrt(1 + 3 * skew**2 - a**2), np.sqrt(variances)
    x = b * (table["return"] - mu / 100) / sd + a
    density = b * c * (1 + (x / (1 + skew * np.sign(x))) ** 2 / (eta - 2)) ** (-(eta + 1) / 2) / sd
    assert list(table.log_score) == pytest.approx(list(np.log(density)), abs=0.01)
    assert (table.pit < 0.05).equals(table["return"] < -table.value_at_risk_05) and (table.pit < 0.05).any()


def test_archs_own_forecasts_are_those_of_the_benchmark_on_the_same_dates():
    theirs, ours = arch_forecasts(RETURNS, 2000), gjr_forecasts(RETURNS, 2000)["2000":]
    pd.testing.assert_frame_equal(theirs, ours[theirs.columns], rtol=0.01)


def test_the_benchmark_does_not_see_the_future():
    changed = RETURNS.where(RETURNS.index < "2000-03", -3 * RETURNS)
    first, second = (gjr_forecasts(returns, 2000) for returns in (RETURNS, changed))
    pd.testing.assert_frame_equal(first[:"2000-02"], second[:"2000-02"])
    assert first.variance["2000-03-01"] == pytest.approx(second.variance["2000-03-01"])


def test_a_further_series_counts_from_the_next_day_on():
    rng = np.random.default_rng(0)
    variances = pd.DataFrame({"known": 1e-4 * np.exp(rng.normal(size=len(RETURNS)))}, RETURNS.index)
    truth = variances.known.shift().fillna(1e-4)  # each day's variance is the value of the day before
    returns = np.sqrt(truth) * rng.normal(size=len(truth))
    table = gjr_forecasts(returns, 2000, variances)["2000":]
    assert np.log(table.variance / truth["2000":]).abs().median() < 0.15
    changed = gjr_forecasts(returns, 2000, variances.mul(np.where(RETURNS.index < "2000-03", 1, 4), axis=0))
    pd.testing.assert_frame_equal(changed["2000":"2000-03-01"], table[:"2000-03-01"])
