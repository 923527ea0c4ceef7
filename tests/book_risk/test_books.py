"""A book's risk, scenarios and backtest, against closed forms and plain simulation."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsej as sej
from tests.forecasting.cases import GARCH, Gaussian, at_garch, at_typical, dated, held
from torchsej import backtest, risk
from torchsej.book_risk import losses, margins
from torchsej.book_risk.copula import Copula, MovingCopula, log_density
from torchsej.evaluation.backtest import acerbi_szekely, traffic_light
from torchsej.forecasting.one_step import NextReturn

SD, LEVELS = Gaussian.SD, {"001": 0.001, "01": 0.01, "025": 0.025, "05": 0.05, "10": 0.1}
CORRELATION = np.array([[1, 0.8, 0.3], [0.8, 1, -0.1], [0.3, -0.1, 1]])
POSITIONS = {"a": 1e6, "b": -7e5, "c": 4e5}


def scores_from(correlation, degrees, size, seed):
    draws = stats.multivariate_t(shape=correlation, df=degrees).rvs(size, random_state=seed)
    return stats.norm.ppf(stats.t.cdf(draws, degrees))


def normal(returns):
    return held(Gaussian(), {"mu": torch.zeros(64, dtype=torch.float64)}, returns)


@cache
def three(size=600, seed=0):
    scores = scores_from(CORRELATION, 4, size, seed)
    return {name: normal(dated(SD * column)) for name, column in zip("abc", scores.T, strict=True)}


def lognormal(amount, mean, sd, level):
    """Value at risk and expected shortfall of a position whose log return is normal."""
    side, z = np.sign(amount), stats.norm.ppf(level)
    tail = math.exp(mean + sd**2 / 2) * stats.norm.cdf(z - side * sd) / level
    return -amount * math.expm1(mean + side * sd * z), -amount * (tail - 1)


def pair(row, suffix, end=""):
    return np.array([row[f"{name}_{suffix}{end}"] for name in ("value_at_risk", "expected_shortfall")])


@pytest.mark.parametrize("amount", [1e6, -3e5])
def test_one_position_has_its_closed_form(amount):
    returns = dated(np.full(30, 0.001))
    level_variance = GARCH["omega"] / (1 - GARCH["alpha"] - GARCH["beta"])
    options = {"levels": list(LEVELS.values()), "paths": 2**15, "seed": 0}
    plain = risk({"a": normal(returns)}, {"a": amount}, horizons=[1, 10], **options)
    garch = risk({"a": at_garch(returns)}, {"a": amount}, horizons=1, **options)
    for suffix, level in LEVELS.items():
        for table, mean, sd in ((plain, 0, SD), (garch, GARCH["mu"], level_variance**0.5)):
            exact = lognormal(amount, mean, sd, level)
            assert pair(table.loc[1], suffix) == pytest.approx(exact, rel=0.005)
            assert pair(table.alone.loc[1, "a"], suffix) == pytest.approx(exact, rel=0.005)
        gap = pair(plain.loc[10], suffix) - lognormal(amount, 0, SD * 10**0.5, level)
        assert (abs(gap) < 4 * pair(plain.loc[10], suffix, "_error")).all()


@pytest.mark.parametrize("name", ["gjr", "svlt", "sv", "merton", "se-m1"])
def test_a_table_of_quantiles_is_the_mixtures(name):
    law = NextReturn.after(at_typical(name, dated([0.001] * 5))).law
    table, inner = margins.quantiles_of(law)[0], slice(12, -12, 4)  # chances down to 2e-4
    exact = [float(law.quantile(level)) for level in stats.norm.cdf(margins.SCORES[inner])]
    assert table[inner] == pytest.approx(exact, rel=0.003, abs=2e-5)


@pytest.mark.parametrize(("name", "amount"), [("gjr", -1e6), ("merton", 1e6)])
def test_one_position_matches_forecast(name, amount):
    run, options = at_typical(name, dated([0.001] * 5)), {"horizons": [1, 5], "paths": 2**16, "seed": 1}
    ours, theirs = risk({"a": run}, {"a": amount}, **options), sej.forecast(run, position=amount, **options)
    for horizon, suffix in ((1, "01"), (1, "05"), (5, "01"), (5, "05")):
        one, other = ours.loc[horizon], theirs.loc[horizon]
        error = np.hypot(pair(one, suffix, "_error"), pair(other, suffix, "_error"))
        assert (abs(pair(one, suffix) - pair(other, suffix)) < 4 * error + 0.003 * pair(other, suffix)).all()


@pytest.mark.parametrize("seed", range(4))
def test_weighted_draws_agree_with_blind_ones_and_parts_add_up(seed):
    rng = np.random.default_rng(seed)
    correlation = stats.random_correlation.rvs(4 * rng.dirichlet(np.ones(4)), random_state=rng, tol=1e-9)
    degrees, amounts, sds = rng.choice([3.0, 6.0, 40.0]), rng.normal(size=4), rng.uniform(0.01, 0.05, 4)
    blind = -np.expm1(sds * scores_from(correlation, degrees, 200_000, seed)) * amounts
    tail = blind[np.argsort(-blind.sum(1))[:5000]]
    places = losses.drawn_places(Copula(correlation, degrees), amounts * sds, 2**16, rng)
    lost = losses.position_losses(places, np.outer(sds, margins.SCORES).astype("f4"), amounts)
    parts = losses.tail_risk(lost, {"025": 0.025})
    # 5,000 draws in the tail give its start and its mean to about 0.5%.
    assert parts.sum(1) == pytest.approx([tail[-1].sum(), tail.sum(1).mean()], rel=0.02)
    assert parts[1] == pytest.approx(tail.mean(0), abs=5 * tail.std(0).max() / 5000**0.5)
    assert parts.sum(1) == pytest.approx(losses.tail_risk(lost.sum(0)[None], {"025": 0.025})[:, 0], rel=1e-5)


def test_contributions_add_up_and_scale_whatever_the_order():
    table = risk(three(), POSITIONS, horizons=[1, 3], paths=4096, seed=0)
    figures = table.filter(regex=r"\d$")
    assert np.allclose(table.contributions.groupby("horizon").sum()[figures.columns], figures, rtol=1e-9)
    assert (table.contributions.loc[1].expected_shortfall_01 < table.alone.loc[1].expected_shortfall_01).all()
    doubled = {name: 2 * amount for name, amount in reversed(POSITIONS.items())}
    assert np.allclose(risk(three(), doubled, horizons=[1, 3], paths=4096, seed=0), 2 * table, rtol=1e-4)


def test_threads_do_not_change_the_figures(monkeypatch):
    runs, tables = {name: at_typical("svlt", run.returns[:50]) for name, run in three().items()}, []
    for threads in (1, 3):
        monkeypatch.setattr("torchsej.book_risk.book.available_threads", lambda count=threads: count)
        tables.append(risk(runs, POSITIONS, horizons=[1, 2], paths=1024, seed=0))
    assert tables[0].equals(tables[1])


def test_a_long_and_a_short_of_one_series_cancel_though_their_calendars_differ():
    returns = three()["a"].returns
    closes = returns.cumsum().drop(returns.index[150:550:20])[100:]
    runs = {"a": normal(returns), "b": normal(closes.diff()[1:])}
    table = risk(runs, {"a": 1e6, "b": -1e6}, paths=4096, seed=0)
    alone = table.alone.xs("a", level="asset").expected_shortfall_01
    assert (table.expected_shortfall_01.abs() < 1e-3 * alone).all()


def test_the_copulas_density_is_scipys():
    x, y, shape = np.array([-3.0, 0.5]), np.array([-1.0, 2.0]), [[1, 0.6], [0.6, 1]]
    exact = stats.multivariate_t(shape=shape, df=5).logpdf(np.c_[x, y]) - stats.t.logpdf([x, y], 5).sum(0)
    assert log_density(x, y, np.array(0.6), 5) == pytest.approx(exact)


def test_the_copula_is_recovered_and_follows_a_change():
    steady = scores_from(CORRELATION, 4, 3000, 0)
    copula = MovingCopula(steady).latest().over(1)
    assert copula.degrees in (3, 4, 5) and copula.correlation == pytest.approx(CORRELATION, abs=0.06)
    changing = np.vstack([scores_from([[1, x], [x, 1]], 8, 200, k) for k, x in enumerate([0.8, -0.5] * 2)])
    high, low = MovingCopula(changing).before([600, 800])
    assert high.over(1).correlation[0, 1] > 0.5 and low.over(1).correlation[0, 1] < -0.25
    assert low.over(1).correlation[0, 1] < low.over(250).correlation[0, 1] < 0.2


def test_a_known_copula_is_breached_at_its_rate_and_the_rivals_are_their_formulas():
    runs = three(3000)
    table = backtest(runs, POSITIONS, horizons=[1, 10], seed=0)
    scores = scores_from(CORRELATION, 4, 200_000, 1)
    truth = np.sort(-np.expm1(SD * scores) @ list(POSITIONS.values()))
    for suffix in ("01", "025", "05"):
        stated = table.by_date.loc[1, "torchsej"][f"value_at_risk_{suffix}"]
        assert (1 - truth.searchsorted(stated) / len(truth)).mean() == pytest.approx(LEVELS[suffix], rel=0.15)
        assert table.loc[(slice(None), "torchsej"), f"kupiec_p_{suffix}"].min() > 0.01
    returns = pd.DataFrame({name: run.returns for name, run in runs.items()})
    daily, windows = -np.expm1(returns) @ pd.Series(POSITIONS), table.by_date.loc[10, "torchsej"]
    assert windows.index.equals(returns.index[::-10][:274][::-1])
    assert windows.loss.iloc[-1] == pytest.approx(-np.expm1(returns[-10:].sum()) @ pd.Series(POSITIONS))
    past, last = daily.to_numpy()[:-1], table.by_date.xs(returns.index[-1], level="date")
    worst = np.sort(past[-250:])[::-1]
    expected = np.quantile(worst, 0.99, method="weibull"), (worst[0] + worst[1] + worst[2] / 2) / 2.5
    assert pair(last.loc[1, "historical simulation"], "01") == pytest.approx(expected)
    sd = math.sqrt(0.06 * 0.94 ** np.arange(len(past) - 9) @ past[:-9][::-1] ** 2 * 10)
    assert pair(last.loc[10, "RiskMetrics"], "01") == pytest.approx([2.3263 * sd, 2.6652 * sd], rel=1e-4)


def test_the_backtest_uses_no_later_return_and_ends_where_risk_begins():
    runs, options = three(), {"horizons": 1, "start": "2002-09", "seed": 0}
    shorter = {name: normal(run.returns[:500]) for name, run in runs.items()}
    early, whole = (backtest(x, POSITIONS, **options).by_date for x in (shorter, runs))
    pd.testing.assert_frame_equal(early, whole.loc[early.index])
    following = whole.loc[1, "torchsej", runs["a"].returns.index[500]]
    stated = risk(shorter, POSITIONS, horizons=1, seed=0).loc[1]
    assert pair(following, "025") == pytest.approx(pair(stated, "025"), rel=0.02)


def test_an_asset_bears_no_risk_on_its_holiday():
    a, b = (three()[name].returns for name in "ab")
    runs, holiday = {"a": normal(a), "b": normal(b.drop(b.index[550])[300:])}, b.index[550]
    row = backtest(runs, {"a": 1e6, "b": 1e6}, horizons=1, seed=0).by_date.loc[1, "torchsej", holiday]
    assert row.loss == pytest.approx(-1e6 * math.expm1(a[holiday]))
    assert pair(row, "01") == pytest.approx(lognormal(1e6, 0, SD, 0.01), rel=0.01)


def test_the_traffic_light_and_the_shortfall_test_have_their_published_thresholds():
    assert [traffic_light(count) for count in (0, 4, 5, 9, 10)] == "green green yellow yellow red".split()  # noqa: SIM905
    value, shortfall = np.full(250, 1.96), np.full(250, 2.3378)
    draws = np.random.default_rng(0).standard_normal((2000, 250))
    verdicts = [acerbi_szekely(x, value, shortfall, 0.025) for x in draws]
    statistic, p = np.array([(x.statistic, x.p) for x in verdicts]).T
    assert statistic[p < 0.05].max() == pytest.approx(-0.70, abs=0.02)  # Acerbi and Székely's 5% point
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=4 * (0.05 / 2000) ** 0.5)
    assert acerbi_szekely(1.4 * draws[0], value, shortfall, 0.025).p < 0.01


def test_garch_takes_a_shock_as_its_recursion_says_and_the_run_is_unchanged():
    run = at_garch(dated([0.001] * 30))
    before = run.state.values.variance.clone()
    table = risk({"a": run}, {"a": 1e6}, horizons=1, shock={"a": [-0.1, 0.02]}, seed=0)
    variance = float(before[0])
    for move in (-0.1, 0.02):
        variance = (
            GARCH["omega"] + GARCH["alpha"] * (math.log1p(move) - GARCH["mu"]) ** 2 + GARCH["beta"] * variance
        )
    assert table.scenario.a.tolist() == pytest.approx([1e5, -1.8e4])
    assert pair(table.loc[1], "01") == pytest.approx(
        lognormal(9.18e5, GARCH["mu"], variance**0.5, 0.01), 0.005
    )
    assert run.state.values.variance.equal(before) and len(run.returns) == 30


def test_self_excitation_shows_after_a_shock():
    def growth(name):
        runs, options = {"a": at_typical(name, dated([0.001] * 5))}, {"horizons": 1, "seed": 0}
        calm, shocked = (
            risk(runs, {"a": 1}, shock=x, **options).expected_shortfall_01[1] for x in (None, -0.1)
        )
        return shocked / calm / 0.9

    assert growth("merton") == pytest.approx(1, abs=0.03) and growth("sejd") > 1.2


def test_other_assets_follow_a_shock_and_a_replay_takes_past_returns():
    runs, amounts = three(), pd.Series(POSITIONS)
    table = risk(runs, POSITIONS, horizons=1, shock={"a": -0.1}, seed=0)
    moves = np.log1p(-table.scenario.loc[1] / amounts)
    assert (
        moves.tolist() == pytest.approx(table.correlation.a * math.log(0.9)) and "'b', 'c'" in table.notes[0]
    )
    younger = runs | {"c": normal(runs["c"].returns[300:])}
    table = risk(younger, POSITIONS, horizons=1, replay=("2001-02", "2001-02-14"), seed=0)
    assert len(table.scenario) == 10 and "'c'" in table.notes[0] and (table.scenario.c != 0).all()
    assert table.scenario.b.sum() == pytest.approx(
        7e5 * math.expm1(runs["b"].returns["2001-02":"2001-02-14"].sum())
    )


def test_a_run_that_is_out_of_date_is_named():
    runs = three() | {"b": normal(three()["b"].returns[:-30])}
    for positions in (POSITIONS, {"b": 1.0}):
        with pytest.warns(UserWarning, match="Out of date: 'b', whose last return is on 2003-03-07"):
            assert "'b'" in risk(runs, positions, horizons=1).notes[0]


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ({"a": 1, "z": 1}, {}, "no run for the position in 'z'"),
        ({"a": math.nan}, {}, "'a' must be an amount"),
        ({"a": 0}, {}, "every amount is zero"),
        ({"a": 1, "short": 1}, {}, "'a' and 'short' have returns on 9 common dates"),
        ({"a": 1}, {"levels": [0.99]}, "A level is"),
        ({"a": 1}, {"horizons": 0}, "horizons must"),
        ({"a": 1}, {"shock": -10}, "-10% is -0.1"),
        ({"a": 1}, {"shock": {"z": -0.1}}, "names 'z'"),
        ({"a": 1}, {"replay": ("1990", "1991")}, "no returns from 1990"),
    ],
)
def test_mistakes(positions, options, message):
    with pytest.raises(ValueError, match=message):
        risk(three() | {"short": normal(three()["a"].returns[-10:])}, positions, **options)


@pytest.mark.slow
@pytest.mark.parametrize("positions", [{"a": 1e6}, POSITIONS])
def test_the_errors_are_the_spread_over_seeds(positions):
    runs = {name: at_typical("gjr", run.returns[:200]) for name, run in three().items()}
    tables = [risk(runs, positions, horizons=[1, 5], paths=2**15, seed=seed) for seed in range(40)]
    values, errors = (np.array([x.filter(regex=end) for x in tables]) for end in (r"\d$", "_error$"))
    ratios = values.std(0, ddof=1) / np.sqrt((errors**2).mean(0))
    assert ratios == pytest.approx(np.ones_like(ratios), abs=0.4)  # an sd from 40 seeds is good to 11%


@pytest.mark.slow
@pytest.mark.parametrize("positions", [POSITIONS, {"a": 1e6, "b": -1e6}, {"a": -1e6}])
def test_the_errors_by_date_are_the_spread_over_seeds(positions):
    runs = {name: at_typical("gjr", run.returns[:200]) for name, run in three().items()}
    start = runs["a"].returns.index[175]
    tables = [
        backtest(runs, positions, horizons=[1, 5], start=start, seed=seed).by_date for seed in range(12)
    ]
    for horizon in (1, 5):
        ours = [table.loc[horizon, "torchsej"] for table in tables]
        values, errors = (np.array([x.filter(regex=end) for x in ours]) for end in (r"\d$", "_error$"))
        ratios = np.sqrt(values.var(0, ddof=1).mean(0) / (errors**2).mean((0, 1)))
        # 55 degrees of freedom give 10%. One position's value at risk is exact but for interpolation.
        assert (ratios < 1.4).all() and (ratios[:: 1 if len(positions) > 1 else -2] > 0.6).all()


@pytest.mark.slow
@pytest.mark.parametrize("positions", [POSITIONS, dict.fromkeys("abc", 1e6), {"a": 1e6, "b": -1e6}])
def test_ten_days_joined_once_are_near_to_ten_days_joined_daily(positions):
    variance = GARCH["omega"] / (1 - GARCH["alpha"] - GARCH["beta"])
    runs = {name: at_garch(GARCH["mu"] + run.returns * variance**0.5 / SD) for name, run in three().items()}
    table, total = risk(runs, positions, horizons=10, seed=0), 0.0
    for day in range(10):
        errors = np.sqrt(variance) * scores_from(table.correlation, table.degrees_of_freedom, 400_000, day)
        total = total + GARCH["mu"] + errors
        variance = GARCH["omega"] + GARCH["alpha"] * errors**2 + GARCH["beta"] * variance
    lost = np.sort(-np.expm1(total) @ list(positions.values()))
    for suffix in ("01", "025"):
        tail = lost[-round(LEVELS[suffix] * len(lost)) :]
        assert pair(table.loc[10], suffix) == pytest.approx([tail[0], tail.mean()], rel=0.04)
