"""xlsx workbooks. Formulas count as their saved values; nothing is evaluated."""

import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import date, time
from typing import Any, BinaryIO

from torchsej.data.table.cells import Cell, CellGrid, Origin, Row, Table, check_size
from torchsej.data.table.layout import NoTableError


def read_workbook(file: BinaryIO, sheet: str | None, find: Callable[[CellGrid], Table]) -> Table:
    """The table on the named sheet, or on the only visible sheet that has one."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, which we do not read.
        try:
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        except Exception as error:  # openpyxl lets through whatever its parsers raise.
            raise _damaged(error) from None
        with closing(book):
            names = ", ".join(repr(page.title) for page in book.worksheets)
            if sheet is None:
                pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            else:
                pages = [
                    page for page in book.worksheets if page.title.strip().lower() == sheet.strip().lower()
                ]
            if not pages:
                raise ValueError(f"The workbook has no sheet {sheet!r}. Pass --sheet with one of {names}.")
            grids = {page.title: _grid(page, book.epoch.date().isoformat()) for page in pages}
    tables = {}
    for title, grid in grids.items():
        with suppress(NoTableError):
            tables[title] = find(grid)
    if not tables:
        raise NoTableError(
            f"Found no data rows with a date and a number in {', '.join(map(repr, grids))}. If the cells "
            "hold formulas, open the workbook and save it once, so that their values are stored."
        )
    tables = {title: table for title, table in tables.items() if len(table.rows) > 1} or tables
    if len(tables) > 1:
        raise ValueError(
            f"Several sheets hold data: {', '.join(map(repr, tables))}. Choose one with --sheet."
        )
    return tables.popitem()[1]


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"The workbook is damaged ({error}). Save it again, as xlsx or CSV.")


def _grid(page: Any, day_zero: str) -> CellGrid:
    page.reset_dimensions()  # The size that a sheet declares is often wrong.
    rows: list[Row] = []
    cells = 0
    source = page.iter_rows(values_only=True)
    while True:
        try:
            row = next(source, None)
        except Exception as error:
            raise _damaged(error) from None
        if row is None:
            return CellGrid(
                rows, range(1, len(rows) + 1), Origin(f"workbook, sheet {page.title!r}", day_zero=day_zero)
            )
        cells += len(row)
        check_size(rows=len(rows), cells=cells)
        rows.append(tuple(map(_cell, row)))


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)
