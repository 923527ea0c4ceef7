"""Built-in series, date ranges, returns as input, and warnings about the series."""

from dataclasses import asdict
from datetime import date

import numpy as np
import pandas as pd
import pytest

from torchsej.data.prices import builtin
from torchsej.data.prices.returns import read_returns
from torchsej.data.read_options import ReadOptions
from torchsej.messages import DataNote
from torchsej.observations.loading import load_returns

pytestmark = pytest.mark.filterwarnings("error")

LOG = pd.Series(np.random.default_rng(0).normal(0, 0.01, 100), pd.bdate_range("2021-01-04", periods=100))
PRICES = 50 * np.exp(LOG.cumsum())


def test_the_sample_of_fulop_li_and_yu():
    returns = load_returns("sp500", **asdict(ReadOptions(start="1980-01-03", end="2012-12-31")))
    assert (len(returns), returns.index.name, returns.attrs) == (8324, "date", {"periods_per_year": 252})
    assert returns["1987-10-19"] == pytest.approx(-0.229, abs=5e-4)


def test_sp500_continues_across_its_two_sources():
    returns = load_returns("sp500", start="2015-12-31", end="2016-01-04")
    np.testing.assert_allclose(returns, np.diff(np.log([2063.36, 2043.94, 2012.66])), atol=1e-6)


@pytest.mark.parametrize(("name", "first"), [("nasdaq", 1999), ("vix", 2014), ("WTI", 1986)])
def test_other_built_in_series(name, first):
    returns = load_returns(name)
    assert returns.index[0].year == first
    assert np.isfinite(returns).all()


@pytest.mark.parametrize("name", builtin.NAMES)
def test_a_longer_file_in_a_package_leaves_a_built_in_series_as_it_is(name, monkeypatch):
    before, read = load_returns(name), builtin._read

    def lengthened(*part):
        prices = read(*part)
        return {"2016-01-02": 1.0} | prices if part[0] == "great_tables" else prices | {"2025-12-31": 1.0}

    monkeypatch.setattr(builtin, "_read", lengthened)
    pd.testing.assert_series_equal(load_returns(name), before)


@pytest.mark.parametrize(
    ("start", "end"),
    [("2021-02", "2021-02"), (date(2021, 2, 1), pd.Timestamp("2021-02-26")), (20210201, "2021/2/28")],
)
def test_the_range_is_inclusive_and_uses_the_price_before_it(start, end):
    returns = load_returns(PRICES, start=start, end=end)
    np.testing.assert_allclose(returns, LOG["2021-02"], atol=1e-12)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("sp501", {}, "no file or built-in series 'sp501'.*sp500"),
        (None, {}, "No data were given"),
        ([1, 2], {}, "Cannot read a list"),
        ("vix", {"column": "open"}, "Leave out --column"),
        (PRICES, {"start": 2030}, "they run from 2021-01-05 to 2021-05-21"),
        (PRICES, {"start": "2021-03", "end": "2021-02"}, "lies after"),
        (PRICES, {"end": "01/02/2021"}, "--end '01/02/2021' is not a date"),
        (PRICES, {"column": "x"}, "no column 'x'.*'value'"),
        (PRICES, {"colum": "x"}, "Unknown option 'colum'"),
        (PRICES, {"kind": "returns"}, "kind must be one of"),
        (PRICES, {"units": "percent"}, "applies to returns"),
        (PRICES, {"periods_per_year": 0}, "positive number"),
        (PRICES.reset_index(drop=True), {}, "no dates"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(ValueError, match=message):
        load_returns(source, **options)


@pytest.mark.parametrize(("kind", "values"), [("log-returns", LOG), ("simple-returns", np.expm1(LOG))])
@pytest.mark.parametrize(("units", "scale"), [("decimal", 1), ("percent", 100)])
def test_returns_as_input(kind, values, units, scale):
    np.testing.assert_allclose(load_returns(values * scale, kind=kind, units=units), LOG, atol=1e-15)


@pytest.mark.parametrize(
    ("values", "kind", "units", "message"),
    [
        (LOG, "prices", "decimal", "looks like returns"),
        (100 * LOG, "prices", "decimal", "looks like returns"),
        (PRICES, "log-returns", "decimal", "looks like prices"),
        (PRICES, "simple-returns", "percent", "looks like prices"),
        (np.exp(LOG), "simple-returns", "decimal", "gross returns"),
        (100 * LOG, "log-returns", "decimal", "Pass --units percent"),
        (LOG.map("{:.2%}".format), "log-returns", "decimal", "percent signs"),
        (LOG, "log-returns", "percent", "look like decimals"),
        (LOG.rename("log return"), "simple-returns", "decimal", "Pass --kind log-returns"),
        (LOG.mask(np.arange(100) == 4, -1.2), "simple-returns", "decimal", "row 5.*loss of 100%"),
    ],
)
def test_another_kind_than_declared_is_refused(values, kind, units, message):
    with pytest.raises(ValueError, match=message):
        load_returns(values, kind=kind, units=units)


@pytest.mark.parametrize("size", [5, 100])
@pytest.mark.parametrize("sd", [0.15, 0.2])
def test_returns_that_suit_either_unit_are_a_question(sd, size):
    values = pd.Series(sd * np.resize([0.6, -1.1, 0.9, -0.7, 1.3], size), LOG.index[:size])
    with pytest.raises(ValueError, match="--units percent"):
        load_returns(values, kind="log-returns")


@pytest.mark.parametrize("values", [5 * LOG, LOG[:3].mask(LOG.index[:3] == LOG.index[1], -0.229)])
def test_a_coin_or_a_crash_needs_no_units(values):
    np.testing.assert_array_equal(load_returns(values, kind="log-returns"), values)


def test_a_header_with_a_percent_sign_counts():
    peg = LOG.rename("Return (%)")
    with pytest.warns(UserWarning, match="was read as decimals"):
        load_returns(peg, kind="log-returns")
    with pytest.warns(UserWarning, match="yearly volatility is only"):
        np.testing.assert_allclose(load_returns(peg, kind="log-returns", units="percent"), LOG / 100)


def test_a_missing_value_code_is_not_a_crash():
    with pytest.warns(UserWarning, match="Skipped 1 row"):
        returns = load_returns(
            (100 * LOG).mask(np.arange(100) == 4, -99.99), kind="log-returns", units="percent"
        )
    assert len(returns) == 99


def changed(positions, factor):
    prices = PRICES.copy()
    prices.iloc[positions] *= factor
    return prices


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (changed(slice(50, None), 1 / 2).rename("Adj Close"), "2021-03-15.*2-for-1 split"),
        (changed(slice(50, None), 0.58), "2021-03-15.*far outside the rest"),
        (changed(99, 250), "mistyped price"),
        (PRICES.drop(PRICES.index[20:40]), "gap of 31 days from 2021-01-29"),
        (
            PRICES.mask(PRICES.index.month == 2).ffill(),
            "20 returns in a row are exactly zero, from 2021-02-01",
        ),
        (PRICES.mask(np.arange(100) % 3 == 1).ffill(), "of the returns are exactly zero"),
        (np.exp(LOG), "gross returns"),
    ],
)
def test_what_looks_wrong_is_said(prices, message):
    with pytest.warns(UserWarning, match=message) as caught:
        returns = load_returns(prices)
    assert returns.attrs["warnings"] == [str(warning.message) for warning in caught]


def test_a_history_far_short_of_the_range_is_pointed_out():
    with pytest.warns(UserWarning, match="begin on 2021-01-04, well after --start 2019"):
        load_returns(PRICES, start=2019)


def test_only_warnings_about_the_returns_are_data_notes():
    _, found = read_returns(PRICES.drop(PRICES.index[20:40]), ReadOptions(start="2019", end="2030"))
    assert [(isinstance(text, DataNote), text[:14]) for text in found] == [
        (True, "There is a gap"),
        (False, "The data begin"),
        (False, "The data stop "),
    ]
