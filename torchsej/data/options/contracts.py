"""A table of option positions. A row that cannot be read is set aside with its cause."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from torchsej.data.options.quote_columns import SIDES, amounts, find_columns, lacking, only_column, require
from torchsej.data.options.quote_terms import (
    check_one_underlying,
    dates_and_maturities,
    read_kinds,
    read_strikes,
)
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Grid, Table, is_blank, is_empty
from torchsej.data.table.layout import find_table
from torchsej.data.table.names import words
from torchsej.data.table.numbers import is_number
from torchsej.data.table.sources import Source, read_whole_table

_EXERCISES = dict.fromkeys(("european", "euro", "eur", "eu", "e"), "european")
_EXERCISES |= dict.fromkeys(("american", "amer", "am", "a"), "american")
_DIRECTIONS = dict.fromkeys(("buy", "bought", "long", "b", "l"), 1.0)
_DIRECTIONS |= dict.fromkeys(("sell", "sold", "short", "s"), -1.0)


@dataclass(frozen=True)
class Contracts:
    """`table` has line, maturity, strike, kind, exercise and quantity. `unread` has each other line's fault.

    `row_word` is what the source calls a line, and `warnings` are about the source as a whole.
    """

    table: pd.DataFrame
    unread: dict[int, str]
    row_word: str
    warnings: list[str]


class _RowError(ValueError):
    def __init__(self, message: str, position: int, cause: str) -> None:
        super().__init__(message)
        self.position, self.cause = position, cause


class _Rows(Table):
    """A table whose errors say which row they are about."""

    def fault(self, position: int, index: int, problem: str) -> ValueError:
        message = str(super().fault(position, index, problem))
        return _RowError(message, position, message.removeprefix(f"In {self.place(position)}, "))

    def set_aside(self, position: int) -> int:
        """Remove a row, and give its line."""
        self.rows, lines = self.rows[:position] + self.rows[position + 1 :], list(self.lines)
        line, self.lines = lines.pop(position), lines
        return line


def read_contracts(source: Source, date: np.datetime64, exercise: str, options: ReadOptions) -> Contracts:
    """As of `date`. A row that names no exercise has `exercise`, and with no such column a quantity is 1."""
    unread: dict[int, str] = {}
    table, first = _Rows(**vars(read_whole_table(source, options, partial(_found, unread=unread)))), None
    dated = find_columns(table, "date")  # a trade's date says nothing of the time that is left
    table = replace(table, headers=[("other",) if i in dated else x for i, x in enumerate(table.headers)])
    named = max((index + 1 for index, parts in enumerate(table.headers) if any(parts)), default=0)
    for position in reversed(range(len(table.rows))) if named and table.origin.separator else ():
        if not all(map(is_empty, table.rows[position][named:])):
            unread[table.set_aside(position)] = "it has more cells than the header has names."
    while table.rows:
        try:
            frame = _read(table, date, exercise, options)
        except _RowError as error:
            first = first or error
            unread[table.set_aside(error.position)] = error.cause
        else:
            check_one_underlying(table)
            return Contracts(frame, unread, table.origin.row_word, list(dict.fromkeys(table.warnings)))
    cause = first or "Every line has more cells than the header has names. Check the separator."
    raise ValueError(f"No contract could be read. {cause}")


def _found(grid: Grid, unread: dict[int, str]) -> Table:
    """The table. A contract that is too damaged to count as part of it goes into `unread`."""
    table = find_table(grid, ragged=True)
    accounted = {*table.lines, *table.titles}
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if line not in accounted and any(map(is_number, row)) and SIDES.keys() & map(_word, row):
            unread[line] = "it does not fit the table. Check its expiry and its strike."
    return table


def _read(table: Table, date: np.datetime64, exercise: str, options: ReadOptions) -> pd.DataFrame:
    strikes, kinds = read_strikes(table, options.decimal_mark), read_kinds(table)
    if kinds is None:
        raise lacking(table, "mark of calls and puts", "Add a column 'kind' that says call or put.")
    maturities = dates_and_maturities(table, options, date)[1]
    if maturities is None:
        raise lacking(table, "expiries", "Add a column 'expiry', 'days' or 'years'.")
    exercises = [exercise] * len(strikes)
    if (index := only_column(table, "exercise")) is not None:
        exercises = [exercise if is_blank(x) else _EXERCISES.get(_word(x), "") for x in table.column(index)]
        require(table, index, np.array(exercises) != "", "european or american")
    quantities = np.ones(len(strikes))
    for field in ("quantity", "multiplier"):
        if (index := only_column(table, field)) is not None:
            factors = amounts(table, index, options.decimal_mark)
            require(table, index, factors > 0 if field == "multiplier" else ~np.isnan(factors), f"a {field}")
            quantities = quantities * factors
    terms = {"line": list(table.lines), "maturity": maturities, "strike": strikes, "kind": kinds}
    return pd.DataFrame(terms | {"exercise": exercises, "quantity": _signed(table, quantities)})


def _signed(table: Table, quantities: np.ndarray) -> np.ndarray:
    """Negative where a column of sides says sold."""
    index = only_column(table, "direction")
    if index is None or index == only_column(table, "kind"):
        return quantities
    signs = np.array([_DIRECTIONS.get(_word(cell), 0.0) for cell in table.column(index)])
    require(table, index, signs != 0, "buy, sell, long or short")
    require(table, index, (signs < 0) | (quantities >= 0), "the side of a negative quantity")
    return signs * np.abs(quantities)


def _word(cell: object) -> str:
    return "".join(words(str(cell)))
