import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats

import torchsej as sej
from tests.forecasting.cases import dated, learned_garch
from torchsej.evaluation import statistics

RANDOM = np.random.default_rng(0)
SD = 0.01 * np.exp(0.4 * np.sin(np.arange(600) / 30))
RETURNS = dated(SD * RANDOM.standard_normal(600))
UNIFORM = RANDOM.random(500)


def normal_forecasts(sd):
    law = stats.norm(0, sd)
    columns = {"return": RETURNS, "variance": sd**2, "volatility": sd * 252**0.5, "pit": law.cdf(RETURNS)}
    risk = {"value_at_risk_01": -law.ppf(0.01), "value_at_risk_05": -law.ppf(0.05)}
    return pd.DataFrame(columns | risk | {"log_score": law.logpdf(RETURNS)})


def hac(outcome, design, lags):
    return sm.OLS(outcome, design).fit(cov_type="HAC", cov_kwds={"maxlags": lags, "use_correction": False})


def test_mincer_zarnowitz_matches_statsmodels():
    outcome = RETURNS.to_numpy() ** 2
    ours, theirs = statistics.mincer_zarnowitz(outcome, SD**2, 21), hac(outcome, sm.add_constant(SD**2), 21)
    wald = theirs.wald_test((np.eye(2), [0, 1]), use_f=False, scalar=True)
    assert [ours.intercept, ours.slope, ours.r2] == pytest.approx([*theirs.params, theirs.rsquared])
    assert [ours.intercept_error, ours.slope_error] == pytest.approx(theirs.bse)
    assert (ours.unbiased.statistic, ours.unbiased.p) == pytest.approx((wald.statistic, wald.pvalue))
    assert math.isnan(statistics.mincer_zarnowitz(outcome, np.ones(600), 21).slope)


def test_diebold_mariano_matches_statsmodels():
    first, second = RETURNS.abs().to_numpy(), 0.8 * SD
    ours, theirs = statistics.diebold_mariano(first, second, 10), hac(first - second, np.ones(600), 10)
    assert (ours.statistic, ours.p) == pytest.approx((theirs.tvalues[0], theirs.pvalues[0]))


def test_kupiec_and_christoffersen_on_a_worked_example():
    """10 breaches in 250 days, in 7 runs: the transitions 00, 01, 10 and 11 number 232, 7, 7 and 3."""
    breaches = np.isin(np.arange(250), [10, 11, 50, 80, 81, 82, 120, 160, 200, 230])
    coverage = 2 * (10 * math.log(0.04 / 0.01) + 240 * math.log(0.96 / 0.99))
    table = stats.chi2_contingency([[232, 7], [7, 3]], correction=False, lambda_="log-likelihood")
    independence, both = statistics.christoffersen(breaches, 0.01)
    assert statistics.kupiec(breaches, 0.01).p == pytest.approx(stats.chi2.sf(coverage, 1))
    assert (independence.statistic, independence.p) == pytest.approx((table.statistic, table.pvalue))
    assert both.p == pytest.approx(stats.chi2.sf(coverage + table.statistic, 2))
    independence, both = statistics.christoffersen(np.zeros(250, bool), 0.01)
    assert independence.p == 1 and both.statistic == pytest.approx(-500 * math.log(0.99))


def test_the_tests_of_the_transforms_match_scipy_and_statsmodels():
    transforms = UNIFORM**1.1
    ours, theirs = statistics.kolmogorov_smirnov(transforms), stats.kstest(transforms, "uniform")
    assert ours.statistic == pytest.approx(theirs.statistic)
    assert ours.p == pytest.approx(theirs.pvalue, abs=0.01)
    z = stats.norm.ppf(transforms)
    ratio = 2 * (sm.tsa.AutoReg(z, 1).fit().llf - stats.norm.logpdf(z[1:]).sum())
    assert statistics.berkowitz(transforms).p == pytest.approx(stats.chi2.sf(ratio, 3))


def test_each_target_is_the_window_that_it_says():
    table = sej.evaluate({"true": normal_forecasts(SD)}, start="2001-06", end="2002").accuracy
    rows = np.flatnonzero((RETURNS.index >= "2001-06") & (RETURNS.index < "2003"))
    squares, forecast = 252 * RETURNS.to_numpy() ** 2, 252 * SD[rows] ** 2
    for target, first, last in [("trailing", -21, 0), ("next_day", 0, 1), ("next_month", 0, 21)]:
        outcome = np.array([squares[t + first : t + last].mean() for t in rows])
        errors = outcome - forecast if target == "next_day" else outcome**0.5 - forecast**0.5
        row = table.loc[(target, "true")]
        assert row.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
        assert row.qlike == pytest.approx(np.mean(np.log(forecast) + outcome / forecast))


def test_the_truth_beats_a_forecast_that_is_too_calm():
    table = sej.evaluate({"calm": normal_forecasts(np.full(600, 0.007)), "true": normal_forecasts(SD)})
    calm, true = table.loc["calm"], table.loc["true"]
    assert true.observations == 480 and true.dm_log_score > 2 and math.isnan(calm.dm_log_score)
    assert table.accuracy.dm_qlike["next_day", "true"] > 2
    assert calm[["kupiec_p_01", "berkowitz_p"]].max() < 0.001 < true.filter(like="_p").min()
    assert len(table.plot(Figure()).axes) == 3


@pytest.mark.parametrize("units", [1, 100])
def test_the_premium_sets_each_close_against_the_forecast_made_at_it(units):
    forecasts = normal_forecasts(SD)
    implied = (forecasts.volatility.shift(-1) + 0.03)[::2] * units
    row = sej.evaluate({"true": forecasts}, implied=implied).premium.loc["true"]
    assert (row.dates, row.premium, row.correlation) == pytest.approx((240, 0.03, 1))


def test_a_posterior_is_judged_by_its_predictions():
    table = sej.evaluate(learned_garch(), start="2007-10")
    assert table.log_score.garch == pytest.approx(learned_garch().evidence.increment["2007-10":].mean())
    assert table.components.jump_share.garch == 0
    assert len(sej.predictions(learned_garch()).plot(Figure()).axes) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "2030"}, "run from 2001-01-01"),
        ({"end": "1990"}, "run from 2001-01-01"),
        ({"start": "soon"}, "not a date"),
        ({"implied": RETURNS}, "not returns"),
        ({"implied": RETURNS[:5].abs()}, "no date from"),
        ({"implied": [20, 21]}, "with dates"),
    ],
)
def test_mistakes_name_their_cure(options, words):
    with pytest.raises(ValueError, match=words):
        sej.evaluate(normal_forecasts(SD), **options)


@pytest.mark.parametrize("lack", ["row", "return", "forecast"])
def test_only_the_dates_that_every_table_has_are_scored(lack):
    full, other, gone = normal_forecasts(SD)[:30], normal_forecasts(2 * SD)[:30], RETURNS.index[1:30:3]
    if lack == "row":
        other = other.drop(gone)
    elif lack == "forecast":
        other.loc[gone, "log_score"] = math.nan
    else:  # as a filter leaves a date that it skips
        other.loc[gone, ["return", "log_score"]] = math.nan, 0.0
    with pytest.warns(UserWarning, match="on 20 common dates. On 10 others"):
        table = sej.evaluate({"other": other, "full": full}, start="2001")
    kept = ~RETURNS.index[:30].isin(gone)
    exact = [stats.norm.logpdf(RETURNS[:30], 0, times * SD[:30])[kept].mean() for times in (2, 1)]
    assert table.observations.tolist() == [20, 20] and table.log_score.tolist() == pytest.approx(exact)
    assert table.accuracy.rmse["next_day", "full"] == pytest.approx(
        252 * np.sqrt(np.mean((RETURNS**2 - SD**2)[:30][kept] ** 2))
    )


def test_tables_may_span_other_dates_but_must_share_some_and_agree_on_them():
    table = normal_forecasts(SD)
    with pytest.warns(UserWarning, match="on 200 common dates"):
        scores = sej.evaluate(table[:400], table[200:], start="2001")
    assert scores.log_score.tolist() == pytest.approx([table.log_score[200:400].mean()] * 2)
    for other, words in [
        (table[400:], "no date on which"),
        (table[200:].assign(**{"return": 0.01}), "different data"),
        (table.reset_index(drop=True), "all have dates or none"),
        (pd.concat([table, table[-1:]]), "twice"),
    ]:
        with pytest.raises(ValueError, match=words):
            sej.evaluate(table[:400], other)
