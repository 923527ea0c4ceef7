"""Option quotes as one tidy frame, from a file with a row per quote or with calls and puts side by side."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.options.chain_checks import PREMIUMS, checked_chain
from torchsej.data.options.quote_columns import SIDES, amounts, find_columns, lacking, only_column, side
from torchsej.data.options.quote_terms import (
    check_one_underlying,
    dates_and_maturities,
    parse_day,
    read_kinds,
    read_settlements,
    read_strikes,
    years_until,
)
from torchsej.data.options.symbols import parse_symbol
from torchsej.data.options.titles import given_day, title_spot
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Table, is_blank, list_lines, list_names
from torchsej.data.table.names import words
from torchsej.data.table.numbers import read_numbers
from torchsej.data.table.sources import Source, read_whole_table
from torchsej.messages import InputError, Message, Option

COLUMNS = ["date", "maturity", "strike", "kind", "price", "bid", "ask", "spot", "rate", "dividend", "line"]
COLUMNS += ["expiry", "settlement"]
_READ_OPTIONS = ("date_order", "decimal_mark", "separator", "encoding", "sheet")
_RATE_UNITS = Message(Option("rate_units", "percent"), " or ", Option("rate_units", "decimal"), ".")
_DATE, _EXPIRY = Option("date", ...), Option("expiry", ...)


def load_quotes(
    source: Source,
    *,
    date: Any = None,
    expiry: Any = None,
    spot: float | None = None,
    rate_units: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Every quote of a file or DataFrame, usable or not, in the order of its lines.

    The columns are date, maturity (calendar days / 365), strike, kind ("call" or "put"), price, bid, ask,
    spot, rate, dividend (yearly decimals, taken to be continuously compounded), line, expiry, and settlement
    ("open" or "close", as a symbol, a root such as SPX or SPXW, or a column of AM and PM says). What the file
    lacks is NaN: a chain of bids and asks has no price. `date`, `expiry` and `spot` stand in for missing
    columns; if the file has expiries, `expiry` keeps the quotes of that one. Strikes in thousandths and
    premiums given as shares of the underlying are converted, with a warning. `rate_units` is "decimal" or
    "percent". `options` are date_order, decimal_mark, separator, encoding and sheet, as in `ReadOptions`.

    The terms may come from a symbol, such as SPX210521C03700000 or BTC-21MAY21-35000-C, and the date, expiry
    and spot from the lines above the table, though an argument overrules those. Rates are divided by 100 if
    they are marked as percent, and an unmarked one above 0.25 is refused. A chain is refused if its strikes
    lie far from the spot, or if most of it breaks put-call parity or the no-arbitrage bounds. Parity needs a
    call and a put at three strikes.
    """
    chosen = read_options(options)
    if rate_units not in (None, "decimal", "percent"):
        raise InputError(Option("rate_units"), f" must be decimal or percent, not {rate_units!r}.")
    if spot is not None and not (isinstance(spot, Real) and 0 < spot < math.inf):
        raise InputError(Option("spot"), f" must be a positive number, not {spot!r}.")
    date, expiry = parse_day(date, "date"), parse_day(expiry, "expiry")
    table = read_whole_table(source, chosen)
    mark = chosen.decimal_mark
    strikes = read_strikes(table, mark)
    dates, maturities, dated = dates_and_maturities(table, chosen, date)
    shared = pd.DataFrame({"date": dates.astype("M8[us]"), "strike": strikes, "line": list(table.lines)})
    shared["spot"] = _spots(table, mark, spot)
    for field in ("rate", "dividend"):
        shared[field] = _rates(table, only_column(table, field), mark, rate_units)
    if maturities is None:
        expiry = given_day(table, "expiry", expiry, chosen.date_order)
        quotes = _of_one_expiry(table, _with_prices(table, shared, mark), expiry)
    else:
        quotes = _with_prices(table, shared.assign(maturity=maturities), mark)
        quotes = quotes if expiry is None else _expiring_on(table, quotes, expiry)
    days = pd.to_timedelta((365 * quotes.maturity).round(), "D") if dated or maturities is None else pd.NaT
    quotes["expiry"] = (quotes.date + days).astype("M8[us]")
    quotes["settlement"] = read_settlements(table, quotes)
    # Beside a bid and an ask, a last price of zero means that the option has not traded.
    quotes["price"] = quotes.price.mask((quotes.price == 0) & quotes.ask.notna())
    check_one_underlying(table)
    crypto = any(symbol.crypto for symbol in map(parse_symbol, table.rows[0]) if symbol)
    quotes = checked_chain(table, quotes, crypto=crypto)
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return quotes.sort_values("line", kind="stable", ignore_index=True)[COLUMNS]


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    """Those that apply to a table of options."""
    if unknown := sorted(set(options) - set(_READ_OPTIONS)):
        raise ValueError(f"Unknown option {unknown[0]!r}. Choose from: {', '.join(_READ_OPTIONS)}.")
    return ReadOptions(**options)


def _spots(table: Table, mark: str | None, given: float | None) -> np.ndarray:
    """From the column; where that is blank or zero, from the argument or else the titles."""
    spots = amounts(table, only_column(table, "spot"), mark)
    return (
        spots if (spots > 0).all() else np.where(spots > 0, spots, given or title_spot(table, mark) or np.nan)
    )


def _of_one_expiry(table: Table, quotes: pd.DataFrame, expiry: np.datetime64 | None) -> pd.DataFrame:
    """Give one expiry to quotes that name none."""
    if expiry is None:
        cure = " if the quotes share one, or add a column 'expiry', 'days' or 'years'."
        raise lacking(table, "expiries", "Pass ", _EXPIRY, cure)
    maturities = years_until(table, quotes.date.to_numpy().astype("M8[D]"), expiry)
    if (maturities < 0).any():
        fault = f"The expiry, {expiry}, lies before the date of the quotes, {quotes.date.max():%Y-%m-%d}."
        raise InputError(fault, " Check ", _DATE, " and ", _EXPIRY, ".")
    again = quotes.drop_duplicates(["date", "strike", "kind", *PREMIUMS])
    again = again[again.duplicated(["date", "strike", "kind"])]
    if len(again):
        raise ValueError(
            f"Strikes come a second time in {list_lines(table.origin, sorted(set(again.line)))}, so the "
            "quotes seem to have several expiries. Add a column 'expiry'."
        )
    return quotes.assign(maturity=maturities)


def _expiring_on(table: Table, quotes: pd.DataFrame, expiry: np.datetime64) -> pd.DataFrame:
    dates = quotes.date.to_numpy().astype("M8[D]")
    wanted = np.abs(quotes.maturity.to_numpy() - years_until(table, dates, expiry)) < 0.5 / 365
    if not wanted.any():
        days = np.clip(365 * quotes.maturity.to_numpy(), -1e6, 1e6).round().astype("m8[D]")
        held = list_names([str(day) for day in np.unique(dates + days)])
        raise InputError(f"No quote expires on {expiry}. Pass ", _EXPIRY, f" with one of {held}.")
    return quotes[wanted].copy()


def _rates(table: Table, index: int | None, mark: str | None, units: str | None) -> np.ndarray:
    if index is None:
        return amounts(table, None, mark)
    numbers = read_numbers(table, index, mark)
    headed = units is None and not {"%", "pct", "percent"}.isdisjoint(words(table.label(index)))
    if headed and table.origin.description.startswith("workbook") and not (numbers.values > 0.25).any():
        # A cell formatted as a percentage holds a decimal.
        raise InputError(f"{table.label(index)!r} may hold decimals. Pass ", _RATE_UNITS)
    if numbers.percent or headed or units == "percent":
        return numbers.values / 100
    if units is None and (large := np.abs(numbers.values) > 0.25).any():
        problem = Message("is large for a yearly decimal. Write 1% as 0.01, or pass ", _RATE_UNITS)
        raise table.fault(int(large.argmax()), index, problem)
    return numbers.values


def _with_prices(table: Table, shared: pd.DataFrame, mark: str | None) -> pd.DataFrame:
    found = {field: find_columns(table, field) for field in PREMIUMS}
    every = [index for indices in found.values() for index in indices]
    if all(is_blank(cell) for index in every for cell in table.column(index)):
        raise lacking(table, "prices", "Fill a column 'price', or 'bid' and 'ask'.")
    if max(map(len, found.values())) == 1 and (kinds := read_kinds(table)):
        prices = {field: amounts(table, next(iter(found[field]), None), mark) for field in PREMIUMS}
        return shared.assign(kind=kinds, **prices)
    sides = _sides(table, found, shared["strike"].to_numpy(), mark)
    halves = []
    for kind in ("call", "put"):
        columns = {field: next((i for i in found[field] if sides[i] == kind), None) for field in PREMIUMS}
        half = shared.assign(kind=kind, **{field: amounts(table, i, mark) for field, i in columns.items()})
        halves.append(half.dropna(subset=PREMIUMS, how="all"))
    return pd.concat(halves, ignore_index=True)


def _sides(
    table: Table, found: dict[str, list[int]], strikes: np.ndarray, mark: str | None
) -> dict[int, str]:
    """Which price columns are the calls' and which the puts'."""
    sides: dict[int, str] = {}
    for field, indices in found.items():
        said = [side(table, index) for index in indices]
        if len(indices) > 2 or (len(indices) == 2 and said[0] == said[1] is not None):
            raise ValueError(f"Several columns could hold the {field}: {table.labels(indices)}. Keep one.")
        if len(indices) == 2:
            calls_first = said[0] == "call" or said[1] == "put"
            # A row of headings such as "CALLS,,PUTS" gives the order of the sides, but not where each begins.
            in_name = any(SIDES.keys() & words(table.headers[index][-1]) for index in indices)
            if not (all(said) or in_name):
                calls_first = _calls_come_first(table, indices, strikes, mark)
            said = ["call", "put"] if calls_first else ["put", "call"]
        for index, kind in zip(indices, said, strict=True):
            if kind is None:
                raise lacking(table, "mark of calls and puts", "Add a column 'type' that says call or put.")
            sides[index] = kind
    return sides


def _calls_come_first(table: Table, pair: list[int], strikes: np.ndarray, mark: str | None) -> bool:
    """For two columns of one name: by a heading elsewhere, else as call minus put falls with the strike."""
    headings = [kind for index in range(len(table.headers)) if (kind := side(table, index))]
    if len(set(headings)) == 2:
        return headings[0] == "call"
    if sides := [side(table, index) for index in pair if side(table, index)]:
        return (sides[0] == "call") == bool(side(table, pair[0]))
    difference = amounts(table, pair[0], mark) / 2 - amounts(table, pair[1], mark) / 2
    # By ranks, since strikes and premiums may be in different units.
    ranks = pd.DataFrame({"strike": strikes, "difference": difference}).dropna().rank()
    if abs(correlation := ranks.corr().iloc[0, 1]) > 0.5:
        return bool(correlation < 0)
    raise ValueError(
        f"Cannot tell calls from puts in {table.labels(pair)}. Put 'call' and 'put' in their names."
    )
