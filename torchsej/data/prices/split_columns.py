"""The share splits that a table lists beside its prices."""

import re
from itertools import pairwise

import numpy as np

from torchsej.data.prices.history import DatedColumn
from torchsej.data.read_options import ReadOptions
from torchsej.data.split_list import split_ratio
from torchsej.data.table import names
from torchsej.data.table.cells import Table, is_blank
from torchsej.data.table.numbers import read_numbers

_AS_FRACTION = re.compile(r"\d\s*(:|/|-?\s*for)")


def split_column(table: Table, prices: int) -> int | None:
    """The column of splits that goes with a column of prices."""
    asset = names.subject(table.headers[prices])
    found = [
        index
        for index, header in enumerate(table.headers)
        if names.names_splits(header) and names.subject(header) <= asset
    ]
    return next((index for index in found if index != prices), None)


def listed_splits(table: Table, index: int, history: DatedColumn, options: ReadOptions) -> dict[str, float]:
    """Each split's ratio by its day, within the history. Vendors differ on which way round a ratio goes."""
    times = history.row_times
    inside = np.flatnonzero((times >= history.dates[0]) & (times <= history.dates[-1]))
    cells = table.column(index)
    rows = [row for row in inside[np.argsort(times[inside])].tolist() if not is_blank(cells[row])]
    ratios = {row: split_ratio(str(cells[row])) for row in rows if _AS_FRACTION.search(str(cells[row]))}
    numbers = [row for row in rows if ratios.get(row) is None]
    ratios |= zip(
        numbers, read_numbers(table, index, options.decimal_mark, numbers).values.tolist(), strict=True
    )
    said = set(names.words(table.label(index)))
    extra = 1 if said & {"facpr", "facshr"} else 0  # CRSP counts the additional shares.
    days = np.datetime_as_string(times[rows], "D").tolist()
    by_day: dict[str, float] = {}
    for day, row in zip(days, rows, strict=True):
        value = (ratios[row] or 0) + extra
        if value > 0 and (value != 1 or day not in by_day):
            by_day[day] = value
    values = list(by_day.values())
    # A cumulative factor stays at its value from row to row, and a split is a change in it.
    if names.names_cumulative_splits(table.headers[index]) or (
        2 * len(values) > len(np.unique(history.dates.astype("M8[D]")))
        and any(a == b != 1 for a, b in pairwise(values))
    ):
        by_day = {day: before / after for (_, before), (day, after) in pairwise(by_day.items())}
    return {day: ratio for day, ratio in by_day.items() if ratio != 1}
