"""The terms of an option from its symbol, as in SPX210521C03700000 or BTC-21MAY21-35000-C."""

import re
from dataclasses import dataclass
from datetime import date

from torchsej.data.table.cells import Cell, Table
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import date_fields

# The Options Clearing Corporation's form, and brokers' short form of it, .SPY210521C370.
_LISTED = re.compile(
    r"(?:O:)?[-.]?(?P<root>[A-Z^][A-Z.\d]{0,6}?|\d{1,7}) *(?P<day>\d{6})(?P<kind>[CP])"
    r"(?P<strike>\d{1,8}(?:\.\d{1,4})?)",
    re.ASCII,
)
# The form of crypto exchanges. Some write the decimal point of the strike as a d.
_DASHED = re.compile(
    r"(?P<root>[A-Z\d]+)(?:[-_/][A-Z]+)*[-_](?P<day>\d\d?[A-Z]{3}(?:\d\d)?\d\d|(?:20)?\d{6})"
    r"[-_](?P<strike>\d{1,12}(?:[.D]\d{1,12})?)[-_](?P<kind>C|P)(?:ALL|UT)?(?:[-_][A-Z]+)?",
    re.ASCII,
)


@dataclass(frozen=True)
class Symbol:
    """What a symbol says. `crypto` is whether it has the form of a crypto exchange."""

    root: str
    expiry: date
    strike: float
    kind: str
    crypto: bool


def symbol_column(table: Table) -> int | None:
    """The first column that holds option symbols, whatever its name."""
    every = range(len(table.headers))
    return next(
        (index for index in every if holds(table, index, lambda cell: bool(parse_symbol(cell)))), None
    )


def read_symbols(table: Table) -> list[Symbol] | None:
    """Every row's symbol, if the table has a column of them."""
    if (index := symbol_column(table)) is None:
        return None
    symbols = []
    for position, cell in enumerate(table.column(index)):
        if (symbol := parse_symbol(cell)) is None:
            raise table.fault(
                position, index, "is not the symbol of an option. Correct it or delete the row."
            )
        symbols.append(symbol)
    return symbols


def parse_symbol(cell: Cell) -> Symbol | None:
    """The terms in a cell, or None if it is no option symbol."""
    text = str(cell).strip().upper()
    if not (match := _LISTED.fullmatch(text) or _DASHED.fullmatch(text)):
        return None
    written, crypto = match["day"], match.re is _DASHED
    if written.isdecimal():
        year, month, day = int(written[-6:-4]), int(written[-4:-2]), int(written[-2:])
    else:
        full = re.sub(r"(?<=[A-Z])(\d\d)$", r"20\1", written)
        _, year, month, day = date_fields(full)
    strike = float(match["strike"].replace("D", "."))
    if not crypto and match["strike"].isdecimal() and len(match["strike"]) == 8:
        strike /= 1000
    try:
        expiry = date(2000 + year % 100, month, day)
    except ValueError:
        return None
    return Symbol(match["root"], expiry, strike, "call" if match["kind"] == "C" else "put", crypto)
