"""Random series written in random dialects are read back exactly."""

import csv
import io
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("ignore")

QUICK = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
DATE_FORMATS = [
    *("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y"),
    *("%Y-%m-%d 00:00:00-05:00", "%d/%m/%Y 17:30", "serial"),
]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]
NAMES = [("Date", "Open", "Close"), ("DATUM", "Erster", "Schlusskurs"), ("date", "Ouverture", "Clôture")]


@st.composite
def files(draw):
    """A file's bytes, and the prices in it."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    first = draw(st.dates(date(1970, 1, 1), date(2020, 1, 1)))
    days = pd.date_range(first, periods=draw(st.integers(25, 40)), freq=pick("B", "D", "7D"))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    decimals, (mark, thousands) = pick(1, 2, 4, 6), pick(*MARKS)
    level = pick(3, 990, 45_000, 2e7) * np.exp(np.cumsum(rng.normal(0, 0.02, len(days))))
    prices = pd.Series([float(f"{price:.{decimals}f}") for price in level], days)
    date_format, money, blank = pick(*DATE_FORMATS), pick("{}", "${}", "{} €"), pick("", "null", ".", "n/a")
    missing = draw(st.sets(st.sampled_from(list(days)), max_size=3))

    def row(day, price):
        when = (day - pd.Timestamp("1899-12-30")).days if date_format == "serial" else f"{day:{date_format}}"
        number = money.format(f"{price:,.{decimals}f}".translate({44: thousands, 46: mark}))
        return when, "7", blank if day in missing else number

    body = [row(*item) for item in prices.items()][:: pick(1, -1)]
    order = draw(st.permutations(range(3)))
    table = [[cells[index] for index in order] for cells in (pick(*NAMES), *body)]
    above = pick([], [["Prices of 2 funds"], []], [["Exported", "2021-01-31"], ["By", "me"], []])
    below = pick([], [[], ["Source: a vendor, 2021"]])
    text = io.StringIO()
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=pick(*",;\t|"), quoting=quoting, lineterminator=pick("\n", "\r\n"))
    writer.writerows(above + table + below)
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), prices.drop(list(missing))


@QUICK
@given(files())
def test_round_trip(write, file):
    content, prices = file
    returns = load_returns(write(content))
    assert list(returns.index) == list(prices.index[1:])
    np.testing.assert_array_equal(returns, np.diff(np.log(prices.to_numpy())))


@QUICK
@given(st.lists(st.tuples(st.integers(0, 80), st.integers(0, 12), st.text(',;"\n .-/:09aé%', max_size=4))))
def test_a_damaged_file_gives_finite_returns_or_a_message(write, edits):
    text = "Date,Open,Close\n13/01/2020,1.5,2.5\n14/01/2020,1.5,2.25\n15/01/2020,2,2.75\n"
    for at, length, new in edits[:4]:
        text = text[:at] + new + text[at + length :]
    try:
        assert np.isfinite(load_returns(write(text))).all()
    except ValueError as error:
        assert str(error).endswith(".")  # One of our sentences, not an accident inside a library.
