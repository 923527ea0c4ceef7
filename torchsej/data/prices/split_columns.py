"""The share splits that a table lists beside its prices."""

import re
from itertools import pairwise

import numpy as np

from torchsej.data.prices.history import DatedColumn
from torchsej.data.read_options import ReadOptions
from torchsej.data.split_list import split_ratio
from torchsej.data.table import names
from torchsej.data.table.cells import Table, is_blank
from torchsej.data.table.columns import holds
from torchsej.data.table.numbers import read_numbers

_AS_FRACTION = re.compile(r"\d\s*(:|/|-?\s*for)")


def split_column(table: Table, prices: int) -> int | None:
    """The column of splits that goes with a column of prices."""
    asset = names.subject(table.headers[prices])
    found = (
        index
        for index, header in enumerate(table.headers)
        if index != prices
        and names.names_splits(header)
        and names.subject(header) <= asset
        and not holds(table, index, lambda cell: str(cell).strip().isalpha())  # Such as train and test.
    )
    return next(found, None)


def listed_splits(table: Table, index: int, history: DatedColumn, options: ReadOptions) -> dict[str, float]:
    """Each split's ratio by its day, within the history. Vendors differ on which way round a ratio goes."""
    times, cells = history.row_times, table.column(index)
    inside = np.flatnonzero((times >= history.dates[0]) & (times <= history.dates[-1]))
    rows = [row for row in inside[np.argsort(times[inside])].tolist() if not is_blank(cells[row])]
    ratios = {
        row: x for row in rows if _AS_FRACTION.search(text := str(cells[row])) and (x := split_ratio(text))
    }
    others = [row for row in rows if row not in ratios]
    numbers = read_numbers(table, index, options.decimal_mark, others).values
    if {"facpr", "facshr"} & set(names.words(table.label(index))):
        numbers += 1  # CRSP counts the additional shares.
    ratios.update(zip(others, numbers.tolist(), strict=True))

    by_day: dict[str, float] = {}
    for day, row in zip(np.datetime_as_string(times[rows], "D").tolist(), rows, strict=True):
        if ratios[row] > 0 and (ratios[row] != 1 or day not in by_day):
            by_day[day] = ratios[row]
    # A cumulative factor stands on most rows and keeps its value between them. A split is a change in it.
    on_most_days = 2 * len(by_day) > len(np.unique(history.dates.astype("M8[D]")))
    kept = any(before == after != 1 for before, after in pairwise(by_day.values()))
    if names.names_cumulative_splits(table.headers[index]) or (on_most_days and kept):
        by_day = {day: before / after for (_, before), (day, after) in pairwise(by_day.items())}
    return {day: ratio for day, ratio in by_day.items() if ratio != 1}
