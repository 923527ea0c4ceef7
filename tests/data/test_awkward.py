"""Files laid out like real downloads, with made-up numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.chains import black
from torchsej.data.options.quotes import load_quotes
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parent / "awkward"


def assert_returns(returns, count, total):
    assert len(returns) == count and returns.sum() == pytest.approx(total, abs=1e-6)


def assert_index_chain(quotes):
    assert len(quotes) == 14 and set(quotes.date) == {pd.Timestamp("2021-03-15")}
    assert set(quotes.spot) == {4000} and set(quotes.maturity) == {67 / 365}
    assert sorted(set(quotes.strike)) == list(range(3700, 4301, 100))
    first = quotes[quotes.strike == 3700].set_index("kind")
    assert first.bid.to_dict() == {"call": 340.88, "put": 40.88} and quotes.price.isna().all()


def test_two_tickers_in_turn():
    with pytest.raises(ValueError, match=r"'AAA', 'BBB'.*--ticker"):
        load_returns(FILES / "two_tickers_in_turn.csv")
    assert_returns(load_returns(FILES / "two_tickers_in_turn.csv", ticker="AAA"), 29, np.log(86.15 / 100))


def test_calm_percent_returns():
    path = FILES / "calm_percent_returns.csv"
    with pytest.raises(ValueError, match="--units decimal or --units percent"):
        load_returns(path, kind="log-returns")
    assert_returns(load_returns(path, kind="log-returns", units="percent"), 60, -0.034265)
    assert_returns(load_returns(path, kind="log-returns", units="decimal"), 60, -3.4265)


def test_mixed_unix_times():
    returns = load_returns(FILES / "mixed_unix_times.csv")
    assert_returns(returns, 59, -0.150707)
    assert list(returns.index) == list(pd.date_range("2024-12-03", "2025-01-30"))


@pytest.mark.parametrize("name", ["previous_close.csv", "spread_columns.csv"])
def test_the_close_is_found_among_columns_derived_from_it(name):
    assert_returns(load_returns(FILES / name), 59, -0.150707)


def test_two_firms_long():
    with pytest.warns(UserWarning, match="Negative prices.*midpoint.*lines 69, 70, 95"):
        assert_returns(load_returns(FILES / "two_firms_long.csv", ticker="BBB"), 59, -0.104089)


def test_strikes_in_thousandths():
    with pytest.warns(UserWarning, match="thousandths.*3,700 to 4,300"):
        assert_index_chain(load_quotes(FILES / "strikes_in_thousandths.csv", spot=4000))


def test_premiums_in_coin():
    with pytest.warns(UserWarning, match="multiplied by the spot"):
        quotes = load_quotes(FILES / "premiums_in_coin.csv")
    assert len(quotes) == 14 and set(quotes.maturity) == {67 / 365}
    fair = black(50_000, quotes.strike, 0.8 * (67 / 365) ** 0.5, quotes.kind == "call")
    for premium in ((quotes.bid + quotes.ask) / 2, quotes.price):
        np.testing.assert_allclose(premium, fair, atol=2.6)  # The file rounds to 0.0001 of 50,000.


def test_date_and_spot_in_title():
    assert_index_chain(load_quotes(FILES / "date_and_spot_in_title.csv"))


def test_one_expiry_unnamed():
    path = FILES / "one_expiry_unnamed.csv"
    with pytest.raises(ValueError, match="expiry="):
        load_quotes(path, date="2021-03-15", spot=4000)
    assert_index_chain(load_quotes(path, date="2021-03-15", spot=4000, expiry="2021-05-21"))
