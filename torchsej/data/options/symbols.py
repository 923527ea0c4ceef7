"""An option's terms from its symbol, as in SPX210521C03700000, SPY 21MAY21 370 C or BTC-21MAY21-35000-C."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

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
# As American brokers and Bloomberg spell it out: SPY 05/21/2021 370.00 C, or SPY US 05/21/21 C370 Equity.
_ROOT = r"(?P<root>[A-Z][A-Z.\d]{0,6}) +(?:US +)?"
_DAY = r"(?P<day>\d\d?/\d\d?/(?:20)?\d\d|\d{6}|\d\d?[A-Z]{3}(?:20)?\d\d|[A-Z]{3} ?\d\d? ?(?:'|,? 20)\d\d) +"
_STRIKE, _KIND = r"\$?(?P<strike>\d{1,7}(?:\.\d{1,4})?)", r"(?P<kind>C|P)(?:ALL|UT)?"
_SPELLED = [
    re.compile(f"{_ROOT}{_DAY}{terms}(?: EQUITY| INDEX)?", re.ASCII)
    for terms in (f"{_STRIKE} +{_KIND}", f"{_KIND} *{_STRIKE}")
]

#: The roots of options on American indices: the index, and whether they settle at the open or the close.
_INDICES = {root: (root, "open") for root in ("SPX", "NDX", "RUT", "DJX", "VIX", "SOX")}
_INDICES |= {root: (root, "close") for root in ("XSP", "XND", "NQX", "MRUT", "OEX", "MXEA", "MXEF")}
_INDICES |= {root: (root[:3], "close") for root in ("SPXW", "SPXQ", "SPXPM", "NDXP", "RUTW", "DJXW")}
_INDICES |= {"VIXW": ("VIX", "open"), "XEO": ("OEX", "close")}


@dataclass(frozen=True)
class Symbol:
    """What a symbol says and implies. `crypto` is whether it has the form of a crypto exchange.

    `multiplier` is None where contracts differ in size, as do those adjusted for a split, whose root ends in
    a digit.
    """

    root: str
    expiry: date
    strike: float
    kind: str
    crypto: bool
    multiplier: float | None

    @property
    def exercise(self) -> str | None:
        """None if the root is of no known index, as a stock's is not."""
        if self.crypto or self.root in _INDICES:
            return "american" if self.root == "OEX" else "european"
        return None

    @property
    def settlement(self) -> str:
        return settlement_of(self.root)


def settlement_of(root: str) -> str:
    """Whether its options end at the "open" or the "close"."""
    return _INDICES[root][1] if root in _INDICES else "close"


def underlying_of(root: str) -> str:
    """In capitals. That of SPXW is SPX."""
    return _INDICES[root.upper()][0] if root.upper() in _INDICES else root.upper()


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


@lru_cache(maxsize=4096)
def parse_symbol(cell: Cell) -> Symbol | None:
    """The terms in a cell, or None if it is no option symbol."""
    text = str(cell).strip().upper()
    if not (
        match := next(filter(None, (form.fullmatch(text) for form in (_LISTED, _DASHED, *_SPELLED))), None)
    ):
        return None
    written, root, crypto = match["day"], match["root"].lstrip("^"), match.re is _DASHED
    if written.isdecimal():
        year, month, day = int(written[-6:-4]), int(written[-4:-2]), int(written[-2:])
    elif "/" in written:
        month, day, year = map(int, written.split("/"))
    else:
        _, year, month, day = date_fields(re.sub(r"(?:(?<=[A-Z])|')(\d\d)$", r" 20\1", written))
    strike = float(match["strike"].replace("D", "."))
    if match.re is _LISTED and match["strike"].isdecimal() and len(match["strike"]) == 8:
        strike /= 1000
    try:
        expiry = date(2000 + year % 100, month, day)
    except ValueError:
        return None
    if crypto:  # Exchanges that name a pair, as in BTC-USD, list fractions or multiples of a coin.
        multiplier = 1.0 if match.start("day") == len(root) + 1 else None
    else:
        multiplier = None if root[-1:].isdigit() else 100.0
    return Symbol(root, expiry, strike, "call" if match["kind"] == "C" else "put", crypto, multiplier)
