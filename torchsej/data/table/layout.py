"""Find the table among titles, notes, blank rows and totals."""

import re
from collections import Counter

from torchsej.data.table.cells import (
    Cell,
    CellGrid,
    Row,
    Table,
    cell_at,
    is_blank,
    is_empty,
    list_lines,
    show,
)
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.names import names_dates, words
from torchsej.data.table.numbers import is_number

SAMPLE_ROWS = 300
_MAX_HEADER_ROWS = 4
_LABELLED_VALUE = re.compile(r"[^\W\d][^:]*: +\S*\d")  # As in "Last: 4000.00".
_NUMERALS = re.compile(r"\d[-\d/.:T+ ]{6,}\d")


class NoTableError(ValueError):
    """Nothing in the cells looks like a table of data."""


def is_record(row: Row) -> bool:
    """Whether a row holds two or more numbers or dates."""
    values = (cell for cell in row if is_number(cell) or is_date(cell))
    return next(values, None) is not None and next(values, None) is not None


def find_table(grid: CellGrid) -> Table:
    """Split a grid into header and data rows, and note every other row that is not empty."""
    rows = grid.rows
    key = _key_column(grid)
    start = _first_record(rows, key)
    header = _header_rows(rows, start, key)
    width = max(len(row) for row in rows[min(header, default=start) : start + SAMPLE_ROWS])
    table = Table([], [], grid.origin, _headers([rows[i] for i in header], width))
    table.titles = {grid.lines[i]: rows[i] for i in range(max(header, default=start))[-SAMPLE_ROWS:]}
    body, stop = _body(grid, header, start, key)
    table.rows, table.lines = [rows[i] for i in body], [grid.lines[i] for i in body]
    if grid.origin.separator is not None:
        _check_widths(table, max((len(rows[i]) for i in header), default=len(table.rows[0])), key)

    used = {*header, *body}
    skipped = [i for i, row in enumerate(rows[:stop]) if i not in used and not all(map(is_empty, row))]
    below_header = max(header, default=-1)
    numeric = {i for i in skipped if i > below_header and any(map(is_number, rows[i]))}
    if text := [grid.lines[i] for i in skipped if i not in numeric]:
        table.notes.append(f"Skipped titles and notes in {list_lines(grid.origin, text)}.")
    if numeric:
        where = list_lines(grid.origin, [grid.lines[i] for i in sorted(numeric)])
        table.warnings.append(f"Skipped {where}, where numbers stand outside the table.")
    if stop < len(rows):
        where = list_lines(grid.origin, [grid.lines[stop]])
        table.warnings.append(f"A second table starts in {where}; only the first was read.")
    return table


def _filled(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row) if not is_empty(cell)]


def _is_key(cell: Cell) -> bool:
    """Whether a cell is a date or a number, or an attempt at one that deserves an error."""
    if not isinstance(cell, str):
        return True
    text = cell.strip()
    return bool(_NUMERALS.fullmatch(text)) or 2 * sum(map(str.isdigit, text)) > len(text) or is_date(text)


def _is_date_name(cell: Cell) -> bool:
    return isinstance(cell, str) and names_dates(cell)


def _is_strike_name(cell: Cell) -> bool:
    return isinstance(cell, str) and words(cell) in (("strike",), ("strikes",), ("strike", "price"))


def _is_key_name(cell: Cell) -> bool:
    return _is_date_name(cell) or _is_strike_name(cell)


def _has_number_of_its_own(row: Row, width: int) -> bool:
    return len(_filled(row)) < width and any(map(is_number, row))


def _key_column(grid: CellGrid) -> int:
    """The column that tells data rows from others: the dates, else the strikes or other numbers."""
    sample = grid.rows[:SAMPLE_ROWS]
    if not any(map(is_record, sample)):  # A long history may open with rows that have no values yet.
        sample = grid.rows[-SAMPLE_ROWS:]
    records = [row for row in sample if is_record(row)][-30:]
    dated = [row for row in sample if any(map(is_date, row)) and len(_filled(row)) > 1]
    if not records and len(dated) > 1:
        records = dated  # The values are spelled in some other way, and the first of them will be named.
    if not records:
        filled = [i for i, row in enumerate(grid.rows[:SAMPLE_ROWS]) if _filled(row)]
        if not filled:
            raise NoTableError("The file is empty.")
        middle = filled[len(filled) // 2]
        cells = grid.origin.doubt(", ".join(map(show, grid.rows[middle][:6])))
        raise NoTableError(
            f"Found no data rows with a date and a number; {list_lines(grid.origin, [grid.lines[middle]])} "
            f"holds {cells}. Check the file, or pass --separator."
        )
    dates = Counter(index for row in records for index, cell in enumerate(row) if is_date(cell))
    if dates and 2 * max(dates.values()) >= len(records):
        return dates.most_common(1)[0][0]
    numbers = Counter(index for row in records for index, cell in enumerate(row) if is_number(cell))
    tests = (_is_date_name, _is_strike_name)
    # "Date,20210315" above a wider table is a title, while "Date,7203" above two columns is their header.
    width = len(_filled(records[-1]))
    above = [row for row in sample if not is_record(row) and not _has_number_of_its_own(row, width)]
    named = (index for test in tests for row in above for index, cell in enumerate(row) if test(cell))
    return next((index for index in named if index in numbers), numbers.most_common(1)[0][0])


def _first_record(rows: list[Row], key: int) -> int:
    keyed = (i for i, row in enumerate(rows) if _is_key(cell_at(row, key)) and len(_filled(row)) > 1)
    start = next(keyed, None)
    if start is None:
        raise NoTableError("Found no data rows with a date and a number.")
    # A line such as the latest quote may stand above the header and look like data. The header is then
    # the first row to name the dates or strikes, or a row of names that is wider than all above it.
    key_named = any(_is_key_name(cell_at(row, key)) for row in rows[:start])
    for i in range(start + 1, min(start + 12, len(rows) - 1)):
        if is_record(rows[i]) or not is_record(rows[i + 1]):
            continue
        named = [cell for cell in rows[i] if not (is_blank(cell) or is_number(cell) or is_date(cell))]
        widest = len(named) > max(2, *(len(_filled(row)) for row in rows[:i]))
        if widest or (_is_key_name(cell_at(rows[i], key)) and not key_named):
            return i + 1
    while start > 0 and is_date(cell_at(rows[start - 1], key)):
        start -= 1
    return start


def _header_rows(rows: list[Row], start: int, key: int) -> list[int]:
    """The rows that name the columns, found from the data upwards."""
    columns = _filled(max(rows[start : start + 20], key=lambda row: len(_filled(row))))
    header: list[int] = []
    for i in range(start - 1, -1, -1):
        row, filled = rows[i], _filled(rows[i])
        dated = _is_date_name(cell_at(row, key))
        has_values = not dated and any(is_number(cell) or is_date(cell) for cell in row)
        is_title = not filled or (filled[-1] <= columns[0] and not dated)
        if not header:
            fits = not (is_title or has_values)
        else:
            sides = {"call", "calls", "put", "puts"}.intersection(words(" ".join(map(str, row))))
            wide = len(filled) >= len(columns) - 1 or (filled and filled[0] > columns[0])
            named_below = any(
                _is_date_name(cell_at(rows[j], key)) and len(_filled(rows[j])) > 1 for j in header
            )
            states = any(is_date(cell) or _LABELLED_VALUE.match(str(cell)) for cell in row)
            states = states or _has_number_of_its_own(row, len(columns) - 1)
            fits = not (is_title or has_values or states) and bool(wide or sides or dated)
            # Above a complete header of two columns, "Source,Exchange" is a note, not a second header.
            fits = fits and not (
                named_below and len(filled) == 2 and filled[0] == key and not _is_ticker(row)
            )
            if not fits or len(header) == _MAX_HEADER_ROWS:
                break
        if fits:
            header.insert(0, i)
    return header


def _is_ticker(row: Row) -> bool:
    return words(str(row[0])) in (("ticker",), ("price",))


def _headers(rows: list[Row], width: int) -> list[tuple[str, ...]]:
    def text(cell: Cell) -> str:
        return " ".join(cell.split()).strip("-") if isinstance(cell, str) else f"{cell:.15g}"

    headers = [tuple(text(cell_at(row, index)) for row in rows) for index in range(width)]
    # The corner above the dates names the header rows themselves, as in "Price", "Ticker", "Date".
    return [
        parts[-1:] if parts[1:] and _is_ticker(parts) and names_dates(parts[-1]) else parts
        for parts in headers
    ]


def _body(grid: CellGrid, header: list[int], start: int, key: int) -> tuple[list[int], int]:
    """The data rows, and the row at which a second table starts or the grid ends.

    A row that lacks its date or values stays in if data follow it, so that a message names it later.
    """
    repeats = {tuple(words(str(cell)) for cell in grid.rows[i] if not is_empty(cell)) for i in header}
    body: list[int] = []
    doubtful: list[int] = []
    after_title, other_header = False, None
    # Where assets stand side by side, each with its own dates, one may go on after another has ended.
    other_keys = {
        j for i in (*header, start) for j, x in enumerate(grid.rows[i]) if is_date(x) or _is_date_name(x)
    }
    for i in range(start, len(grid.rows)):
        row = grid.rows[i]
        cell = cell_at(row, key)
        if _is_key(cell) or (
            is_blank(cell)
            and any(_is_key(cell_at(row, j)) and is_record(row[max(j - 1, 0) : j + 2]) for j in other_keys)
        ):
            if (after_title or len(row) == 1) and not is_record(row):
                doubtful.append(i)
                continue
            if other_header is not None:
                raise ValueError(
                    f"A second table seems to start in {grid.origin.row_word} {grid.lines[other_header]}, "
                    "under other column names. Keep one table in the file."
                )
            body += doubtful
            body.append(i)
            doubtful.clear()
            after_title = False
        elif all(map(is_blank, row)):
            continue
        elif tuple(words(str(cell)) for cell in row if not is_empty(cell)) in repeats:
            if after_title:
                return body, i
        elif any(is_number(cell) or is_date(cell) for cell in row):
            doubtful.append(i)
        elif len(_filled(row)) > 1 and any(map(_is_date_name, row)):
            other_header = i
        else:
            after_title = True
    return body, len(grid.rows)


def _check_widths(table: Table, width: int, key: int) -> None:
    """In a text file, a cell too many or too few shifts the others into the wrong columns."""
    named = max((index + 1 for index, parts in enumerate(table.headers) if any(parts)), default=0)
    lengths = Counter(map(len, table.rows))
    has_date_name = [any(map(names_dates, parts)) for parts in table.headers]
    one_more = named and set(lengths) == {width + 1} and _filled(table.rows[0])[-1] == width
    row_names = key == 0 or (has_date_name[key - 1] and is_number(table.rows[0][0]))
    if one_more and row_names and not has_date_name[key]:
        table.headers = [("",), *table.headers[:width]]  # R leaves the row names out of the header.
        return
    for position, row in enumerate(table.rows) if max(lengths) > width else ():
        if not all(map(is_empty, row[width:])):
            raise ValueError(
                f"In {table.place(position)} there are {len(row)} cells, but the table has {width} columns. "
                "Put quotes around numbers and dates that contain the separator, or pass --separator."
            )
    short = [line for line, row in zip(table.lines, table.rows, strict=True) if 1 < len(row) < named]
    if len(short) == len(table.rows):
        raise ValueError(
            f"The header names {named} columns, but {table.place(0)} has {len(table.rows[0])} cells. "
            "Make them agree, or pass --separator."
        )
    if short:
        where = list_lines(table.origin, short)
        table.warnings.append(f"Cells are missing in {where}; they were taken to be the last of the row.")
