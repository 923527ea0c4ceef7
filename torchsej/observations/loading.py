"""What the reader found: as a pandas object for users, and as `Observations` for a run."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import pandas as pd

from torchsej.data.prices.builtin import NAMES, located
from torchsej.data.prices.frequency import infer_frequency
from torchsej.data.prices.named_columns import read_columns
from torchsej.data.prices.returns import Reading, read_returns
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.sources import Source
from torchsej.data.table.tickers import require_one
from torchsej.messages import DataNote, InputError, Option
from torchsej.observations.series import Observations, Provenance
from torchsej.spelling import require_known


def load_returns(
    source: Source,
    *,
    start: Any = None,
    end: Any = None,
    column: Any = None,
    ticker: Any = None,
    splits: Any = None,
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """Decimal log returns dated `start` to `end` inclusive, with `attrs["periods_per_year"]`.

    `source` is the path of a CSV, TSV, xlsx or Parquet file, a DataFrame, a Series, or one of "sp500",
    "nasdaq", "vix" and "wti". `ticker` picks an asset from a table with a row per asset and day. A list of
    tickers, or "all", gives a DataFrame with a column for each, NaN where it has no return. `options` are
    the other fields of `ReadOptions`. What cannot be read with certainty is a ValueError. What looks wrong
    is a warning, and is also listed in `attrs["warnings"]`. `attrs["file"]` says which file was read and how.

    A table may have up to four header rows, or none, and its rows may be in any order. It may have a column
    for each asset, each perhaps with its own column of dates. Text may be separated by commas, semicolons,
    tabs, bars or spaces, in Unicode or Windows-1252 (name any other code page with `encoding`), and in gzip
    or zip. A workbook's formulas count as their saved values. The limits are 100 MB after decompression,
    2,000,000 rows and 20,000,000 cells. Old `.xls` workbooks, JSON and pickles are refused.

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
        ticker: an entry, in any letter case, of a column that tells the assets apart. Spellings that share a
            date, such as ABpC and ABPC, are two assets. Only the lower-case "all" means every asset. A PERMNO
            or SECID carries an asset through a change of ticker.
        splits: {"2020-08-31": 4} gives the first day at the new price and the new shares for each old one,
            also as "3:2" or "1:10". For several assets write {"AAA": {"2020-08-31": 4}}. A column of splits
            in the file is applied, unless the prices are adjusted already. In unadjusted prices a far
            outlying move that matches a usual ratio of 3-for-2 or more is an error. "none" says that all
            such moves are real, and {"2022-04-20": "none"} that one is.
        filled days: weekends that repeat the last price are dropped, and with them the exchange's holidays.
    """
    for name in options:
        require_known("option", name, [option.name for option in fields(ReadOptions)])
    chosen = ReadOptions(start=start, end=end, column=column, ticker=ticker, splits=splits, **options)
    readings, found = read_returns(source, chosen)
    columns = {name: _table(reading) for name, reading in readings.items()}
    returns = pd.concat(columns, axis=1, sort=True) if chosen.several_tickers else columns.popitem()[1]
    returns.attrs["periods_per_year"] = max(reading.periods_per_year for reading in readings.values())
    if chosen.periods_per_year:
        returns.attrs["periods_by_dates"] = infer_frequency(returns.index.to_numpy()).periods_per_year
    if isinstance(source, str | os.PathLike) and not chosen.several_tickers and source not in NAMES:
        returns.attrs["file"] = {"data": os.path.abspath(os.path.expanduser(source)), **asdict(chosen)}
    if found:
        returns.attrs["warnings"] = found
    for message in found:
        warnings.warn(message, stacklevel=2)
    return returns


def read_series(source: str, options: ReadOptions) -> Observations:
    """The returns of one asset in a file or a built-in series."""
    readings, found = read_returns(source, options)
    require_one(list(readings))
    for message in found:
        warnings.warn(message, stacklevel=2)
    return observations_of(readings.popitem()[1], source, options)


def read_named_columns(source: str, names: Sequence[str], options: ReadOptions) -> Observations:
    """Columns of a file as they stand, by date. A blank cell is NaN."""
    reading = read_columns(source, names, options)
    for message in reading.warnings:
        warnings.warn(message, stacklevel=2)
    table = pd.DataFrame(reading.returns, pd.DatetimeIndex(reading.dates, name="date"), list(names))
    return observations_of(reading, source, options, table)


def read_covariates(path: str | None, names: Sequence[str], ticker: str | None = None) -> pd.DataFrame | None:
    """The covariates of these `names` by date, or None if there are none. A file is needed just for them."""
    if bool(names) != bool(path):
        listed = ", ".join(names) or "here none"
        raise InputError(Option("covariates"), f" is for a file of the model's covariates: {listed}.")
    return read_named_columns(path, names, ReadOptions(ticker=ticker)).table if path else None


def observations_of(
    reading: Reading, source: str, options: ReadOptions, table: pd.DataFrame | None = None
) -> Observations:
    """What was read from `source` with these `options`: its returns, or else `table`."""
    settings = {"data": located(source), **options.given()}
    return Observations(
        _table(reading) if table is None else table,
        reading.periods_per_year,
        Provenance(settings, settings),
        tuple(x for x in reading.warnings if isinstance(x, DataNote)),
        opening=None if reading.opening is None else pd.Timestamp(reading.opening),
    )


def _table(reading: Reading) -> pd.Series:
    return pd.Series(reading.returns, pd.DatetimeIndex(reading.dates, name="date"), name="log_return")
