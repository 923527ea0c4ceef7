"""Find the table of positions among the titles, notes and other tables of a statement."""

from collections.abc import Callable
from dataclasses import replace

from torchsej.data.options.symbols import parse_symbol
from torchsej.data.positions.vocabulary import HARMLESS, TRADES, key, meanings, text, words
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Cell, CellGrid, Row, Table, is_blank, list_lines, list_names
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.layout import NoTableError
from torchsej.data.table.numbers import is_number
from torchsej.data.table.sources import Source, read_whole_table

#: The asset that a cell names, if it is a known one.
Known = Callable[[Cell], str | None]

_IDENTITIES = {"asset", "description", "underlying", "strike"}
_OPEN_POSITIONS = "openpositions"  # Interactive Brokers begins each row with the name of its table.


def read_sheet(source: Source, options: ReadOptions, known: Known) -> Table:
    """The rows under the header of the positions, whatever they are. `titles` has all the other rows."""
    headed: list[str] = []

    def find(grid: CellGrid) -> Table:
        table = _find(grid, known)
        if sum(bool(meanings(table.label(index))) for index in range(len(table.headers))) > 1:
            headed.append(table.origin.description)
        return table

    table = read_whole_table(source, options, find)
    if len(headed) > 1:
        raise ValueError(f"Several sheets hold positions: {list_names(headed)}. Choose one with --sheet.")
    kept = [at for at, row in enumerate(table.rows) if filled(row)]
    return subset(table, kept)


def subset(table: Table, rows: list[int]) -> Table:
    return replace(table, rows=[table.rows[at] for at in rows], lines=[table.lines[at] for at in rows])


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row if not is_blank(cell)]


def has_figures(row: Row) -> bool:
    """Whether a row has a number beside something else, or an option's symbol."""
    return (len(filled(row)) > 1 and any(map(is_number, row))) or any(map(parse_symbol, row))


def _find(grid: CellGrid, known: Known) -> Table:
    rows = grid.rows
    if (
        grid.origin.separator == " "
        and len(next(filter(None, rows), ())) == 1
        and parse_symbol(" ".join(map(text, rows[-1])))
    ):
        rows = [(" ".join(map(text, row)),) for row in rows]  # A list of symbols, which have spaces in them.
        grid = replace(grid, rows=rows)
    starts = [at for at, row in enumerate(rows) if _is_header(row, known)]
    tables: dict[
        tuple[str, ...], list[int]
    ] = {}  # A header may be repeated on each page or for each account.
    headers: dict[tuple[str, ...], int] = {}
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
        name = tuple("|".join(map(key, rows[start])).rstrip("|").split("|"))
        if any(map(has_figures, rows[start + 1 : stop])) or any(
            known(x) for r in rows[start:stop] for x in r
        ):
            headers.setdefault(name, start)
            tables.setdefault(name, []).extend(range(start + 1, stop))
    found = [name for name, body in tables.items() if _names_holdings(rows[headers[name]], grid, body, known)]
    found = [name for name in found if name[0] == _OPEN_POSITIONS] or found
    found = [name for name in found if not _lists_trades(rows[headers[name]])] or found
    if len(found) > 1:
        where = list_lines(grid.origin, [grid.lines[headers[name]] for name in found])
        raise ValueError(
            f"Tables of positions with different columns start in {where}. Put them under one header."
        )
    top, body = (headers[found[0]], tables[found[0]]) if found else _without_known_header(rows, known)
    header = [text(x) for x in rows[top]] if top >= 0 else [""] * len(rows[body[0]])
    table = Table(rows, grid.lines, grid.origin, [(name,) for name in header])
    inside = {top, *body}
    table.titles = {grid.lines[at]: row for at, row in enumerate(rows) if at not in inside and filled(row)}
    listed = {at for lines in tables.values() for at in lines} | inside
    for at, row in enumerate(rows):
        if at not in listed and has_figures(row) and _is_holding(row, known):
            where = list_lines(grid.origin, [grid.lines[at]])
            raise ValueError(f"In {where} a position stands outside the table. Move it under the header.")
    if others := [grid.lines[headers[name]] for name in tables if name not in found and headers[name] != top]:
        where = list_lines(grid.origin, others)
        table.warnings.append(f"A second table starts in {where}; only that of the positions was read.")
    return subset(table, body)


def _is_header(row: Row, known: Known) -> bool:
    cells = filled(row)
    if any(is_number(cell) or is_date(cell) for cell in cells) or any(map(parse_symbol, cells)):
        return False
    named = sum(bool(meanings(text(cell))) for cell in cells)
    usual = sum(bool(meanings(text(cell))) or not HARMLESS.isdisjoint(words(cell)) for cell in cells)
    return named > 2 or (
        (named > 1 or (named > 0 and 2 * usual > len(cells) > 1)) and not any(map(known, cells))
    )


def _names_holdings(header: Row, grid: CellGrid, body: list[int], known: Known) -> bool:
    return any(_IDENTITIES & meanings(text(cell)).keys() for cell in header) or any(
        _is_holding(grid.rows[at], known) for at in body
    )


def _is_holding(row: Row, known: Known) -> bool:
    return any((known(cell) and not is_number(cell)) or parse_symbol(cell) for cell in row)


def _lists_trades(header: Row) -> bool:
    held = any({"amount", "strike"} & meanings(text(cell)).keys() for cell in header)
    said = {word for cell in header for word in words(cell)}
    return not held and bool(said & TRADES) and bool(said & {"date", "time", "datum"})


def _without_known_header(rows: list[Row], known: Known) -> tuple[int, list[int]]:
    """The header is then the last row of words above the first position, or -1 if there is none."""
    figures = [at for at, row in enumerate(rows) if has_figures(row)]
    if not figures:
        raise NoTableError(
            "Found no positions. Give a row for each, with a name and an amount or a quantity."
        )
    first = next((at for at in figures if any(map(known, rows[at]))), figures[-1])
    above = [at for at in range(first) if at not in figures and not any(map(known, rows[at]))]
    named = [at for at in above if any(meanings(text(cell)) for cell in rows[at])]
    wide = [at for at in above if len(filled(rows[at])) > 1 and not any(map(is_date, rows[at]))]
    if top := [at for at in named if len(rows[at]) >= len(filled(rows[first]))] or wide:
        return top[-1], list(range(top[-1] + 1, len(rows)))
    start = next(at for at, row in enumerate(rows) if has_figures(row) or any(map(known, row)))
    return -1, list(range(start, len(rows)))
