"""Tables with a row per asset and day."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchsej.data.prices.returns import read_each
from torchsej.data.read_options import ReadOptions
from torchsej.messages import Flag, Message
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2021-03-01", periods=40, name="date")
STEPS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (40, 2)), DAYS, ["AAA", "BBB"])
PRICES = np.exp(STEPS.cumsum()) * [100, 40]
LONG = PRICES.melt(var_name="ticker", value_name="close", ignore_index=False).reset_index()
IN_TURN = LONG.iloc[[*range(20), *range(60, 80)]]


def assert_bbb(returns):
    assert list(returns.index) == list(DAYS[1:])
    np.testing.assert_allclose(returns, STEPS.BBB[1:], atol=1e-12)


@pytest.mark.parametrize("ticker", ["all", ["AAA", "BBB"], ("bbb", "aaa"), ["BBB"]])
def test_several_tickers_give_a_frame_in_the_order_asked(ticker):
    returns = load_returns(LONG.set_index(["date", "ticker"]), ticker=ticker)
    assert list(returns) == (["AAA", "BBB"] if ticker == "all" else [name.upper() for name in ticker])
    assert (returns.index.name, returns.attrs) == ("date", {"periods_per_year": 252})
    assert_bbb(returns.BBB)


def test_each_ticker_keeps_its_own_dates():
    returns = load_returns(LONG.drop(index=5), ticker="all")
    assert np.isnan(returns.AAA.iloc[4]) and returns.AAA.iloc[5] == pytest.approx(STEPS.AAA[5:7].sum())
    assert_bbb(returns.BBB)


def test_all_leaves_out_a_ticker_with_no_return_in_the_range():
    with pytest.warns(UserWarning, match="Left out.*'AAA'"):
        assert list(load_returns(IN_TURN, ticker="all", start="2021-04")) == ["BBB"]
    with pytest.raises(ValueError, match="For 'AAA': No returns lie within"):
        load_returns(IN_TURN, ticker=["AAA", "BBB"], start="2021-04")


def test_tickers_of_different_frequencies_are_pointed_out():
    with pytest.warns(UserWarning, match="52 for 'AAA', 252 for 'BBB'"):
        load_returns(LONG[(LONG.ticker == "BBB") | (LONG.date.dt.day_of_week == 0)], ticker="all")


@pytest.mark.parametrize(
    ("written", "asked"), [("ALL", "ALL"), ("NA", "na"), ("BRK.B", "brk-b"), ("42", "000042"), ("7203", 7203)]
)
def test_spellings_of_a_ticker(write, written, asked):
    assert_bbb(load_returns(write(LONG.to_csv(index=False).replace("BBB", written)), ticker=asked))


def test_tickers_that_differ_by_case_on_the_same_dates_are_two_assets():
    path = Path(__file__).parents[1] / "desk" / "21-case.csv"
    returns = load_returns(path, ticker="all")
    assert returns.iloc[0].to_dict() == pytest.approx({"ABpC": np.log(25.5 / 25), "ABPC": np.log(693 / 700)})
    assert load_returns(path, ticker="ABpC").item() == returns.ABpC.item()
    with pytest.raises(ValueError, match="stands for 2 assets"):
        load_returns(path, ticker="abpc")


def test_a_change_of_case_from_one_date_to_another_is_one_asset():
    assert_bbb(load_returns(LONG.assign(ticker=LONG.ticker.mask(LONG.index > 60, "bbb")), ticker="BBB"))


def test_each_asset_has_its_reading_or_its_own_error():
    spoilt = LONG.assign(close=LONG.close.astype(object).mask(LONG.index == 5, "oops"))
    outcomes, _ = read_each(spoilt, ReadOptions(ticker="all"))
    assert isinstance(outcomes["AAA"], ValueError) and "row 6" in str(outcomes["AAA"])
    np.testing.assert_allclose(outcomes["BBB"].returns, STEPS.BBB[1:], atol=1e-12)


def test_a_caller_can_name_its_own_options_in_an_error():
    with pytest.raises(ValueError, match="--ticker") as caught:
        load_returns(PRICES[["AAA"]], ticker="BBB")
    reworded = Message(caught.value).naming(column=Flag("x_column"), ticker=Flag("x_ticker"))
    assert "--x-column" in reworded and "--x-ticker all" in reworded and "--ticker" not in reworded


def test_a_ticker_written_once_stands_for_the_rows_below():
    assert_bbb(load_returns(LONG.assign(ticker=LONG.ticker.mask(LONG.ticker.duplicated())), ticker="BBB"))


def test_a_permanent_number_outlasts_a_change_of_ticker():
    firms = LONG.assign(permno=np.repeat([1, 2], 40), ticker=["AAA"] * 40 + ["OLD"] * 10 + ["BBB"] * 30)
    for ticker in ("OLD", "BBB", 2):
        assert_bbb(load_returns(firms, ticker=ticker))
    assert_bbb(load_returns(firms[40:]))
    with pytest.raises(ValueError, match=r"stands for 2 assets.*'permno': '1', '2'"):
        load_returns(firms.replace("OLD", "AAA"), ticker="AAA")


def test_bars_of_one_day_are_not_several_assets():
    bars = pd.DataFrame({"date": DAYS.repeat(2), "time": ["10:00", "11:00"] * 40, "session": ["x", "y"] * 40})
    assert len(load_returns(bars.assign(close=100 + np.arange(80)))) == 79


def test_a_false_return_between_pasted_files_is_pointed_out(write):
    unnamed = IN_TURN.rename(columns={"ticker": "what"})
    far = partial(pytest.warns, UserWarning, match="2021-03-29.*far outside the rest")
    with far(), pytest.warns(UserWarning, match="2021-03-29.*'what' changes from 'AAA' to 'BBB'"):
        load_returns(unnamed)
    assert len(load_returns(unnamed, ticker="BBB")) == 19
    pasted = "".join(part[["date", "close"]].to_csv(index=False) for _, part in IN_TURN.groupby("ticker"))
    with far(), pytest.warns(UserWarning, match="interrupt the table, at line 23"):
        load_returns(write(pasted))


def test_a_minus_sign_marks_a_midpoint_only_on_days_without_trades():
    quiet = DAYS.day == 10
    firm = pd.DataFrame({"price": PRICES.BBB * np.where(quiet, -1, 1), "volume": np.where(quiet, 0, 500)})
    with pytest.warns(UserWarning, match="midpoint"):
        assert_bbb(load_returns(firm))
    with pytest.raises(ValueError, match="zero or negative price"):
        load_returns(firm.assign(volume=500))
    with pytest.raises(ValueError, match="looks like returns"):
        load_returns(STEPS.BBB.rename("PRC"))


@pytest.mark.parametrize(
    ("source", "ticker", "message"),
    [
        (LONG, "CCC", "no ticker 'CCC'.*'AAA', 'BBB'"),
        (LONG, [], "at least one"),
        (LONG.assign(ticker=LONG.ticker.mask(LONG.index == 50)), "BBB", "row 51.*names no asset"),
        (PRICES[["AAA"]], "BBB", "no column of tickers.*--column"),
        ("sp500", "BBB", "Leave out --ticker"),
    ],
)
def test_mistakes(source, ticker, message):
    with pytest.raises(ValueError, match=message):
        load_returns(source, ticker=ticker)
