"""What looks wrong in a series that could be read."""

import numpy as np

from torchsej.data.prices.checks import STALE_TREATMENT, looks_like_percent, stale_prices, typical_size
from torchsej.data.prices.frequency import Frequency
from torchsej.data.prices.history import DatedColumn, date_bounds
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Table, is_blank, show
from torchsej.data.table.columns import holds
from torchsej.data.table.numbers import is_number
from torchsej.dates import day
from torchsej.messages import Message

_SEAM_MOVE = 8  # In typical moves, which is over five standard deviations of a normal.
_ROWS_PER_SEAM = 10  # What changes more often than this is a feature of the rows, not a seam between files.


def calendar_warnings(dates: np.ndarray, frequency: Frequency, options: ReadOptions) -> list[str]:
    """Long gaps and an uneven frequency."""
    return _gaps(dates, frequency) + ([] if options.periods_per_year else _unevenness(dates, frequency))


def range_warnings(dates: np.ndarray, frequency: Frequency, options: ReadOptions) -> list[Message]:
    """A history that falls well short of the dates asked for. That says nothing against the returns."""
    found = []
    start, end = date_bounds(options)
    slack = np.timedelta64(int(frequency.longest_gap) + 31, "D")
    if start is not None and dates[0] - start > slack:
        found.append(Message(f"The data begin on {day(dates[0])}, well after --start {options.start}."))
    if end is not None and end - dates[-1] > slack:
        found.append(Message(f"The data stop on {day(dates[-1])}, well before --end {options.end}."))
    return found


def _gaps(dates: np.ndarray, frequency: Frequency) -> list[str]:
    gaps = np.diff(dates) / np.timedelta64(1, "D")
    count = int((gaps > frequency.longest_gap).sum())
    if not count:
        return []
    at = int(gaps.argmax())
    others = f", the longest of {count:,} gaps" if count > 1 else ""
    return [
        f"There is a gap of {gaps[at]:.0f} days from {day(dates[at])} to {day(dates[at + 1])}{others}. "
        "A gap counts as one period."
    ]


def _unevenness(dates: np.ndarray, frequency: Frequency) -> list[str]:
    years = (dates[-1] - dates[0]) / np.timedelta64(1, "D") / 365.25
    if frequency.name == "irregular":
        found = "The dates are irregular"
    elif (
        years > 0.5
        and len(dates) > 20
        and abs((len(dates) - 1) / years / frequency.periods_per_year - 1) > 0.15
    ):
        found = f"There are about {(len(dates) - 1) / years:,.0f} dates a year"
    else:
        return []
    return [
        f"{found}; {frequency.periods_per_year:g} periods are assumed. --periods-per-year overrides that."
    ]


def return_warnings(dates: np.ndarray, returns: np.ndarray, periods_per_year: float) -> list[str]:
    """Stale prices, and moves too large for prices."""
    found = []
    zeros = float(np.mean(returns == 0))
    if stale := stale_prices(returns, dates):
        found.append(stale)
    elif zeros > 0.25 and len(returns) >= 20:
        found.append(f"Stale prices: {zeros:.0%} of the returns are exactly zero. {STALE_TREATMENT}")
    if looks_like_percent(returns, periods_per_year):
        found.append(
            f"A typical log return has size {typical_size(returns):.2g}. Check that these are prices."
        )
    return found


def seam_warnings(table: Table, history: DatedColumn, returns: np.ndarray) -> list[str]:
    """A large move just where a column of text changes or the table is interrupted, as between two files."""
    large = np.abs(returns) > _SEAM_MOVE * typical_size(returns)
    if len(returns) == len(history.dates) or not large.any():  # Only prices make a false return at a seam.
        return []
    rows = history.positions
    breaks = np.abs(np.diff(np.asarray(table.lines)[rows])) > np.abs(np.diff(rows))
    seams: dict[int | None, np.ndarray] = {}
    for index in range(len(table.headers)):
        if holds(table, index, lambda cell: not is_number(cell)):
            cells = np.array(table.column(index), object)[rows]
            seams[index] = cells[1:] != cells[:-1]
    seams[None] = breaks & (np.abs(np.diff(rows)) == 1)
    for column, changes in seams.items():
        for at in np.flatnonzero(changes & large) if changes.sum() * _ROWS_PER_SEAM <= len(rows) else ():
            move = f"On {day(history.dates[at + 1])} the log return is {returns[at]:+.2f}, just where"
            if column is None:
                where = f"other lines interrupt the table, at {table.place(rows[at + 1])}"
                return [f"{move} {where}. If two assets were pasted together, keep one."]
            before, after = (table.column(column)[row] for row in rows[at : at + 2])
            if not (is_blank(before) or is_blank(after)):
                where = f"{table.label(column)!r} changes from {show(before)} to {show(after)}"
                return [f"{move} {where}. If these are two assets, choose one with --ticker."]
    return []
