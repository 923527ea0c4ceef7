"""The cells of the positions, read by their columns' meanings. A faulty row is set aside with its cause."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from torchsej.data.positions.columns import Columns
from torchsej.data.positions.layout import filled, subset
from torchsej.data.positions.vocabulary import said, text
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Table, is_blank, show
from torchsej.data.table.date_spellings import DateForm, date_fields, is_date
from torchsej.data.table.dates import read_dates
from torchsej.data.table.numbers import is_number, read_numbers

SIZES = ("amount", "quantity", "strike")


class Rows:
    """Reads columns by their meaning. `unread` gathers the first fault of each line."""

    def __init__(self, table: Table, taken: Columns, options: ReadOptions) -> None:
        self.table, self.taken, self.options = table, taken, options
        self.unread: dict[int, str] = {}
        self._refuse_shifted_cells()

    def texts(self, meaning: str) -> list[str]:
        cells = self.table.column(self.taken[meaning][0]) if meaning in self.taken else [""] * len(self)
        return ["" if is_blank(cell) and text(cell) != "NA" else text(cell) for cell in cells]

    def numbers(self, meaning: str, *, strict: bool = True, shares: bool = False) -> np.ndarray:
        """NaN where blank. Anything else that is no number is a fault, if the column is read `strict`ly.

        `shares` may be in percent, and are if they are marked so or if most are over 3.
        """
        values = np.full(len(self), np.nan)
        if meaning not in self.taken:
            return values
        index, mark = self.taken[meaning][0], self.options.decimal_mark
        valid = np.array([is_number(cell) for cell in self.table.column(index)])
        if strict:
            self.refuse(~valid & (np.array(self.texts(meaning)) != ""), meaning, "is not a number.")
        commas = self.table.origin.separator == ","  # A comma inside such a file's numbers marks thousands.
        with suppress(*() if strict else (ValueError,)):
            read = read_numbers(self.table, index, mark, np.flatnonzero(valid).tolist(), any_scale=commas)
            if shares and (read.percent or np.median(read.values) > 3):
                values[valid] = read.values / 100
                return values
            if read.percent:
                raise ValueError(
                    f"The column {self.table.label(index)!r} has percent signs. Give plain numbers."
                )
            values[valid] = read.values
        return values

    def dates(self, meaning: str, wanted: np.ndarray) -> np.ndarray:
        """Of the `wanted` rows. The other columns of dates help to settle the order of day and month."""
        days = np.full(len(self), "NaT", "M8[D]")
        if meaning not in self.taken:
            return days
        index, cells = self.taken[meaning][0], self.texts(meaning)
        valid = wanted & [_is_day(cell, self.options.date_order) for cell in cells]
        self.refuse(wanted & ~valid & (np.array(cells) != ""), meaning, "is not a date.")
        if valid.any():
            table = subset(self.table, np.flatnonzero(valid).tolist())
            shape = re.sub(r"\d+", "0", text(table.column(index)[0]))
            alike = [
                i
                for i in range(len(table.headers))
                if i != index
                and all(is_date(x) and re.sub(r"\d+", "0", text(x)) == shape for x in table.column(i))
            ]
            read = read_dates(table, [index, *alike], self.options.date_order, years_ahead=30)
            days[valid] = read.local[: valid.sum()]
        return days

    def refuse(self, faulty: np.ndarray | pd.Series, meaning: str | None, problem: str) -> None:
        """`problem` continues the sentence that quotes a row's cell, or with no `meaning` stands alone."""
        for at in np.flatnonzero(faulty).tolist():
            cause = problem
            if meaning is not None:
                index, row = self.taken[meaning][0], self.table.rows[at]
                cell = show(row[index] if index < len(row) else "")
                cause = f"column {self.table.label(index)!r}: {cell} {problem}"
            self.unread.setdefault(self.table.lines[at], cause)

    def __len__(self) -> int:
        return len(self.table.rows)

    def each(self, meaning: str) -> list[tuple[str, ...]]:
        """By row, the cells of all the columns that have a meaning."""
        columns = [map(text, self.table.column(index)) for index in self.taken.get(meaning, ())]
        return list(zip(*columns, strict=True)) or [()] * len(self)

    def said(self, meaning: str, read: Callable[[str], str | None] | None = None) -> np.ndarray:
        """The one thing that a row's cells say of a meaning, else ""."""
        found = [
            {read(x) if read else said(meaning, x) for x in cells} - {None} for cells in self.each(meaning)
        ]
        if meaning in self.taken:
            self.refuse(np.array([len(x) > 1 for x in found]), meaning, "disagrees with another column.")
        return np.array([x.pop() if x else "" for x in found], object)

    def _refuse_shifted_cells(self) -> None:
        """A separator inside a number, as in 1,000, cuts it in two."""
        rows, width = self.table.rows, len(self.table.headers)
        cure = "Put quotes around numbers that contain the separator."
        sizes = [self.taken[x][0] for x in SIZES if x in self.taken and self.table.origin.separator == ","]
        usual = max(width, min(map(len, rows)))
        for line, row in zip(self.table.lines, rows, strict=True):
            pairs = (f"{text(row[i])},{text(row[i + 1])}" for i in sizes if i + 1 < len(row))
            rest = r"\d{3}" if len(row) > usual else r"0\d\d"
            if filled(row[width:]):
                self.unread[line] = (
                    f"there are {len(row)} cells, more cells than the table's {width} columns. {cure}"
                )
            elif cut := [pair for pair in pairs if re.fullmatch(rf"[^\d,]*\d{{1,3}},{rest}(\.\d+)?", pair)]:
                self.unread[line] = f"{show(cut[0])} may be one number or two. {cure}"


def _is_day(cell: str, order: str | None) -> bool:
    """A month, such as Mar 2019 or 201903, is none. A longer number may be, as a spreadsheet's is."""
    if is_date(cell):
        return date_fields(cell)[0] != DateForm.MONTH
    return is_number(cell) and len(cell) > 4 and (len(cell) != 6 or order is not None)
