"""Decimal log returns from a built-in series, a file or a pandas object.

Nothing here imports pandas, which takes longer to load than `inspect` takes to answer.
"""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from torchsej.data.prices import diagnostics
from torchsej.data.prices.builtin import NAMES, builtin_prices
from torchsej.data.prices.conversion import log_returns
from torchsej.data.prices.frequency import Frequency, infer_frequency
from torchsej.data.prices.history import date_range, read_history
from torchsej.data.read_options import ALL_TICKERS, ReadOptions
from torchsej.data.table.cells import NoReturnsError, Table, list_names
from torchsej.data.table.sources import Source, read_whole_table
from torchsej.data.table.tickers import split_assets


@dataclass(frozen=True)
class Reading:
    """Returns, with how their source was understood, what was done to it and what looks wrong."""

    dates: np.ndarray
    returns: np.ndarray
    periods_per_year: float
    facts: dict[str, str]
    notes: list[str]
    warnings: list[str]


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
