"""Reading an implied volatility or a realised variance beside the returns."""

import math

import numpy as np
import pandas as pd
import pytest

import torchsej as sej
from torchsej.data.prices.measure_sources import PriceFile, read_measure
from torchsej.data.prices.measures import aligned, in_decimals

DATES = pd.bdate_range("2021-01-04", periods=101)
RNG = np.random.default_rng(0)
CLOSES = pd.Series(100 * np.exp(RNG.normal(0, 0.01, 101).cumsum()), DATES)
RETURNS = np.log(CLOSES).diff().dropna()
PRICES = pd.DataFrame({"High": CLOSES * 1.01, "Low": CLOSES / 1.005, "Close": CLOSES}).rename_axis("Date")
PARKINSON = math.log(1.01 * 1.005) ** 2 / (4 * math.log(2))
INDEX = pd.Series(RNG.uniform(15, 25, 101).round(2), DATES)


def read(name, source, returns=RETURNS, prices=None):
    values, _ = read_measure(name, source, prices or PriceFile.of(returns))
    return in_decimals(aligned(name, values, returns.index), returns, 252)


@pytest.mark.parametrize("seed", range(20))
def test_percent_and_decimals_give_the_same_numbers_at_any_volatility(seed):
    rng = np.random.default_rng(seed)
    yearly, size = math.exp(rng.uniform(math.log(0.01), math.log(2.0))), rng.integers(3, 101)
    returns = pd.Series(rng.normal(0, yearly / math.sqrt(252), size), DATES[:size])
    percent = (130 * yearly * np.exp(rng.normal(0, 0.1, size))).round(2)
    for name, in_percent, unit in (("implied", percent, 100), ("realised", (percent**2 / 252).round(6), 1e4)):
        ours, theirs = (read(name, x, returns) for x in (in_percent, in_percent / unit))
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
        assert np.allclose(read("implied", source, returns), INDEX[returns.index] / 100)
    for source in ("range", prices, PRICES, PRICES.rename(columns={"High": "Hoch", "Low": "Tief"})):
        assert np.allclose(read("realised", source, returns), PARKINSON)


def test_the_range_of_the_chosen_asset_and_of_a_built_in_series(tmp_path):
    pd.concat({"AAA": PRICES**2, "BBB": PRICES}, axis=1).to_csv(path := tmp_path / "two.csv")
    assert np.allclose(read("realised", "range", sej.load_returns(path, column="BBB Close")), PARKINSON)
    crisis = read("realised", "range", sej.load_returns("sp500", start="2008", end="2008"))
    assert crisis["2008-10-10"] == pytest.approx(math.log(936.36 / 839.80) ** 2 / math.log(16), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("implied", INDEX.where(INDEX.index < "2021-05", INDEX / 100), "change its units near 2021-05-03"),
        ("implied", INDEX * 100, "neither in decimals nor in percent"),
        ("implied", INDEX / 1600, "neither in decimals nor in percent"),
        ("realised", (INDEX / 100) ** 2, "variance of one period"),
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
        read("realised", "range", sej.load_returns(path))
