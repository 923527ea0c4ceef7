"""Forecasts of an asset that often does not trade, against the law that its returns were drawn from."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import torchsej as sej
from tests.forecasting.cases import Gaussian, at_typical, dated, held
from tests.known import repeated
from torchsej.book_risk import margins
from torchsej.forecasting.one_step import next_risk
from torchsej.forecasting.outcome import Outcome
from torchsej.models.registry import model_names

SD, SHARE = Gaussian.SD, 0.4
RNG = np.random.default_rng(0)
TRADED = dated(RNG.normal(0, SD, 1500))
RETURNS = TRADED.mask(RNG.random(1500) < SHARE, 0.0)


class Plain(Gaussian):
    plain_returns = True


def run_on(returns):
    return held(Plain(), repeated({"mu": 0.0}, 8), returns)


def chain(returns):
    """The chances of a zero after a move and after a zero, up to the last move; and if a zero is last."""
    zero = np.trim_zeros(returns.to_numpy(), "b")[-251:] == 0
    chances = [zero[1:][zero[:-1] == last].sum() / ((zero[:-1] == last).sum() + 1) for last in (0, 1)]
    return chances, int(returns.iloc[-1] == 0)


def exact(returns, periods, level):
    """The value at risk, expected shortfall and sd, as a mixture over the number of traded periods."""
    (chances, last), mass = chain(returns), np.zeros((2, periods + 1))
    mass[last, 0] = 1
    for _ in range(periods):
        stale = np.array(chances) @ mass
        mass = np.array([np.roll(mass.sum(0) - stale, 1), stale])
    weights, sds = mass.sum(0)[1:], SD * np.sqrt(np.arange(1, periods + 1))
    risk = optimize.brentq(lambda x: weights @ stats.norm.sf(x / sds) - level, 0, 1)
    return risk, weights @ (sds * stats.norm.pdf(risk / sds)) / level, math.sqrt(weights @ sds**2)


def test_every_horizon_counts_only_the_periods_that_trade():
    table = sej.forecast(run_on(RETURNS), horizons=[1, 10], paths=40_000, seed=0)
    for horizon, row in table.iterrows():
        names = ["value_at_risk_01", "expected_shortfall_01", "return_sd"]
        for name, value in zip(names, exact(RETURNS, horizon, 0.01), strict=True):
            assert abs(row[name] - value) < 4 * row[f"{name}_error"] + 1e-6
    assert table.return_q50[1] == pytest.approx(0, abs=1e-7) and "no trade" in table.notes[-1]
    assert next_risk(run_on(RETURNS))["value_at_risk_05"] == pytest.approx(
        exact(RETURNS, 1, 0.05)[0], rel=1e-4
    )
    # The chance is estimated from 250 periods, so the variance is the true one within that error.
    assert abs(table.return_sd[10] ** 2 / (10 * SD**2) - (1 - SHARE)) < 3 * math.sqrt(
        SHARE * (1 - SHARE) / 250
    )


def test_past_forecasts_use_earlier_dates_alone_and_are_judged_on_every_date():
    table = sej.predictions(run_on(RETURNS), levels=0.1)
    for row in (400, 401, 1499):
        assert table.value_at_risk_05.iloc[row] == pytest.approx(
            exact(RETURNS.iloc[:row], 1, 0.05)[0], rel=1e-4
        )
    table["log_score"] = stats.norm.logpdf(RETURNS, 0, SD) * (RETURNS != 0)
    row = sej.evaluate(table).iloc[0]
    assert row.observations == 1500 - 252 and row.uniformity_p > 0.01
    assert abs(row.breach_rate_10 - 0.1) < 3 * math.sqrt(0.1 * 0.9 / row.observations)
    assert row.log_score == pytest.approx(table.log_score.iloc[252:][RETURNS != 0].mean())


def test_a_halt_that_has_ended_hardly_counts_and_a_frozen_feed_lowers_no_risk():
    ended, lasting = (
        TRADED.mask(np.isin(np.arange(1500), np.arange(end - 120, end)), 0.0) for end in (1480, 1500)
    )
    assert next_risk(run_on(ended))["value_at_risk_01"] == pytest.approx(2.326 * SD, rel=0.005)
    assert next_risk(run_on(lasting))["value_at_risk_01"] == pytest.approx(2.326 * SD, rel=0.005)


def test_a_books_margins_have_the_same_law():
    run = run_on(RETURNS)
    outcome, draws = Outcome.of(run), {"mu": run.params["mu"].expand(2, -1)}
    chances, last = chain(RETURNS)
    tails = np.minimum(stats.norm.sf(abs(margins.SCORES)) / (1 - chances[last]), 0.5)
    expected = np.sign(margins.SCORES) * SD * stats.norm.isf(tails)
    np.testing.assert_allclose(margins.next_quantiles(outcome, draws)[0], expected, atol=0.02 * SD)
    paths = margins.simulated(outcome, {"mu": draws["mu"].repeat(1, 2500)}, [10], 0, [0, 1500])[0]
    np.testing.assert_allclose(paths.std(1), [SD * math.sqrt(10), exact(RETURNS, 10, 0.01)[2]], rtol=0.025)


@pytest.mark.parametrize("name", model_names())
def test_every_model_stands_still_in_a_stale_period(name):
    table = sej.forecast(
        at_typical(name, RETURNS.iloc[-300:]), horizons=2, paths=2000, keep_paths=True, seed=0
    )
    chances, last = chain(RETURNS)
    assert abs((table.paths[1] == 0).mean() - chances[last]) < 4 * 0.5 / math.sqrt(2000)
    assert table.value_at_risk_01.gt(0).all() and table.volatility_q50.gt(0).all()
