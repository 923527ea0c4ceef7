"""An option chain as a whole: its units, its symbols, its titles and its expiry."""

import numpy as np
import pandas as pd
import pytest

from tests.data.chains import chain
from torchsej.data.options.quotes import load_quotes

pytestmark = pytest.mark.filterwarnings("error")

CHAIN = chain()
CALLS = CHAIN[CHAIN.type == "call"]
BARE = CHAIN[["type", "strike", "bid", "ask"]].to_csv(index=False)


def times(quotes, factor, columns=("bid", "ask")):
    return quotes.assign(**{name: quotes[name] * factor for name in columns})


def assert_chain(quotes, expected=CHAIN):
    assert list(quotes.kind) == list(expected.type) and list(quotes.date) == list(expected.date)
    np.testing.assert_allclose(quotes.maturity, (expected.expiry - expected.date).dt.days / 365)
    np.testing.assert_allclose(quotes[["strike", "bid", "ask"]], expected[["strike", "bid", "ask"]])


@pytest.mark.parametrize("unit", [100, 1000])
@pytest.mark.parametrize("quotes", [CHAIN, CALLS, CHAIN.drop(columns="spot"), chain(spot=2.5)])
def test_the_spot_or_parity_shows_the_unit_of_the_strikes(quotes, unit):
    with pytest.warns(UserWarning, match=f"divided by {unit:,}"):
        assert_chain(load_quotes(times(quotes, unit, ["strike"])), quotes)


@pytest.mark.parametrize("quotes", [CHAIN, CALLS, chain(1000, moneyness=(0.99, 1, 1.01)), chain(25)])
def test_premiums_as_shares_of_the_underlying(quotes):
    with pytest.warns(UserWarning, match="multiplied by the spot"):
        assert_chain(load_quotes(times(quotes, 1 / quotes.spot)), quotes)


def test_far_from_the_money_only_a_crypto_symbol_shows_shares():
    wing = CALLS[CALLS.strike > 4000]
    shares = times(wing, 1 / 4000)
    with pytest.warns(UserWarning, match="Every premium is below 1"):
        assert_chain(load_quotes(shares), shares)
    with pytest.warns(UserWarning, match="multiplied by the spot"):
        assert_chain(load_quotes(shares.assign(name=["ETH-21MAY21-4400-C", "ETH-21MAY21-4800-C"])), wing)


@pytest.mark.parametrize(
    "quotes",
    [
        chain(spot=0.6, volatility=0.08),
        chain(days=1, moneyness=(0.9, 1, 1.1)),
        chain(volatility=2, days=900, moneyness=(0.1, 1, 4, 6, 9)),
        CHAIN.assign(bid=CHAIN.bid.mask(CHAIN.index == 0, 1.0), ask=CHAIN.ask.mask(CHAIN.index == 0, 2.0)),
    ],
)
def test_sound_chains_and_a_single_bad_quote_pass_unchanged(quotes):
    assert_chain(load_quotes(quotes), quotes)


@pytest.mark.parametrize(
    ("quotes", "options", "message"),
    [
        (CHAIN.assign(spot=400), {}, "far from the spot, 400"),
        (CHAIN.assign(spot=40), {}, "far from the spot, 40"),
        (times(CHAIN, 1 / 4000, ["strike"]), {}, "far from the spot"),
        (times(CHAIN, 100), {}, "parity.*rises by 100"),
        (times(CALLS, 100), {}, "far outside the no-arbitrage bounds: rows 1, 2"),
        (CALLS.assign(spot=8000), {}, "5 of 5 premiums are far outside"),
        (CHAIN.assign(type=["put", "call"] * 5), {}, "swapped"),
        (times(CHAIN, 1 / 4000).drop(columns="spot"), {}, "shares of the underlying.*spot="),
        (CHAIN, {"spot": -1}, "spot must be a positive number"),
        (CHAIN, {"expiry": "2021-05-20"}, "No quote expires on 2021-05-20.*'2021-05-21'"),
        (CHAIN, {"expiry": "2021-05"}, "not one day"),
        (CHAIN.drop(columns="expiry"), {"expiry": "2020-05-21"}, "lies before the date"),
        (
            pd.concat([CHAIN, chain(days=9)]).drop(columns="expiry"),
            {"expiry": "2021-05-21"},
            "several expiries",
        ),
    ],
)
def test_a_chain_that_cannot_be_right_is_refused(quotes, options, message):
    with pytest.raises(ValueError, match=message):
        load_quotes(quotes, **options)


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (CHAIN.assign(spot=3000), "The spot is 3,000.*forward at 4,000"),
        (pd.concat([CHAIN.assign(ticker="AAA"), chain(days=9).assign(ticker="BBB")]), "'AAA', 'BBB'"),
        (pd.concat([CALLS, times(CALLS[:1], 100)]), "1 of 6 premiums are far outside"),
    ],
)
def test_doubts_are_said(quotes, message):
    with pytest.warns(UserWarning, match=message):
        load_quotes(quotes)


def test_an_expiry_picks_its_quotes_from_several():
    assert_chain(load_quotes(pd.concat([chain(days=9), CHAIN]), expiry="2021-05-21"))


@pytest.mark.parametrize(
    "form",
    [
        "SPXW  210521{kind}0{strike}000",
        "O:SPX210521{kind}0{strike}000",
        ".SPX210521{kind}{strike}",
        "eth-21may21-{strike}-{kind}",
        "ETH-USD-210521-{strike}-{kind}",
        "ETH_USDC-21MAY21-{strike}d0-{kind}",
        "ETH-21MAY21-{strike}-{kind}-USDT",
    ],
)
def test_symbols_give_the_terms(form):
    symbols = [form.format(kind=row.type[0].upper(), strike=int(row.strike)) for row in CHAIN.itertuples()]
    assert_chain(load_quotes(CHAIN[["date", "bid", "ask"]].assign(what=symbols)))


def test_an_expiry_may_be_a_unix_time():
    assert_chain(load_quotes(CHAIN.assign(expiry=1621584000000)))


@pytest.mark.parametrize(
    "title",
    [
        "Date: March 15, 2021,Expiry: May 21, 2021\nXYZ 500,Last: 4,000.00,Change: 12.40\n",
        "Spot,4000\nExpiry,20210521\nDate,20210315\n",
        "Quote date,2021-03-15\nSpot,4000\nExpiration,20210521\n\n",
        '"Underlying Index: NIFTY 4,000.00 As on Mar 15, 2021 15:30:00 IST"\nExpiry Date 21MAY2021\n',
        "Exported 2021-04-01\nas of 15.03.2021,spot=4000,expires 21.05.2021,size 100\n",
    ],
)
def test_titles_give_date_expiry_and_spot(write, title):
    quotes = load_quotes(write(title + BARE))
    assert_chain(quotes)
    assert set(quotes.spot) == {4000}


def test_a_doubtful_date_in_a_title(write):
    options = {"expiry": "2021-05-21"}
    with pytest.warns(UserWarning, match="dated 2021-03-15, from line 1"):
        assert_chain(load_quotes(write("Mar 15 2021 @ 16:15 ET\n" + BARE), **options))
    with pytest.warns(UserWarning, match="taken as 2021-03-15, but the file says '2021-03-12'"):
        assert_chain(load_quotes(write("Date: 2021-03-12\n" + BARE), date="2021-03-15", **options))
    for title, message in [
        ("Exported 2021-04-01\n", "no date of the quotes"),
        ("Date: 2021-03-12\nDate: 2021-03-15\n", "several dates"),
        ("Date: 03/04/2021\n", "ambiguous"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_quotes(write(title + BARE), **options)
        assert_chain(load_quotes(write(title + BARE), date="2021-03-15", **options))


def test_headings_that_do_not_stand_over_their_columns_and_blanks_at_both_ends(write):
    calls, puts = CALLS.itertuples(), CHAIN[1::2].itertuples()
    rows = [
        f"{interest},{call.bid},{call.ask},{call.strike},{put.bid},{put.ask}\n"
        for interest, call, put in zip("-555-", calls, puts, strict=True)
    ]
    path = write("CALLS,,PUTS\nOI,BID,ASK,STRIKE,BID,ASK\n" + "".join(rows))
    assert_chain(load_quotes(path, date="2021-03-15", expiry="2021-05-21"))
