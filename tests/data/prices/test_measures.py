"""Reading an implied volatility or a realised variance beside the returns."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchsej as sej
from torchsej.data.prices.measure_sources import PriceFile, read_implied, read_measure
from torchsej.data.prices.measures import cleaned
from torchsej.data.read_options import ReadOptions
from torchsej.messages import DataNote, InputError

DATES = pd.bdate_range("2021-01-04", periods=101)
RNG = np.random.default_rng(0)
CLOSES = pd.Series(100 * np.exp(RNG.normal(0, 0.01, 101).cumsum()), DATES)
RETURNS = np.log(CLOSES).diff().dropna()
HIGHS = np.linspace(1.009, 1.011, 101)
PRICES = pd.DataFrame({"High": CLOSES * HIGHS, "Low": CLOSES / 1.005, "Close": CLOSES}).rename_axis("Date")
PARKINSON = pd.Series(np.log(HIGHS * 1.005) ** 2 / (4 * math.log(2)), DATES)
INDEX = pd.Series(RNG.uniform(15, 25, 101).round(2), DATES)


DESK = Path(__file__).parents[1] / "desk"


def read(name, source, returns=RETURNS, file=None, **options):
    prices = PriceFile(str(file), ReadOptions(**options)) if file else PriceFile.of_builtin(returns)
    return cleaned(name, read_measure(name, source, prices)[0], returns.index, returns, 252).values


@pytest.mark.parametrize("seed", range(20))
def test_percent_and_decimals_give_the_same_numbers_at_any_volatility(seed):
    rng = np.random.default_rng(seed)
    yearly, size = math.exp(rng.uniform(math.log(0.01), math.log(2.0))), rng.integers(3, 101)
    returns = pd.Series(rng.normal(0, yearly / math.sqrt(252), size), DATES[:size])
    percent = (130 * yearly * np.exp(rng.normal(0, 0.1, size))).round(2)
    for name, in_percent, unit in (("implied", percent, 100), ("realised", (percent**2 / 252).round(6), 1e4)):
        written = (pd.Series(x, returns.index, name="variance") for x in (in_percent, in_percent / unit))
        ours, theirs = (read(name, x, returns) for x in written)
        assert ours.equals(theirs) and np.allclose(ours, in_percent / unit)


def test_values_are_matched_by_day_and_the_others_are_missing():
    given = INDEX.iloc[10:].drop(DATES[20]).mask(lambda x: x.index == DATES[30], 0.0).iloc[::-1]
    found = read("implied", given.set_axis(given.index + pd.Timedelta(hours=16)).tz_localize("US/Central"))
    assert list(found.index[found.isna()]) == [*DATES[1:10], DATES[20], DATES[30]]
    assert found[DATES[50]] == pytest.approx(INDEX[DATES[50]] / 100)


def test_one_crash_does_not_turn_decimals_into_percent():
    returns = RETURNS.mask(RETURNS.index == DATES[-1], -0.2)
    assert read("realised", pd.Series({DATES[-1]: 0.03}), returns).iloc[-1] == 0.03


def test_files_columns_and_the_range(tmp_path):
    PRICES.assign(VIX=INDEX).to_csv(prices := tmp_path / "prices.csv")
    pd.DataFrame({"OPEN": INDEX + 1, "HIGH": INDEX + 2, "CLOSE": INDEX}).to_csv(own := tmp_path / "index.csv")
    INDEX.rename("implied vol").to_csv(single := tmp_path / "single.csv")
    returns = sej.load_returns(prices, start="2021-02").iloc[5:]
    for source in (own, single, f"{prices}:VIX", "VIX", INDEX.to_frame("level")):
        assert np.allclose(read("implied", source, returns, prices), INDEX[returns.index] / 100)
    for source in ("range", prices, PRICES, PRICES.rename(columns={"High": "Hoch", "Low": "Tief"})):
        assert np.allclose(read("realised", source, returns, prices), PARKINSON[returns.index])


def test_the_range_of_the_chosen_asset_and_of_a_built_in_series(tmp_path):
    pd.concat({"AAA": PRICES**2, "BBB": PRICES}, axis=1).to_csv(path := tmp_path / "two.csv")
    assert np.allclose(read("realised", "range", RETURNS, path, column="BBB Close"), PARKINSON.iloc[1:])
    crisis = read("realised", "range", sej.load_returns("sp500", start="2008", end="2008"))
    assert crisis["2008-10-10"] == pytest.approx(math.log(936.36 / 839.80) ** 2 / math.log(16), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("implied", INDEX.where(INDEX.index < "2021-05", INDEX / 100), "change its units near 2021-05-03"),
        ("implied", INDEX * 100, "neither in decimals nor in percent"),
        ("implied", INDEX / 1600, "neither in decimals nor in percent"),
        ("realised", (INDEX / 100) ** 2, "may be a yearly variance in decimals"),
        ("implied", INDEX.mask(INDEX.index == DATES[1], 2000.0), "opens with 2000 on 2021-01-05"),
        ("implied", INDEX.diff(), "is -.* at 2021-01-0"),
        ("implied", INDEX.to_numpy(), "each of 100 returns, not 101"),
        ("implied", INDEX.reset_index(drop=True), "needs them too"),
        ("implied", pd.concat([INDEX, INDEX[:1] + 1]), "several values for 2021-01-04"),
        ("implied", 0.2, "must be a Series"),
        ("implied", "range", "Give it as realised"),
        ("implied", "nowhere.csv", "no file 'nowhere.csv'"),
        ("implied", pd.DataFrame({"a": INDEX, "b": INDEX}), "Several columns.*FILE:COLUMN"),
        ("realised", "range", "do not say which file"),
        ("realised", "wti", "has no highs and lows"),
        ("realised", PRICES.assign(Low=CLOSES * 1.02), "high is below the low on 101 of 101 dates"),
    ],
)
def test_bad_input_is_named(name, source, message):
    with pytest.raises(ValueError, match=message):
        read(name, source)


def test_a_file_without_highs_and_lows_has_no_range(tmp_path):
    PRICES[["Close"]].to_csv(path := tmp_path / "closes.csv")
    with pytest.raises(ValueError, match="one column of highs and one of lows"):
        read("realised", "range", RETURNS, path)


def test_a_column_of_a_wide_file_is_found_beside_its_ticker():
    path = DESK / "15-implied-column.csv"
    returns, written = sej.load_returns(path, ticker="IDX"), pd.read_csv(path).IDXVOL.iloc[1:]
    for source in ("IDXVOL", f"{path}:IDXVOL"):
        assert np.allclose(read("implied", source, returns, path, ticker="IDX"), written / 100)
    with pytest.raises(ValueError, match=r"no column 'VIX'.*--implied.*'IDXVOL'"):
        read("implied", "VIX", returns, path, ticker="IDX")


def test_a_yearly_volatility_gives_the_variance_that_it_stands_for():
    path = DESK / "13-yearly-volatility.csv"
    returns = sej.load_returns(path)
    ours, theirs = (read("realised", name, returns, path) for name in ("RealisedVol", "RealisedVar"))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    with pytest.raises(ValueError, match="may be a yearly volatility in decimals"):
        read("realised", pd.read_csv(path, index_col=0, parse_dates=True).RealisedVol.rename("RV"), returns)


def market(seed, size, yearly):
    """Returns, and a noisy measure of their volatility in one period."""
    rng, dates = np.random.default_rng(seed), pd.bdate_range("2010-01-04", periods=size)
    level = 0.09 * lfilter([1], [1, -0.98], rng.normal(size=size))
    sd = yearly / math.sqrt(252) * np.exp(level)
    return pd.Series(rng.normal(0, sd), dates), pd.Series(0.9 * sd * np.exp(rng.normal(0, 0.2, size)), dates)


@pytest.mark.parametrize("size", [10, 25, 60])
def test_a_realised_measure_in_any_named_units_is_read_rightly_or_refused(size):
    refused = []
    for seed, yearly in enumerate([0.05, 0.16, 0.6]):
        returns, sd = market(seed, size, yearly)
        for (word, power), periods, unit in product([("vol", 1), ("variance", 2)], [1, 252], [1, 100]):
            written = ((sd * math.sqrt(periods) * unit) ** power).rename(f"realised {word}")
            try:
                np.testing.assert_allclose(read("realised", written, returns), sd**2)
            except InputError:
                refused.append(written)
    assert len(refused) <= (6 if size == 10 else 0)


def test_a_daily_volatility_in_percent_does_not_pass_for_a_variance():
    returns, sd = market(0, 1500, 0.16)
    np.testing.assert_allclose(read("realised", (100 * sd) ** 2, returns), sd**2)
    with pytest.raises(ValueError, match="may be a volatility"):
        read("realised", 100 * sd, returns)


@pytest.mark.parametrize(("name", "source"), [("implied", "vix"), ("realised", "range")])
@pytest.mark.parametrize("prices", ["sp500", "nasdaq"])
def test_real_series_have_no_faults(name, source, prices):
    returns = sej.load_returns(prices, start="1999-02" if prices == "nasdaq" else "1963")
    values = read_measure(name, source, PriceFile(prices))[0].reindex(returns.index)
    found = cleaned(name, values, returns.index, returns, 252)
    assert not found.notes and found.values.notna().equals(values > 0)


@pytest.mark.parametrize(("name", "kept", "wild"), [("implied", 3, 3.0), ("realised", 2, 15.0)])
def test_faults_count_as_missing_whether_learned_at_once_or_day_by_day(name, kept, wild):
    returns, sd = market(1, 45, 0.2)
    values = (sd.rolling(5, min_periods=1).mean() * 1600).round(2).rename("volatility")
    values.iloc[22:30] = values.iloc[22]
    values.iloc[[15, 38]] *= [wild, 1 / wild]
    dates, whole = returns.index, cleaned(name, values, returns.index, returns, 252)
    assert list(np.flatnonzero(whole.values.isna())) == [15, *range(22 + kept, 30), 38]
    frozen, ticks = whole.notes[:2]
    assert f"frozen from {dates[22]:%Y-%m-%d}" in frozen and isinstance(frozen, DataNote)
    assert all(f"{dates[row]:%Y-%m-%d}" in ticks for row in (15, 38))

    first = cleaned(name, values, dates[:12], returns.iloc[:12], 252)
    stored, notes = first.values, []
    for row in range(12, 45):
        new = dates[row : row + 1]
        day = cleaned(name, values[new].rename(None), new, returns.iloc[: row + 1], 252, stored, first.form)
        stored, notes = pd.concat([stored, day.values]), notes + day.notes
    assert stored.equals(whole.values) and frozen in notes


def test_a_lasting_move_of_an_index_is_accepted_after_a_day():
    found = read("implied", INDEX.where(INDEX.index < DATES[50], 60 + INDEX / 10))
    assert list(found.index[found.isna()]) == [DATES[50]]


def test_an_implied_volatility_is_chosen_among_several_by_the_flag_that_the_message_names(tmp_path):
    parts = [pd.DataFrame({"ticker": name, "close": INDEX + x}) for name, x in (("AAA", 0), ("BBB", 10))]
    pd.concat(parts).rename_axis("date").to_csv(path := tmp_path / "implied.csv")
    with pytest.raises(ValueError, match="with --implied-ticker"):
        read_implied(str(path), ReadOptions())
    assert np.allclose(read_implied(str(path), ReadOptions(ticker="BBB")), INDEX + 10)
