"""A table of positions: the name of an asset and an amount of money on each row."""

import math
import os
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from torchsej.data.read_options import ReadOptions
from torchsej.data.table import names
from torchsej.data.table.cells import Cell, Grid, Row, Table, is_blank, is_empty, list_lines, list_names
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.layout import NoTableError
from torchsej.data.table.numbers import is_number, read_numbers
from torchsej.data.table.sources import read_whole_table
from torchsej.data.table.wide import same_name


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(names.fold(text).split())


_MONEY = _vocabulary(
    "amount amounts value mv marketvalue exposure notional money betrag wert marktwert kurswert montant "
    "valeur importe valor importo bedrag"
)
_POSITION = _vocabulary("position positions holding holdings posición posizione bestand")
_NOT_MONEY = _vocabulary(
    "quantity qty shares units lots contracts weight weights % pct percent price cost stück anzahl quantité "
    "gewicht poids cantidad kurs prix"
)
_TOTALS = _vocabulary("total totals subtotal grandtotal sum summe gesamt totale totaal somme suma")
_SIGNS = dict.fromkeys(("long", "buy", "l", "b"), 1.0) | dict.fromkeys(("short", "sell", "s"), -1.0)
#: A comma comes late because it also stands inside numbers, and a space last.
_SEPARATORS = ("\t", ";", "|", ",", " ")


def read_positions(
    path: str | os.PathLike[str], options: ReadOptions, assets: Collection[str] = ()
) -> dict[str, float]:
    """The amount held of each asset, negative if short. Rows of one asset are added up.

    A name that differs from one of `assets` only in case or punctuation is given as it stands there.
    """
    table = _table(path, options, assets)
    key = _name_column(table, assets)
    column = _amount_column(table, key, options.column)
    labels = [_text(cell) for cell in table.column(key)]
    rows = [at for at, name in enumerate(labels) if same_name(name, assets) or not _is_total(name)]
    commas = table.origin.separator == ","  # a comma inside such a file's numbers marks thousands
    numbers = read_numbers(table, column, options.decimal_mark, rows, any_scale=commas)
    if numbers.percent:
        raise ValueError(f"The column {table.label(column)!r} has percent signs. Give amounts of money.")
    amounts = numbers.values
    if len(rows) > 2 and not labels[rows[-1]] and math.isclose(amounts[-1], amounts[:-1].sum(), abs_tol=1):
        rows, amounts = rows[:-1], amounts[:-1]  # a total with no label
    _require_one_date_and_currency(table, rows, (key, column))
    positions: dict[str, float] = {}
    for at, amount in zip(rows, _signed(table, rows, (key, column), amounts), strict=True):
        if not labels[at]:
            raise table.fault(at, key, "names no asset. Fill it in or delete the row.")
        if math.isnan(amount):
            raise table.fault(at, column, f"is no amount for {labels[at]!r}. Fill it in or delete the row.")
        name = same_name(labels[at], assets) or labels[at]
        positions[name] = positions.get(name, 0.0) + float(amount)
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return positions


def _table(path: str | os.PathLike[str], options: ReadOptions, assets: Collection[str]) -> Table:
    grids, fault = list[Grid](), None

    def find(grid: Grid) -> Table:
        grids.append(grid)
        return _find(assets, grid)

    for separator in [options.separator] if options.separator else _SEPARATORS:
        grids.clear()
        try:
            return read_whole_table(path, replace(options, separator=separator), find)
        except NoTableError:
            continue
        except ValueError as error:
            if grids:
                raise
            fault = error  # it may be the wrong separator that leaves a quote open
    raise fault or ValueError(
        f"Found no positions in {path}. Give a row for each, with a name and an amount."
    )


def _text(cell: Cell) -> str:
    """A name, without the apostrophe that keeps a spreadsheet from running it."""
    if not isinstance(cell, str):
        return f"{cell:.15g}" if cell == cell else ""
    text = cell.strip()
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


def _says(cell: Cell, vocabulary: frozenset[str]) -> bool:
    return isinstance(cell, str) and not vocabulary.isdisjoint(names.words(cell))


def _is_total(name: str) -> bool:
    return "".join(names.words(name)) in _TOTALS


def _width(row: Row) -> int:
    return sum(not is_empty(cell) for cell in row)


def _find(assets: Collection[str], grid: Grid) -> Table:
    """The header is the last row of words above the first position. Rows of one cell are titles or notes."""

    def is_known(row: Row) -> bool:
        return any(same_name(_text(cell), assets) for cell in row)

    rows = grid.rows
    numeric = [at for at, row in enumerate(rows) if _width(row) > 1 and any(map(is_number, row))]
    if not numeric:
        raise NoTableError("Found no rows with a name and an amount.")
    first = next((at for at in numeric if is_known(rows[at])), numeric[-1])
    words = [at for at in range(first) if _width(rows[at]) and at not in numeric and not is_known(rows[at])]
    headed = [at for at in words if any(_says(cell, _MONEY | _POSITION | _NOT_MONEY) for cell in rows[at])]
    above = [at for at in headed if _width(rows[at]) > 1] or [at for at in words if _width(rows[at]) > 1]
    header = rows[above[-1]] if above else ()
    body = [
        at
        for at in range(above[-1] + 1 if above else 0, len(rows))
        if rows[at] != header
        and not all(map(is_blank, rows[at]))
        and (
            is_known(rows[at])
            or (_width(rows[at]) > 1 and at <= numeric[-1])
            or (any(map(is_number, rows[at])) and len(rows[at]) > 1 and bool(above or at > first))
        )
    ]
    width = len(header) or len(rows[first])
    headers: list[tuple[str, ...]] = [(_text(cell),) for cell in header] or [("",)] * width
    table = Table([rows[at] for at in body], [grid.lines[at] for at in body], grid.origin, headers)
    for position, row in enumerate(table.rows):
        if _width(row[width:]):
            raise ValueError(
                f"In {table.place(position)} there are {len(row)} cells, but the table has {width} columns. "
                "Put quotes around amounts that contain the separator."
            )
    if skipped := [grid.lines[at] for at in range(body[0], len(rows)) if at not in body and _width(rows[at])]:
        table.warnings.append(f"Skipped {list_lines(grid.origin, skipped)} of the positions, with no amount.")
    return table


def _name_column(table: Table, assets: Collection[str]) -> int:
    def rank(index: int) -> tuple[int, int, bool]:
        known = sum(same_name(_text(cell), assets) is not None for cell in table.column(index))
        wordy = holds(table, index, lambda cell: not (is_number(cell) or is_date(cell)))
        return known, names.asset_rank(table.label(index)), wordy

    return max(range(len(table.headers)), key=rank)


def _amount_column(table: Table, key: int, asked: str | None) -> int:
    others = [index for index in range(len(table.headers)) if index != key]
    if asked is not None:
        if (label := same_name(asked, [table.label(index) for index in others])) is None:
            raise ValueError(
                f"There is no column {asked!r}. Pass --column with one of {table.labels(others)}."
            )
        return next(index for index in others if table.label(index) == label)
    named = any(any(table.headers[index]) for index in others)
    usable = [
        i for i in others if not _says(table.label(i), _NOT_MONEY) and (any(table.headers[i]) or not named)
    ]
    numeric = [
        index for index in usable if holds(table, index, is_number) and not holds(table, index, is_date)
    ]
    money, held = ([i for i in usable if _says(table.label(i), words)] for words in (_MONEY, _POSITION))
    found = money or [i for i in held if holds(table, i, is_number)] or numeric
    found = found or [index for index in usable if holds(table, index, is_number)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"Several columns could hold the amounts: {table.labels(found)}. Pass --column.")
    raise ValueError(
        f"Found no amounts of money among the columns {table.labels(others)}. Add a column of market values, "
        "not of shares or weights, or name it with --column."
    )


def _other_columns(table: Table, rows: list[int], used: tuple[int, int]) -> dict[int, list[str]]:
    columns = {index: table.column(index) for index in range(len(table.headers)) if index not in used}
    return {index: [names.fold(_text(cells[at])) for at in rows] for index, cells in columns.items()}


def _require_one_date_and_currency(table: Table, rows: list[int], used: tuple[int, int]) -> None:
    """Amounts on several dates, or in several currencies, cannot be added up."""
    own = set(names.words(table.label(used[1])))
    converted = not own.isdisjoint(names.CURRENCIES | {"base"})
    for index, cells in _other_columns(table, rows, used).items():
        distinct = sorted(set(cells) - {""})
        dated = names.words(table.label(index)) in (("date",), ("as", "of"), ("as", "of", "date"), ("datum",))
        if len(distinct) > 1 and (dated or (set(distinct) <= names.CURRENCIES and not converted)):
            raise ValueError(
                f"The positions differ in {table.label(index)!r}: {list_names(distinct)}. Give one date's "
                "positions, in one currency."
            )


def _signed(table: Table, rows: list[int], used: tuple[int, int], amounts: np.ndarray) -> np.ndarray:
    """A column of long and short gives the signs, whether or not the shorts are also written as negative."""
    for index, cells in _other_columns(table, rows, used).items():
        named = _says(table.label(index), frozenset({"side", "direction", "short"}))
        if not (named or not {"long", "short", "buy", "sell"}.isdisjoint(cells)):
            continue
        for at, cell, amount in zip(rows, cells, amounts, strict=True):
            if cell not in _SIGNS:
                raise table.fault(at, index, "is neither long nor short. Correct it.")
            if _SIGNS[cell] > 0 > amount:
                raise table.fault(at, index, "has a negative amount. Correct one of them.")
        return np.abs(amounts) * [_SIGNS[cell] for cell in cells]
    return amounts
