"""Share splits are applied once, or stop the read, and real crashes load."""

import json
from dataclasses import asdict
from datetime import date

import numpy as np
import pandas as pd
import pytest
import yaml
from jsonargparse import ArgumentParser

from torchsej.cli.arguments.data import add_data_arguments, read_options
from torchsej.data.prices.builtin import NAMES, builtin_prices
from torchsej.data.prices.returns import read_returns
from torchsej.data.read_options import ReadOptions
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2020-06-01", periods=120, name="date")
DAY = "2020-08-31"
AFTER, ON = DAYS >= DAY, DAYS == DAY
STEPS = pd.Series(np.random.default_rng(0).normal(0, 0.02, 120), DAYS).mask(ON, 0.034)
TRUE = (100 * np.exp(STEPS.cumsum())).rename("close")


def raw(ratio):
    return TRUE * np.where(AFTER, 1, ratio)


def returns_of(prices):
    """Whatever the warnings."""
    return read_returns(prices, ReadOptions())[0].popitem()[1].returns


def assert_true(returns):
    np.testing.assert_allclose(returns, STEPS[1:], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("ratio", "written"),
    [(1.5, "3:2"), (2, "2"), (4, "4"), (7, "7"), (20, "20"), (0.5, "1:2"), (0.1, "1:10")],
)
def test_an_undeclared_split_stops_the_read_and_the_advice_mends_it(ratio, written):
    with pytest.raises(ValueError, match=f"--splits {DAY}={written} "):
        load_returns(raw(ratio))
    assert_true(load_returns(raw(ratio), splits=f"{DAY}={written}"))


@pytest.mark.parametrize("rows", [slice(-2, None), slice(-3, None), slice(None)])
@pytest.mark.parametrize("last", [DAY, "2020-09-01"])
@pytest.mark.parametrize("ratio", [1.5, 4, 0.1])
def test_a_split_among_the_new_rows_of_an_update_is_stopped(ratio, last, rows):
    prices = raw(ratio)[:last]
    with pytest.raises(ValueError, match="--splits"):
        load_returns(pd.concat([prices[:"2020-08-28"][-1:], prices[rows]]).drop_duplicates().sort_index())


@pytest.mark.parametrize(
    "splits",
    [
        {DAY: 1.5},
        {date(2020, 8, 31): "3-for-2"},
        {"2020-08-29": "3/2", "1999-01-04": 2},  # a Saturday, and a day before the data
        pd.Series([1.5], pd.DatetimeIndex([DAY], tz="America/New_York")),
        [f"{DAY}=3:2"],
        {"XYZ": {DAY: 1.5}},
    ],
)
def test_ways_to_declare_a_split(splits):
    assert_true(load_returns(raw(1.5), splits=splits))


@pytest.mark.parametrize(
    "splits", ["4", DAY, f"{DAY}=0", f"{DAY}=-2", f"{DAY}=1:0", "2020-02-30=2", {DAY: np.nan}]
)
def test_what_is_no_split_is_refused(splits):
    with pytest.raises(ValueError, match=r"--splits .* is not a split"):
        load_returns(TRUE, splits=splits)


@pytest.mark.parametrize("ratio", [2, 10, 0.25])
def test_a_wrong_ratio_is_refused(ratio):
    with pytest.raises(ValueError, match="Correct its ratio"):
        load_returns(raw(4), splits={DAY: ratio})


@pytest.mark.parametrize("splits", ["none", f"{DAY}=none", {DAY: 1}])
def test_a_move_may_be_declared_real(splits):
    assert load_returns(raw(2), splits=splits)[DAY] == pytest.approx(0.034 - np.log(2))


def test_a_declared_split_is_not_applied_twice():
    with pytest.warns(UserWarning, match="adjusted already"):
        assert_true(load_returns(TRUE, splits={DAY: 4}))


COLUMNS = {
    "Stock Splits": lambda q: np.where(ON, q, 0),
    "splitFactor": lambda q: np.where(ON, q, 1),
    "8. split coefficient": lambda q: np.where(ON, q, 1),
    "Split Ratio": lambda q: np.where(ON, f"{10 * q:g}:10", ""),
    "split": lambda q: np.where(ON, 1 / q, 1),
    "FACPR": lambda q: np.where(ON, q - 1, np.nan),
    "CFACPR": lambda q: np.where(AFTER, 2, 2 * q),
    "DlyCumFacPr": lambda q: np.where(AFTER, 1, q),
    "ajexdi": lambda q: np.where(AFTER, 1, q),
}


@pytest.mark.parametrize("ratio", [1.5, 0.1])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_splits_is_applied_once(name, ratio):
    table = pd.DataFrame({"close": raw(ratio), name: COLUMNS[name](ratio)})
    assert_true(load_returns(table[::-1]))
    assert_true(load_returns(table, splits={DAY: ratio}))
    assert_true(load_returns(table.assign(close=TRUE)))
    assert_true(load_returns(table.assign(adjClose=TRUE)))


def test_the_names_decide_for_a_split_too_small_to_see():
    assert_true(load_returns(pd.DataFrame({"close": raw(1.02), "splitFactor": np.where(ON, 1.02, 1)})))
    assert_true(load_returns(pd.DataFrame({"adjClose": TRUE, "splitFactor": np.where(ON, 1.02, 1)})))
    assert_true(load_returns(pd.DataFrame({"Close": TRUE, "Stock Splits": np.where(ON, 1.02, 0)})))


def test_a_column_that_splits_the_rows_is_none_of_share_splits():
    assert_true(load_returns(pd.DataFrame({"close": TRUE, "split": np.where(AFTER, "test", "train")})))


def test_a_split_listed_on_a_row_without_a_price():
    with pytest.warns(UserWarning, match="Skipped 1 row"):
        returns = load_returns(pd.DataFrame({"close": raw(4).mask(ON), "split": np.where(ON, 4, 1)}))
    assert returns.sum() == pytest.approx(STEPS[1:].sum())


@pytest.mark.parametrize("long", [False, True])
def test_splits_of_several_assets(long):
    table = pd.DataFrame({"AAA": raw(4), "BBB": raw(1.02), "CCC": TRUE})
    table = table.melt(var_name="ticker", value_name="close", ignore_index=False) if long else table
    with pytest.raises(ValueError, match=f"For 'AAA'.*--splits AAA:{DAY}=4 "):
        load_returns(table, ticker="all")
    with pytest.raises(ValueError, match="Put its ticker before the date"):
        load_returns(table, ticker="all", splits={DAY: 1.02})
    for splits in ({"AAA": {DAY: 4}, "bbb": {DAY: 1.02}}, f"{DAY}=4,BBB:{DAY}=1.02"):
        for _, returns in load_returns(table, ticker="all", splits=splits).items():
            assert_true(returns)


def test_each_asset_takes_its_own_column_of_splits():
    prices = pd.DataFrame({"AAA": raw(4), "BBB": raw(2)})
    splits = pd.DataFrame({"AAA": np.where(ON, 4, 0), "BBB": np.where(ON, 2, 0)}, DAYS)
    table = pd.concat({"Close": prices, "Stock Splits": splits}, axis=1)
    assert_true(load_returns(table, ticker="BBB"))
    assert_true(load_returns(table, column="Close BBB"))


@pytest.mark.parametrize("name", NAMES)
def test_real_crashes_load(name):
    """Among them are October 1987, oil in January 1991 and the VIX in February 2018."""
    dates, prices = builtin_prices(name)
    daily = pd.Series(prices, dates)
    for series in (daily, daily.resample("W").last(), daily.resample("ME").last(), daily[:"2018-02-05"]):
        np.testing.assert_array_equal(returns_of(series), np.diff(np.log(series.dropna())))


@pytest.mark.parametrize(
    ("freq", "sd", "crash"), [("D", 0.04, -0.44), ("ME", 0.09, -0.41), ("B", 0.01, -0.23)]
)
def test_a_crash_of_a_coin_of_a_month_or_of_no_usual_ratio_loads(freq, sd, crash):
    steps = np.where(ON, crash, STEPS * sd / 0.02)
    prices = pd.Series(100 * np.exp(steps.cumsum()), pd.date_range("2010", periods=120, freq=freq))
    assert returns_of(prices).min() == pytest.approx(crash)


def test_splits_are_stored_as_plain_text():
    options = ReadOptions(
        splits={"NYSE:X": {pd.Timestamp(DAY): "1:3"}, "2021-01-04": np.float64(2), "Y": "none"}
    )
    for stored in (json.loads(json.dumps(asdict(options))), yaml.safe_load(yaml.safe_dump(asdict(options)))):
        assert ReadOptions(**stored) == options
    assert options.splits == f"NYSE:X:{DAY}={1 / 3!r},2021-01-04=2,Y:none"


def test_the_splits_of_an_update_add_to_the_runs():
    run = ReadOptions(column="close", splits="2020-07-01=2")
    assert run.changed({"splits": {DAY: 4}}) == ReadOptions(column="close", splits=f"2020-07-01=2,{DAY}=4")
    assert run.changed({"splits": "2020-07-01=3", "column": "x"}) == ReadOptions(
        column="x", splits="2020-07-01=3"
    )


def test_a_runs_none_does_not_hide_a_later_split():
    run = ReadOptions(splits="none")
    assert len(load_returns(raw(2), **asdict(run.changed({}, pd.Timestamp(DAY))))) == 119
    with pytest.raises(ValueError, match="--splits"):
        load_returns(raw(2), **asdict(run.changed({}, pd.Timestamp("2020-08-28"))))


def test_the_flag_may_be_repeated_and_a_configuration_may_give_a_mapping():
    add_data_arguments(parser := ArgumentParser())
    arguments = parser.parse_args(["x.csv", "--splits", "2020-07-01=3:2", "--splits", f"{DAY}=4"])
    assert read_options(arguments).splits == f"2020-07-01=1.5,{DAY}=4"
    assert read_options(parser.parse_string(f"splits:\n  {DAY}: 4")).splits == f"{DAY}=4"
    assert read_options(parser.parse_args(["x.csv", "--splits", "none"])).splits == "none"
