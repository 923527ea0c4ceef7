"""Decimal log returns from a built-in series, a file or a pandas object.

Nothing here imports pandas, which takes longer to load than `inspect` takes to answer.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torchsej.data.prices import diagnostics
from torchsej.data.prices.builtin import NAMES, builtin_prices
from torchsej.data.prices.conversion import log_returns
from torchsej.data.prices.filled_days import filled_days, filled_note
from torchsej.data.prices.frequency import Frequency, infer_frequency
from torchsej.data.prices.history import date_range, read_history
from torchsej.data.prices.splits import Moves, adjusted_for_splits
from torchsej.data.read_options import ALL_TICKERS, COLUMN, TICKER, ReadOptions
from torchsej.data.split_list import parse_splits
from torchsej.data.table.cells import NoReturnsError, Table, list_names
from torchsej.data.table.sources import Source, read_whole_table
from torchsej.data.table.tickers import UNNAMED, split_assets
from torchsej.messages import DataNote, InputError, Message

_TRADING_DAYS = Frequency(252, "trading days", 7)


@dataclass(frozen=True)
class Reading:
    """Returns, with how their source was understood, what was done to it and what looks wrong.

    A warning that is a `DataNote` describes the returns. Any other concerns only the dates asked for.
    `opening` is the date of the price before the first return, and None for a file of returns.
    """

    dates: np.ndarray
    returns: np.ndarray
    periods_per_year: float
    facts: dict[str, str]
    notes: list[str]
    warnings: list[Message]
    opening: np.datetime64 | None = None


def read_each(
    source: Source | None, options: ReadOptions
) -> tuple[dict[str, Reading | ValueError], list[Message]]:
    """Each asset's reading or its own error, by name, and the warnings about the whole table.

    Only a fault of the whole source is raised.
    """
    choices = f"Give the path of a file, or one of {', '.join(NAMES)}."
    if source is None:
        raise ValueError(f"No data were given. {choices}")
    if isinstance(source, str) and "://" not in source:
        exists = os.path.exists(os.path.expanduser(source))
        if source in NAMES or (source.lower() in NAMES and not exists):
            return {source.lower(): _read_builtin(source.lower(), options)}, []
        if not exists:
            raise ValueError(f"There is no file or built-in series {source!r}. {choices}")

    table = read_whole_table(source, options)
    shared: list[Message] = list(map(DataNote, table.warnings))
    outcomes: dict[str, Reading | ValueError] = {}
    assets = split_assets(table, options)
    for name, rows in assets.items():
        try:
            outcomes[name] = _read_asset(rows, options, name, assets)
        except ValueError as error:
            outcomes[name] = error
    return outcomes, shared


def read_returns(source: Source | None, options: ReadOptions) -> tuple[dict[str, Reading], list[Message]]:
    """A reading for each asset asked for, by name, and all the warnings. One asset's fault stops the read."""
    outcomes, shared = read_each(source, options)
    readings, empty, found = {}, {}, list(shared)
    for name, outcome in outcomes.items():
        if isinstance(outcome, Reading):
            readings[name] = outcome
            prefix = f"For {name!r}: " if len(outcomes) > 1 else ""
            found += [type(text)(prefix, text) for text in outcome.warnings if text not in shared]
        elif len(outcomes) == 1:
            raise outcome
        elif isinstance(outcome, NoReturnsError) and options.ticker == ALL_TICKERS:
            empty[name] = outcome
        else:
            raise InputError(f"For {name!r}: ", outcome)
    if not readings:
        name, reason = empty.popitem()
        raise InputError(f"None of the tickers has a return. For {name!r}: ", reason)
    if empty:
        found.append(Message(f"Left out the tickers that have no return: {list_names(list(empty))}."))
    periods = {reading.periods_per_year: name for name, reading in readings.items()}
    if len(periods) > 1:
        listed = ", ".join(f"{count:g} for {name!r}" for count, name in periods.items())
        found.append(
            DataNote(f"The tickers differ in their periods per year: {listed}. The table takes the largest.")
        )
    return readings, found


def _read_asset(table: Table, options: ReadOptions, name: str, assets: Collection[str]) -> Reading:
    history = read_history(table, options)
    frequency = infer_frequency(history.dates if len(history.dates) > 30 else history.calendar)
    values = log_returns(table, history, options, options.periods_per_year or frequency.periods_per_year)
    held = options.kind.replace("-", " ") + " in percent" * (options.units == "percent")
    facts = {
        "Format": table.origin.description,
        "Dates": history.date_description,
        "Values": f"{table.label(history.column)!r}, {held}",
    }
    opened = len(history.dates) - len(values)  # The first price has no return.
    kept = ~filled_days(history.dates[opened:], values, options.periods_per_year)
    dates = np.concatenate([history.dates[:opened], history.dates[opened:][kept]])
    if not kept.any():
        raise NoReturnsError("The only returns are those of a weekend, on which the last price is repeated.")
    if not kept.all():
        table.warnings.append(filled_note(history.dates[opened:][~kept]))
        frequency = _TRADING_DAYS

    starts = dates[:-1] if opened else np.concatenate([dates[:1] - np.timedelta64(1, "D"), dates[:-1]])
    moves = Moves(
        starts, dates[opened:], values[kept], options.periods_per_year or frequency.periods_per_year
    )
    values[kept] = adjusted_for_splits(
        table, history, moves, options, None if name == UNNAMED else name, assets
    )
    found = table.warnings + diagnostics.seam_warnings(table, history, values)
    return _reading(dates, values[kept], frequency, options, facts, table.notes, found)


def _read_builtin(name: str, options: ReadOptions) -> Reading:
    if options.kind != "prices" or (options.column or "close").lower() != "close":
        raise InputError(f"{name} is one column of closing prices. Leave out ", COLUMN, " and --kind.")
    if options.ticker not in (None, ALL_TICKERS):
        raise InputError(f"{name} is one series. Leave out ", TICKER, f", or set it to {ALL_TICKERS}.")
    if any(split.ratio != 1 for split in parse_splits(options.splits)):
        raise ValueError(f"{name} has no splits. Leave out --splits.")
    dates, prices = builtin_prices(name)
    wanted = date_range(dates, options)
    facts = {"Format": "built-in series", "Values": "closing prices"}
    values = np.diff(np.log(prices[wanted]))
    return _reading(dates[wanted], values, _TRADING_DAYS, options, facts, [], [])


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
    said = [*map(DataNote, found), *diagnostics.range_warnings(dates, frequency, options)]
    return Reading(index, values, periods, facts, notes, said, dates[0] if len(dates) > len(index) else None)
