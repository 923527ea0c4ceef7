"""Read an implied volatility or a realised variance by date, as it is written in the user's source."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchsej.data.prices.builtin import NAMES, WITH_RANGE, builtin_prices
from torchsej.data.prices.history import read_history
from torchsej.data.read_options import ReadOptions
from torchsej.data.table import names
from torchsej.data.table.cells import Table
from torchsej.data.table.columns import date_column, value_column
from torchsej.data.table.sources import read_table, read_whole_table
from torchsej.dates import day
from torchsej.messages import Flag, InputError, Message, Option

#: As a source of realised variance: the high and low in the prices' own file.
RANGE = "range"


@dataclass(frozen=True)
class PriceFile:
    """The file or built-in series that some returns were read from, and how. `data` is None if unknown."""

    data: str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)

    @classmethod
    def of_builtin(cls, returns: Any) -> Self:
        """The built-in series with highs and lows that has these returns, if there is one."""
        if isinstance(returns, pd.Series) and isinstance(returns.index, pd.DatetimeIndex):
            for name in WITH_RANGE:
                theirs = np.log(_builtin(name)).diff().reindex(returns.index.tz_localize(None))
                if np.allclose(theirs.to_numpy(), returns.to_numpy(float), rtol=0, atol=1e-9):
                    return cls(name)
        return cls()


def read_measure(name: str, source: Any, prices: PriceFile) -> tuple[Any, str | None]:
    """The values of "implied" or "realised", and the text by which a later call finds them again, if any.

    Args:
        source: the values themselves; a DataFrame; a file, `FILE:COLUMN` or a built-in series; a column of
            the prices' file; or "range". A table with highs and lows gives a realised variance from those.
    """
    if isinstance(source, pd.DataFrame):
        return _from_table(name, source, None, prices.options), None
    if not isinstance(source, str | os.PathLike):
        return source, None
    text = os.fspath(source)
    if text == RANGE and name != "realised":
        raise InputError("The range is a realised variance. Give it as ", Option("realised"), ".")
    if text in NAMES:
        return _from_builtin(name, text), text
    for file, column in ((text, None), text.rpartition(":")[::2]):
        if text != RANGE and (path := Path(file).expanduser()).is_file():
            found = _from_table(name, path, column, prices.options)
            return found, str(path.resolve()) + (f":{column}" if column else "")
    if text == RANGE and prices.data is None:
        raise InputError(
            "These returns do not say which file their highs and lows are in. Read them with load_returns, "
            "or give that file, or a DataFrame with the columns high and low, as ",
            Option("realised"),
            ".",
        )
    if text == RANGE and prices.data in NAMES:
        return _from_builtin(name, prices.data), text
    if prices.data is None or prices.data in NAMES:
        raise ValueError(f"There is no file {text!r} for the {name} series. Check the path.")
    table = read_table(prices.data, prices.options)
    if text == RANGE:
        return _range_in(table, prices.options), text
    if prices.options.ticker is not None:
        with suppress(ValueError):  # among the asset's own columns
            return _column_in(table, text, prices.options), text
        with suppress(ValueError):  # in a wide file, where it looks like another asset
            own = read_table(prices.data, replace(prices.options, ticker=text, column=None))
            return _column_in(own, None, prices.options), text
        if len((whole := read_whole_table(prices.data, prices.options)).headers) > len(table.headers):
            table = whole
    try:
        return _column_in(table, text, prices.options), text
    except ValueError as error:
        cause = Message(error).naming(column=Flag(name))
        raise InputError(
            f"{text!r} is no file, so it was sought among the prices' columns. ", cause
        ) from None


def read_implied(source: str, options: ReadOptions) -> pd.Series:
    """An implied volatility from the column and ticker that `options` name in a file, or the built-in VIX."""
    if source.lower() == "vix" and not os.path.isfile(source):
        return _builtin("vix")
    try:
        return _column_in(read_table(source, options), options.column, options)
    except ValueError as error:
        cause = Message(error).naming(column=Flag("implied_column"), ticker=Flag("implied_ticker"))
        raise InputError("In the implied series: ", cause) from None


def _from_builtin(name: str, series: str) -> pd.Series:
    if name == "realised" and series in WITH_RANGE:
        return _parkinson(_builtin(series, "high"), _builtin(series, "low"))
    if name == "implied" and series == "vix":
        return _builtin(series)
    wanted = "highs and lows" if name == "realised" else "implied volatility"
    raise InputError(f"The built-in series {series} has no {wanted}. Give a file as ", Option(name), ".")


def _builtin(name: str, which: str | None = None) -> pd.Series:
    dates, values = builtin_prices(name, which)
    return pd.Series(values, pd.DatetimeIndex(dates))


def _from_table(name: str, source: Any, column: str | None, of_prices: ReadOptions) -> pd.Series:
    """A table of its own is read as it describes itself, or failing that as the prices were."""

    def read(options: ReadOptions) -> pd.Series:
        table = read_table(source, options)
        if name == "realised" and column is None and _extreme_columns(table, "high"):
            return _range_in(table, options)
        return _column_in(table, column, options)

    try:
        return read(ReadOptions())
    except ValueError as error:
        # It may have the prices' tickers, or only their way of writing numbers and dates.
        for options in (of_prices, replace(of_prices, ticker=None)):
            with suppress(ValueError):
                return read(options)
        cause = Message(error).naming(column=Flag(name, "FILE:COLUMN"))
        raise InputError(f"In the {name} series: ", cause) from None


def _column_in(table: Table, column: str | None, options: ReadOptions) -> pd.Series:
    kind = "prices" if any(map(names.price_rank, table.headers)) else "log-returns"  # an index has a close
    return _dated(table, value_column(table, date_column(table, options.date_column), column, kind), options)


def _dated(table: Table, column: int, options: ReadOptions) -> pd.Series:
    """A column's numbers as they stand, on all of its dates."""
    whole = replace(options, kind="log-returns", units=None, start=None, end=None)
    history = read_history(table, whole, column)
    return pd.Series(history.values, pd.DatetimeIndex(history.dates), name=table.label(column))


def _extreme_columns(table: Table, which: str) -> list[int]:
    ranks = [names.extreme_rank(header, which) for header in table.headers]
    return [index for index, rank in enumerate(ranks) if rank and rank == max(ranks)]


def _range_in(table: Table, options: ReadOptions) -> pd.Series:
    found = [_extreme_columns(table, which) for which in ("high", "low")]
    if options.column and any(len(columns) > 1 for columns in found):  # those of the asset that was chosen
        chosen = value_column(table, date_column(table, options.date_column), options.column, options.kind)
        asset = names.subject(table.headers[chosen])
        found = [[k for k in columns if names.subject(table.headers[k]) == asset] for columns in found]
    if any(len(columns) != 1 for columns in found):
        raise ValueError(
            "The range needs one column of highs and one of lows, but the columns are "
            f"{table.labels(range(len(table.headers)))}. Name them high and low, or give a realised variance."
        )
    return _parkinson(*(_dated(table, columns[0], options) for columns in found))


def _parkinson(high: pd.Series, low: pd.Series) -> pd.Series:
    """Parkinson's (1980) variance of each period. Vendors write an unknown high or low as zero."""
    ratio = (high.where(high > 0) / low.where(low > 0)).dropna()
    if (ratio < 1).any():
        raise ValueError(
            f"The high is below the low on {(ratio < 1).sum():,} of {len(ratio):,} dates, first on "
            f"{day(ratio.index[ratio < 1][0])}. Correct those rows, or leave their cells blank."
        )
    return (np.log(ratio) ** 2 / (4 * math.log(2))).rename("variance")
