"""The terms of each quote: strike, kind, date and expiry, from columns, symbols, arguments or titles."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.options.quote_columns import SIDES, amounts, find_columns, lacking, only_column, require
from torchsej.data.options.symbols import parse_symbol, read_symbols, settlement_of, symbol_column
from torchsej.data.options.titles import given_day
from torchsej.data.prices.history import parse_period
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Table, list_names
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.dates import read_dates
from torchsej.data.table.names import words
from torchsej.messages import InputError, Option

_ROOT_LETTERS = 3  # Weekly and adjusted series add to the root, as SPXW does to SPX.


def parse_day(given: Any, option: str) -> np.datetime64 | None:
    """The day that an argument names."""
    if given is None:
        return None
    period = parse_period(str(given), option)
    if np.datetime_data(period.dtype)[0] in ("Y", "M"):
        raise InputError(Option(option), f" {str(given)!r} is not one day. Write it as 2012-12-31.")
    return period.astype("M8[D]")


def read_strikes(table: Table, mark: str | None) -> np.ndarray:
    """The strike of each row."""
    index = only_column(table, "strike")
    if index is not None:
        strikes = amounts(table, index, mark)
    elif (index := symbol_column(table)) is not None:
        strikes = np.array([symbol.strike for symbol in read_symbols(table) or ()])
    else:
        raise lacking(table, "strikes", "Name their column 'strike'.")
    require(table, index, strikes > 0, "a positive strike")
    return strikes


def read_kinds(table: Table) -> list[str] | None:
    """Whether each row is a "call" or a "put", if the rows say."""
    index = only_column(table, "kind")
    if index is None:
        return [symbol.kind for symbol in read_symbols(table) or ()] or None
    spellings = SIDES | {"ce": "call", "pe": "put"}
    kinds = [spellings.get("".join(words(str(cell))), "") for cell in table.column(index)]
    require(table, index, np.array(kinds) != "", "call, put, C or P")
    return kinds


def dates_and_maturities(
    table: Table, options: ReadOptions, date: np.datetime64 | None
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """Each row's day, or NaT; its years to expiry, if the rows give them; and whether they give dates."""
    quoted, expiry = only_column(table, "date"), only_column(table, "expiry")
    if expiry is not None and expiry in find_columns(table, "term") and not holds(table, expiry, is_date):
        is_term = holds(table, expiry, lambda cell: not re.match(r"\s*\d{5}", str(cell)))
        expiry = None if is_term else expiry
    days = _days(table, [index for index in (quoted, expiry) if index is not None], options.date_order)
    if quoted is not None:
        dates = days[quoted]
    else:
        dates = np.full(len(table.rows), given_day(table, "date", date, options.date_order), "M8[D]")
    if expiry is not None:
        return dates, years_until(table, dates, days[expiry]), True
    has_symbols = symbol_column(table) is not None
    # A term that names no unit, such as "time to maturity", counts for less than a symbol's expiry.
    fields = ("years", "days") if has_symbols and not np.isnat(dates).any() else ("years", "days", "term")
    years = _years(table, fields, options.decimal_mark)
    if years is None and has_symbols:
        expiries = np.array([symbol.expiry for symbol in read_symbols(table) or ()], "M8[D]")
        return dates, years_until(table, dates, expiries), True
    return dates, years, False


def read_settlements(table: Table, quotes: pd.DataFrame) -> np.ndarray:
    """Whether each quote, which has a `line` and an `expiry`, ends at the "open" or the "close".

    A column of roots may name the index of weekly options too, so it speaks only for a month's third week.
    """

    def by_quote(cells: list[Any]) -> pd.Series:
        return quotes.line.map(dict(zip(table.lines, cells, strict=True)))

    for index in range(len(table.headers)):
        if {"settlement", "settle", "style", "am", "ampm"} & {*words(table.label(index))}:
            said = ["".join(words(str(cell))) for cell in table.column(index)]
            if set(said) <= {"am", "pm"} and ("pm" in said or "style" not in words(table.label(index))):
                return np.where(by_quote(said) == "am", "open", "close")
    if symbol_column(table) is not None:
        return by_quote(
            [getattr(parse_symbol(x), "settlement", "close") for x in table.column(symbol_column(table) or 0)]
        ).to_numpy()
    roots = [table.column(i) for i in range(len(table.headers)) if "root" in words(table.label(i))]
    roots += [table.column(i) for i in find_columns(table, "root")] or [[""] * len(table.rows)]
    morning = by_quote([settlement_of(str(x).strip().upper()) for x in roots[0]]) == "open"
    monthly = quotes.expiry.dt.day.between(14, 22) & (quotes.expiry.dt.day_of_week >= 3)
    return np.where(morning & monthly, "open", "close")


def years_until(table: Table, dates: np.ndarray, expiries: np.ndarray | np.datetime64) -> np.ndarray:
    """Calendar days over 365."""
    if np.isnat(dates).any():
        raise lacking(table, "date of the quotes", "Add a column 'date', or pass ", Option("date", ...), ".")
    return (expiries - dates).astype(int) / 365


def check_one_underlying(table: Table) -> None:
    """Warn if the rows name several underlyings."""
    for index in (*find_columns(table, "root"), symbol_column(table)):
        if index is None:
            continue
        cells = set(table.column(index))
        roots = {s.root if (s := parse_symbol(cell)) else str(cell).strip().upper() for cell in cells} - {""}
        stems = {root[:_ROOT_LETTERS] if root[0].isalpha() else root for root in roots}
        if 1 < len(stems) <= len(table.rows) / 2:
            table.warnings.append(
                f"The column {table.label(index)!r} names several underlyings: {list_names(sorted(roots))}. "
                "Their quotes were read as one chain; keep the rows of one."
            )
            return


def _days(table: Table, indices: list[int], order: str | None) -> dict[int, np.ndarray]:
    """Columns are read together, so that either can settle the order of day and month for both.

    Unix times and other long numbers have no such order, and are read apart.
    """
    apart = [i for i in indices if holds(table, i, lambda cell: bool(re.match(r"\s*\d{9}", str(cell))))]
    days: dict[int, np.ndarray] = {}
    for group in filter(None, [[i for i in indices if i not in apart], *([i] for i in apart)]):
        read = read_dates(table, group, order, years_ahead=30).local.astype("M8[D]")
        days |= dict(zip(group, read.reshape(len(group), -1), strict=True))
    for index, values in days.items():
        require(table, index, ~np.isnat(values), "a date")
    return days


def _years(table: Table, fields: tuple[str, ...], mark: str | None) -> np.ndarray | None:
    for field in fields:
        if (index := only_column(table, field)) is not None:
            values = amounts(table, index, mark)
            require(table, index, ~np.isnan(values), "a time to expiry")
            if field == "term" and (values.max() > 30 or (values.max() > 5 and (values % 1 == 0).all())):
                raise ValueError(f"{table.label(index)!r} may not be in years. Rename it 'days' or 'years'.")
            return values / 365 if field == "days" else values
    return None
