import io

import numpy as np
import pandas as pd
import pytest

from torchsej.data.options.quotes import load_quotes

pytestmark = pytest.mark.filterwarnings("error")

LONG = """date,expiry,type,strike,spot,bid,ask
2021-03-15,2021-05-27,C,90,100,11,12
2021-03-15,2021-05-27,P,90,100,0,1
2021-03-15,2021-05-27,C,110,100,1,2
2021-03-15,2021-05-27,P,110,100,10,11
"""
EXPECTED = pd.DataFrame(
    {
        "date": np.datetime64("2021-03-15", "us"),
        "maturity": 0.2,
        "strike": [90.0, 90, 110, 110],
        "kind": ["call", "put"] * 2,
        "price": np.nan,
        "bid": [11.0, 0, 1, 10],
        "ask": [12.0, 1, 2, 11],
        "spot": 100.0,
        "rate": np.nan,
        "dividend": np.nan,
    }
)
WIDE = "2021-05-27,11,12,90,0,1\n2021-05-27,1,2,110,10,11\n"
LAYOUTS = {
    "long": LONG,
    "other names": LONG.replace("date,expiry,type,strike,spot", "QuoteDate,EXDATE,cp_flag,Strike Price,S0"),
    "European": LONG.replace(",", ";").replace("2021-03-15", "15.03.2021").replace(";90;", ";90,0;"),
    "days": LONG.replace("expiry", "DTE").replace("2021-05-27", "73"),
    "years": LONG.replace("expiry", "maturity").replace("2021-05-27", "0.2"),
    "sides in names": "expiry,call_bid,CallAsk,strike,bid.p,[P_ASK]\n" + WIDE,
    "sides above": ",Calls,,,Puts,\nExpiry,Bid,Ask,Strike,Bid,Ask\n" + WIDE,
    "sides unnamed": "Expiry,Bid,Ask,Strike,Bid,Ask\n" + WIDE,
    "puts first": "Expiry,Bid,Ask,Strike,Bid,Ask\n2021-05-27,0,1,90,11,12\n2021-05-27,10,11,110,1,2\n",
    "exchange": "Index,Last: 100\n\nExpiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask\n"
    "Thu May 27 2021,XC,11,12,90,XP,0,1\nThu May 27 2021,XC,1,2,110,XP,10,11\n",
    "symbols": "contractSymbol,strike,bid,ask\nX210527C00090000,90,11,12\nX210527P00090000,90,0,1\n"
    "X210527C00110000,110,1,2\nX210527P00110000,110,10,11\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layout(write, text):
    quotes = load_quotes(write(text), date="2021-03-15", spot=100)
    pd.testing.assert_frame_equal(quotes.drop(columns=["line", "expiry", "settlement"]), EXPECTED)


def test_lines_are_those_of_the_file_or_frame(write):
    assert list(load_quotes(write("A title\n" + LONG))["line"]) == [3, 4, 5, 6]
    assert list(load_quotes(pd.read_csv(io.StringIO(LONG)))["line"]) == [1, 2, 3, 4]


def test_prices_headed_call_and_put(write):
    quotes = load_quotes(write("years,strike,call,put\n0.5,90,12,\n0.5,110,2,11\n"))
    assert list(zip(quotes["kind"], quotes["price"], strict=True)) == [("call", 12), ("call", 2), ("put", 11)]


def test_the_expiry_settles_day_and_month_for_the_date(write):
    quotes = load_quotes(write(LONG.replace("2021-03-15", "03/04/2021").replace("2021-05-27", "05/27/2021")))
    assert quotes["date"][0] == pd.Timestamp("2021-03-04")


@pytest.mark.parametrize(
    ("columns", "values", "options"),
    [
        ("rate,div_yield", "0.015,0.02", {}),
        ("rate,div_yield", "1.5%,2%", {}),
        ("Rate (%),Dividend yield %", "1.5,2", {}),
        ("r,q", "1.5,2", {"rate_units": "percent"}),
    ],
)
def test_rates_are_decimal(write, columns, values, options):
    quotes = load_quotes(write(f"days,type,strike,last,{columns}\n30,Put,90,1.5,{values}\n"), **options)
    assert tuple(quotes.loc[0, ["price", "rate", "dividend"]]) == (1.5, 0.015, 0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("strike", "x", "no strikes among"),
        ("expiry", "x", "no expiries"),
        ("date", "x", "no date of the quotes"),
        ("type", "x", "no mark of calls and puts"),
        ("bid,ask", "x,y", "no prices"),
        ("spot", "rate", "line 2.*rate_units"),
        ("P,90", "X,90", "line 3.*call, put"),
        ("C,110", "C,", "line 4.*positive strike"),
        (",10,11", ",ten,11", "line 5.*neither a number"),
    ],
)
def test_faults_are_named(write, old, new, message):
    with pytest.raises(ValueError, match=message):
        load_quotes(write(LONG.replace(old, new)))


def test_a_maturity_that_may_be_in_days_is_a_question(write):
    with pytest.raises(ValueError, match="Rename it 'days' or 'years'"):
        load_quotes(write(LONG.replace("expiry", "maturity").replace("2021-05-27", "73")))
