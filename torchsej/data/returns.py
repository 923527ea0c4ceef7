"""Decimal log returns from a built-in series, a file or a pandas object.

pandas is imported only to build the Series: it takes longer to load than `inspect` takes to answer.
"""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsej.data import diagnostics
from torchsej.data.builtin import NAMES, builtin_prices
from torchsej.data.cells import NoReturnsError, Table, list_names
from torchsej.data.conversion import log_returns
from torchsej.data.frequency import Frequency, infer_frequency
from torchsej.data.history import date_range, read_history
from torchsej.data.options import ALL_TICKERS, ReadOptions
from torchsej.data.sources import Source, read_whole_table
from torchsej.data.tickers import split_assets

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Reading:
    """Returns, with how their source was understood, what was done to it and what looks wrong."""

    dates: np.ndarray
    returns: np.ndarray
    periods_per_year: float
    facts: dict[str, str]
    notes: list[str]
    warnings: list[str]


def load_returns(
    source: Source,
    *,
    start: Any = None,
    end: Any = None,
    column: Any = None,
    ticker: Any = None,
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """Decimal log returns dated `start` to `end` inclusive, with `attrs["periods_per_year"]`.

    `source` is the path of a CSV, TSV, xlsx or Parquet file, a DataFrame, a Series, or one of "sp500",
    "nasdaq", "vix" and "wti". `ticker` picks an asset from a table with a row per asset and day. A list of
    tickers, or "all", gives a DataFrame with a column for each, NaN where it has no return. `options` are
    the other fields of `ReadOptions`. What cannot be read with certainty is a ValueError. What looks wrong
    is a warning, and is also listed in `attrs["warnings"]`. `attrs["file"]` says which file was read and how.

    A table may have up to four header rows, or none, and its rows may be in any order. Text may be separated
    by commas, semicolons, tabs, bars or spaces, in Unicode or a common code page, and in gzip or zip. A
    workbook's formulas count as their saved values. The limits are 100 MB after decompression, 2,000,000 rows
    and 20,000,000 cells. Old `.xls` workbooks, JSON and pickles are refused.

    Reading:
        column: the adjusted close, then the close, the last price or the price, under their names in over a
            dozen languages; or the only column of numbers, unless it is named volume, change or return.
        numbers: such as 1,234.5, 1.234,5, 1'234.5, $12, 12 EUR and (12). Marks such as null, n/a and ".",
            and -99.99 or -999 among returns, are blanks. The next return spans a blank price.
        negative prices: an error, but for CRSP's mark of a day without trades, which is dropped.
        dates: such as 2020-01-31, 20200131, 31 Jan 2020, a serial number or a Unix time. Day and month take
            the one order that suits every row. A two-digit year is the latest up to next year. A month,
            quarter or year is its last day. Times are kept if most days have several, in UTC if offset.
        periods a year: 252 for trading days, 365 if weekends have values, or 52, 12 or 4. For intraday data,
            252 or 365 times the usual rows a day.
        returns: kind and units are never guessed, and values that look like another kind are refused.
            Without `units`, they are taken as decimals only up to a yearly volatility of about 120%.
        ticker: an entry, in any letter case, of a column that tells the assets apart. Only the lower-case
            "all" means every asset. A PERMNO or SECID carries an asset through a change of ticker.
    """
    import pandas as pd

    known = [option.name for option in fields(ReadOptions)]
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"Unknown option {unknown[0]!r}. Choose from: {', '.join(known)}.")
    chosen = ReadOptions(start=start, end=end, column=column, ticker=ticker, **options)
    readings, found = read_returns(source, chosen)
    columns = {
        name: pd.Series(reading.returns, pd.DatetimeIndex(reading.dates, name="date"), name="log_return")
        for name, reading in readings.items()
    }
    returns = pd.concat(columns, axis=1, sort=True) if chosen.several_tickers else columns.popitem()[1]
    returns.attrs["periods_per_year"] = max(reading.periods_per_year for reading in readings.values())
    if isinstance(source, str | os.PathLike) and not chosen.several_tickers and source not in NAMES:
        returns.attrs["file"] = {"data": os.path.abspath(os.path.expanduser(source)), **asdict(chosen)}
    if found:
        returns.attrs["warnings"] = found
    for message in found:
        warnings.warn(message, stacklevel=2)
    return returns


def read_returns(source: Source | None, options: ReadOptions) -> tuple[dict[str, Reading], list[str]]:
    """A reading for each asset asked for, by name, and all the warnings."""
    choices = f"Give the path of a file, or one of {', '.join(NAMES)}."
    if source is None:
        raise ValueError(f"No data were given. {choices}")
    if isinstance(source, str) and "://" not in source:
        exists = os.path.exists(os.path.expanduser(source))
        if source in NAMES or (source.lower() in NAMES and not exists):
            reading = _read_builtin(source.lower(), options)
            return {source.lower(): reading}, reading.warnings
        if not exists:
            raise ValueError(f"There is no file or built-in series {source!r}. {choices}")

    table = read_whole_table(source, options)
    assets = split_assets(table, options)
    if len(assets) > 1:
        return _read_several(assets, options, table.warnings)
    name, rows = assets.popitem()
    reading = _read_asset(rows, options)
    return {name: reading}, reading.warnings


def _read_several(
    assets: dict[str, Table], options: ReadOptions, shared: list[str]
) -> tuple[dict[str, Reading], list[str]]:
    """`shared` are the warnings about the whole table, which are given once."""
    readings, empty, found = {}, {}, list(shared)
    for name, table in assets.items():
        try:
            readings[name] = _read_asset(table, options)
        except ValueError as error:
            if not (isinstance(error, NoReturnsError) and options.ticker == ALL_TICKERS):
                raise ValueError(f"For {name!r}: {error}") from None
            empty[name] = error
        else:
            found += [f"For {name!r}: {text}" for text in readings[name].warnings if text not in shared]
    if not readings:
        name, reason = empty.popitem()
        raise ValueError(f"None of the tickers has a return. For {name!r}: {reason}")
    if empty:
        found.append(f"Left out the tickers that have no return: {list_names(list(empty))}.")
    periods = {reading.periods_per_year: name for name, reading in readings.items()}
    if len(periods) > 1:
        listed = ", ".join(f"{count:g} for {name!r}" for count, name in periods.items())
        found.append(f"The tickers differ in their periods per year: {listed}. The table takes the largest.")
    return readings, found


def _read_asset(table: Table, options: ReadOptions) -> Reading:
    history = read_history(table, options)
    frequency = infer_frequency(history.dates if len(history.dates) > 30 else history.calendar)
    values = log_returns(table, history, options, options.periods_per_year or frequency.periods_per_year)
    held = options.kind.replace("-", " ") + " in percent" * (options.units == "percent")
    facts = {
        "Format": table.origin.description,
        "Dates": history.date_description,
        "Values": f"{table.label(history.column)!r}, {held}",
    }
    found = table.warnings + diagnostics.jump_warnings(history.dates[-len(values) :], values)
    found += diagnostics.seam_warnings(table, history, values)
    return _reading(history.dates, values, frequency, options, facts, table.notes, found)


def _read_builtin(name: str, options: ReadOptions) -> Reading:
    if options.kind != "prices" or (options.column or "close").lower() != "close":
        raise ValueError(f"{name} is one column of closing prices. Leave out --column and --kind.")
    if options.ticker not in (None, ALL_TICKERS):
        raise ValueError(f"{name} is one series. Leave out --ticker, or pass --ticker {ALL_TICKERS}.")
    dates, prices = builtin_prices(name)
    wanted = date_range(dates, options)
    facts = {"Format": "built-in series", "Values": "closing prices"}
    values = np.diff(np.log(prices[wanted]))
    return _reading(dates[wanted], values, Frequency(252, "trading days", 7), options, facts, [], [])


def _reading(
    dates: np.ndarray,
    values: np.ndarray,
    frequency: Frequency,
    options: ReadOptions,
    facts: dict[str, str],
    notes: list[str],
    found: list[str],
) -> Reading:
    """Date the returns and add what is said of any series. For prices, `dates` has one more at its start."""
    periods = options.periods_per_year or frequency.periods_per_year
    index = dates[-len(values) :]
    periods = int(periods) if periods == int(periods) else float(periods)
    how = "as given" if options.periods_per_year else frequency.name
    found = found + diagnostics.calendar_warnings(dates, frequency, options)
    found += diagnostics.return_warnings(index, values, periods)
    facts = facts | {"Periods per year": f"{periods:.10g} ({how})"}
    return Reading(index, values, periods, facts, notes, found)
