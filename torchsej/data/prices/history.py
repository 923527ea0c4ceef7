"""One dated column of a table: in order, without blanks or repeats, and cut to the dates asked for."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchsej.data.read_options import COLUMN, ReadOptions
from torchsej.data.table.cells import NoReturnsError, Table, is_blank, list_lines
from torchsej.data.table.columns import clock_columns, date_column, value_column
from torchsej.data.table.date_spellings import split_time
from torchsej.data.table.dates import read_dates
from torchsej.data.table.numbers import read_numbers
from torchsej.dates import day
from torchsej.messages import Flag, InputError, Option

_PERIOD = re.compile(r"(\d{4})(?:[-/.]?(\d\d?)(?:[-/.]?(\d\d?)(?:[ T](\d\d:[\d:.]+)\S*)?)?)?")
_MISSING_RETURNS = {"-99.99", "-99.990", "-999", "-999.0", "-999.00", "-9999", "-9999.0"}


@dataclass(frozen=True)
class DatedColumn:
    """Values by increasing date. Prices begin one date before the first return."""

    dates: np.ndarray
    values: np.ndarray
    positions: np.ndarray  # Rows of the table.
    column: int
    percent_signs: bool
    calendar: np.ndarray  # Every date that has a value, whatever the range asked for.
    date_description: str
    row_times: np.ndarray  # Of every row of the table.


@dataclass(frozen=True)
class DatedRows:
    """Every row's time, NaT where it has none, and the rows that are asked for, by increasing time."""

    times: np.ndarray
    positions: np.ndarray
    calendar: np.ndarray  # Every date that has a value, whatever the range asked for.
    spelling: str


def read_history(table: Table, options: ReadOptions, column: int | None = None) -> DatedColumn:
    """Read the values that the returns from `start` to `end` need. Faults in other values do not matter."""
    if column is None:
        column = value_column(table, date_column(table, options.date_column), options.column, options.kind)
    key, cells = date_column(table, options.date_column, column), table.column(column)
    filled = ~np.array(list(map(is_blank, cells)), bool)
    if options.kind != "prices":
        filled &= np.array([str(cell).strip() not in _MISSING_RETURNS for cell in cells], bool)
    if not filled.any():
        raise NoReturnsError(
            f"The column {table.label(column)!r} is empty. Choose another with ", COLUMN, "."
        )
    rows = dated_rows(table, key, filled, options)
    times, positions, calendar = rows.times, rows.positions, rows.calendar

    first, last = times[positions[[0, -1]]]
    outside = ((times < first) & (first > calendar[0])) | ((times > last) & (last < calendar[-1]))
    blanks = np.flatnonzero(~filled & ~outside & ~np.isnat(times))
    if blanks.size:
        where = list_lines(table.origin, [table.lines[position] for position in blanks.tolist()])
        table.warnings.append(
            f"Skipped {_rows(blanks.size)} with no value in {table.label(column)!r}: {where}."
        )
    any_scale = options.kind == "prices"
    numbers = read_numbers(table, column, options.decimal_mark, positions.tolist(), any_scale=any_scale)
    keep = first_of_each_date(table, times[positions], numbers.values, positions)
    positions = positions[keep]
    described = f"{table.label(key)!r}, {rows.spelling}"
    return DatedColumn(
        times[positions], numbers.values[keep], positions, column, numbers.percent, calendar, described, times
    )


def dated_rows(table: Table, key: int, filled: np.ndarray | None, options: ReadOptions) -> DatedRows:
    """Order the `filled` rows, or all that have a date in column `key`, and cut them to the range."""
    if filled is None:
        filled = ~np.array(list(map(is_blank, table.column(key))), bool)
    times, spelling = _times(table, key, filled, options)
    positions = np.flatnonzero(filled)
    steps = np.diff(times[positions]).astype(np.int64)
    if (steps < 0).any() and (steps > 0).any():
        against = steps < 0 if (steps > 0).sum() >= (steps < 0).sum() else steps > 0
        where = table.place(positions[against.argmax() + 1])
        table.warnings.append(f"The dates are out of order, first in {where}; the rows were sorted.")
    elif (steps < 0).any():
        table.notes.append("The newest row comes first; the rows were reversed.")
    positions = positions[np.argsort(times[positions], kind="stable")]
    calendar = _distinct(times[positions])
    first, last = calendar[date_range(calendar, options)][[0, -1]]
    positions = positions[(times[positions] >= first) & (times[positions] <= last)]
    return DatedRows(times, positions, calendar, spelling)


def date_range(calendar: np.ndarray, options: ReadOptions) -> slice:
    """The part of increasing dates that the returns from `start` to `end` need."""
    lag = int(options.kind == "prices")
    if len(calendar) <= lag:
        raise NoReturnsError(f"There is only one price, dated {day(calendar[0])}. A return needs two.")
    start, end = date_bounds(options)
    if start is not None and end is not None and start >= end:
        raise ValueError(f"--start {options.start} lies after --end {options.end}. Swap or correct them.")
    first = max(lag, 0 if start is None else int(np.searchsorted(calendar, start)))
    stop = len(calendar) if end is None else int(np.searchsorted(calendar, end))
    if first >= stop:
        asked = " ".join(f"--{name} {text}" for name in ("start", "end") if (text := getattr(options, name)))
        raise NoReturnsError(
            f"No returns lie within {asked}: they run from {day(calendar[lag])} to {day(calendar[-1])}. "
            "Choose dates in that range."
        )
    return slice(first - lag, stop)


def date_bounds(options: ReadOptions) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    """The first instant of the year, month or day `start`, and the first instant after `end`."""
    start = None if options.start is None else parse_period(options.start, Flag("start")).astype("M8[us]")
    end = None if options.end is None else (parse_period(options.end, Flag("end")) + 1).astype("M8[us]")
    return start, end


def parse_period(text: str, option: str | Option) -> np.datetime64:
    """The year, month, day or time that an option gives, in the unit in which it is written."""
    if match := _PERIOD.fullmatch(text.strip()):
        iso = "-".join(part.zfill(2) for part in match.groups()[:3] if part)
        with suppress(ValueError):
            return np.datetime64(f"{iso}T{match[4]}" if match[4] and match[4].strip("0:.") else iso)
    named = Option(option) if isinstance(option, str) else option
    raise InputError(named, f" {text!r} is not a date. Write it as 2012-12-31, 2012-12 or 2012.")


def _distinct(times: np.ndarray) -> np.ndarray:
    """As `np.unique`, which hashes, and is many times slower on times that are already in order."""
    times = np.sort(times, kind="stable")
    return times[np.concatenate([[True], times[1:] != times[:-1]])]


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _times(table: Table, key: int, filled: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, str]:
    """Days as they are written, whatever the time and zone, unless most days have several times."""
    dates = read_dates(table, [key], options.date_order)
    undated = filled & np.isnat(dates.local)
    if undated.any():
        raise table.fault(
            int(undated.argmax()), key, "is no date, yet the row has a value. Date or delete it."
        )
    days = dates.local.astype("M8[D]").astype("M8[us]")
    times = dates.local - dates.offsets
    if (dates.local[filled] == days[filled]).all():
        clocks = clock_columns(table)
        seconds = np.array([split_time(str(cell))[1] for cell in table.column(clocks[0])] if clocks else 0.0)
        times = days + np.round(seconds * 1e6).astype("m8[us]")
    if len(_distinct(times[filled])) >= 1.5 * len(_distinct(days[filled])) + 1:
        return times, f"{dates.spelling}, with times{' in UTC' * bool(dates.offsets.any())}"
    late = filled & (dates.local - days >= np.timedelta64(10, "h"))
    sundays, fridays = (
        np.is_busday(days[late].astype("M8[D]"), weekmask=name).sum() for name in ("Sun", "Fri")
    )
    if sundays > 2 * fridays + 1:
        table.warnings.append(
            "Many times fall on Sunday and few on Friday. If they are local midnights written in UTC, those "
            "dates are a day early: convert them to the market's time zone."
        )
    return days, dates.spelling


def first_of_each_date(
    table: Table, times: np.ndarray, values: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Which rows to keep, of values [T] or [T, K] in order of time. Rows of one time must agree."""
    values = values.reshape(len(times), -1)
    repeated = times[1:] == times[:-1]
    conflicts = repeated[:, None] & ~np.isclose(values[1:], values[:-1], rtol=0, atol=0, equal_nan=True)
    if conflicts.any():
        at, which = np.argwhere(conflicts)[0]
        raise ValueError(
            f"Conflicting rows for {day(times[at])}: {values[at, which]:.10g} in "
            f"{table.place(positions[at])} and {values[at + 1, which]:.10g} in "
            f"{table.place(positions[at + 1])}. Keep one row a date, for one asset."
        )
    if repeated.any():
        where = list_lines(table.origin, [table.lines[position] for position in positions[1:][repeated]])
        table.warnings.append(
            f"Skipped {_rows(int(repeated.sum()))} repeating a date and its value: {where}."
        )
    return np.concatenate([[True], ~repeated])
