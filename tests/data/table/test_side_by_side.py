"""Sheets in which each asset has its own column of dates."""

from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

DESK = Path(__file__).parents[1] / "desk"
DAYS = pd.bdate_range("2023-06-01", periods=50)
LEVELS = (100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (50, 2)).cumsum(0))).round(2)
# The first asset lacks a day and ends early, and the second is listed later.
PRICES = [pd.Series(LEVELS[:, 0], DAYS).drop(DAYS[9])[:35], pd.Series(LEVELS[:, 1], DAYS)[4:]]


def sheet(header, spacer=False, blank="", serial=False):
    def cells(prices):
        days = (
            (prices.index - pd.Timestamp("1899-12-30")).days if serial else prices.index.strftime("%m/%d/%Y")
        )
        return [f"{day},{price}" for day, price in zip(days, prices, strict=True)]

    rows = zip_longest(*map(cells, PRICES), fillvalue=f"{blank},{blank}")
    return header + "\n" + "".join((",," if spacer else ",").join(row) + "\n" for row in rows)


BLOOMBERG = "AAA US Equity,,,BBB LN Equity,\nDates,PX_LAST,,Dates,PX_LAST"
SHEETS = {
    "plain": sheet("Date,AAA,Date,BBB"),
    "saved by pandas": sheet("Date,AAA,Unnamed: 2,Date.1,BBB", spacer=True),
    "named dates": sheet("AAA Date,AAA Close,BBB Date,BBB Close", blank="#N/A N/A"),
    "ticker above the dates": sheet(BLOOMBERG, spacer=True, blank="#N/A"),
    "ticker above the prices": sheet(",AAA,,BBB\nDate,PX_LAST,Date,PX_LAST"),
    "dates last": "".join(
        "{1},{0},{3},{2}\n".format(*line.split(",")) for line in sheet("Date,AAA,Date,BBB").splitlines()
    ),
    "tickers alone": sheet("AAA,,,BBB,", spacer=True),
    "serial numbers": sheet(BLOOMBERG, spacer=True, serial=True),
    "terminal export": sheet(
        "Security,AAA US Equity,,Security,BBB LN Equity\nStart Date,06/01/2023,,Start Date,06/07/2023\n"
        "Currency,USD,,Currency,GBp\n,,,,\nDate,PX_LAST,,Date,PX_LAST",
        spacer=True,
    ),
}


def assert_returns(returns, prices):
    assert returns.dropna().to_dict() == np.log(prices).diff().dropna().to_dict()


@pytest.mark.parametrize("text", SHEETS.values(), ids=SHEETS)
def test_each_asset_has_its_own_dates(write, text):
    returns = load_returns(write(text), ticker="all")
    assert [name[:3] for name in returns] == ["AAA", "BBB"]
    for name, prices in zip(returns, PRICES, strict=True):
        assert_returns(returns[name], prices)
    assert_returns(load_returns(write(text), ticker="BBB"), PRICES[1])
    with pytest.raises(ValueError, match=r"2 assets: 'AAA.*--ticker"):
        load_returns(write(text))


@pytest.mark.parametrize(
    "options", [{"ticker": "BBB"}, {"column": "BBB"}, {"column": "4", "date_column": "1"}]
)
def test_the_desks_sheet(options):
    returns = load_returns(DESK / "08-date-per-asset.csv", **options)
    np.testing.assert_allclose(returns["2023-07-04":"2023-07-05"], [0.0953, -0.0183], atol=5e-5)


def test_a_security_without_data_is_left_out(write):
    text = sheet("Date,AAA,Date,BBB").replace("\n", ",,\n")
    text = text.replace(",,\n", ",Date,CCC\n", 1).replace(",,\n", ",#N/A Invalid Security,\n", 1)
    with pytest.warns(UserWarning, match="Left out.*'CCC'"):
        assert list(load_returns(write(text), ticker="all")) == ["AAA", "BBB"]


def test_a_second_date_of_one_asset_is_no_other_asset():
    table = pd.DataFrame({"Date": DAYS, "Close": LEVELS[:, 0], "Expiry Date": DAYS[-1], "Strike": 95.0})
    assert_returns(load_returns(table, ticker="all").squeeze(), pd.Series(LEVELS[:, 0], DAYS))


def test_a_time_for_the_open_and_one_for_the_close_are_of_one_asset():
    table = pd.DataFrame({"Open Time": DAYS, "Open": LEVELS[:, 1], "Close Time": DAYS, "Close": LEVELS[:, 0]})
    assert_returns(load_returns(table), pd.Series(LEVELS[:, 0], DAYS))


def test_unix_times_are_found_under_any_name():
    returns = load_returns(DESK / "16-nanosecond-dates.csv")
    assert list(returns.index.astype(str)) == ["2023-07-11", "2023-07-12"]
    np.testing.assert_allclose(returns, [0.009950, -0.020001], atol=5e-7)
