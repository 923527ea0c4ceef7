"""What the columns of an option chain are called, and how one of them is read."""

from collections.abc import Iterable

import numpy as np

from torchsej.data.table.cells import Table
from torchsej.data.table.columns import holds
from torchsej.data.table.names import CURRENCIES, words
from torchsej.data.table.numbers import is_number, read_numbers
from torchsej.messages import InputError

SIDES = {"c": "call", "call": "call", "calls": "call", "p": "put", "put": "put", "puts": "put"}

# Names without case, spaces or punctuation. Where a file has several, the earliest is read.
NAMES = {
    "date": "date quotedate tradedate datadate valuationdate pricingdate asofdate asof quotedatetime "
    "quotetime timestamp datetime datum creationtimestamp snapshottime",
    "expiry": "expiry expiration expirydate expirationdate expiredate expdate exdate maturitydate expires "
    "exp verfall maturity expirationtimestamp expirydt expirdate expiredt verfallstag echeance vencimiento",
    "years": "years maturityyears yearstoexpiry yearstomaturity timetomaturityyears timetoexpiryyears",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays calendardays",
    "term": "maturity timetomaturity timetoexpiry ttm tau t expiry",
    "kind": "kind optiontype cpflag callput putcall cp pc right type side option optiontyp putcallind "
    "putcallindicator putcallflag callputflag putorcall callorput",
    "root": "underlyingsymbol underlyingticker secid ticker symbol root",
    "strike": "strike strikeprice strikes exerciseprice basispreis k strikepr strikeprc strikepx",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose underlyingvalue stockprice "
    "indexlevel indexprice underlying s0 s undlpx",
    "rate": "rate riskfreerate interestrate riskfree rf r",
    "dividend": "dividendyield divyield dividend div q",
    "price": "price optionprice premium mid midprice mark markprice last lastprice lastsale ltp close "
    "settle settlement",
    "bid": "bid bidprice bestbid bestbidprice",
    "ask": "ask askprice bestask offer bestoffer bestaskprice offerprice bestofferprice",
}
_NUMERIC = {"years", "days", "term", "spot"}
_UNITS = CURRENCIES | {"%", "pct", "percent", "in", "btc", "eth"}
_VENDORS = {"cf", "opt"}  # The prefixes of Refinitiv's and Bloomberg's fields, as in CF_CLOSE.


def find_columns(table: Table, field: str) -> list[int]:
    """The columns that hold a field: two for the prices of a chain with calls and puts side by side."""
    ignored = _UNITS | _VENDORS | ({"px", *SIDES} if field in ("price", "bid", "ask") else set())
    spelled = [{_join(words(part), ignored) for part in (*parts, " ".join(parts))} for parts in table.headers]
    for name in NAMES[field].split():
        found = [index for index, names in enumerate(spelled) if name in names]
        if found := [index for index in found if field not in _NUMERIC or holds(table, index, is_number)]:
            return found
    if field != "price":
        return []
    bare = [index for index, names in enumerate(spelled) if names == {""} and side(table, index)]
    return [index for index in bare if holds(table, index, is_number)]  # Headed "call" and "put" alone.


def only_column(table: Table, field: str) -> int | None:
    """A field's column. Calls and puts side by side may each repeat it."""
    found = find_columns(table, field)
    if len({tuple(table.column(index)) for index in found}) > 1:
        raise ValueError(f"Several columns could hold the {field}: {table.labels(found)}. Keep one.")
    return found[0] if found else None


def amounts(table: Table, index: int | None, mark: str | None) -> np.ndarray:
    """A column of plain numbers, NaN where it is blank or if there is no such column."""
    if index is None:
        return np.full(len(table.rows), np.nan)
    numbers = read_numbers(table, index, mark)
    if numbers.percent:
        raise ValueError(f"The column {table.label(index)!r} has percent signs. Give plain amounts.")
    return numbers.values


def require(table: Table, index: int, present: np.ndarray, what: str) -> None:
    """Refuse the first cell of a column that is not `what` it should be."""
    if not present.all():
        raise table.fault(int(present.argmin()), index, f"is not {what}. Correct it or delete the row.")


def lacking(table: Table, what: str, *cure: object) -> ValueError:
    """The error for something that no column holds."""
    return InputError(f"Found no {what} among the columns {table.labels(range(len(table.headers)))}. ", *cure)


def side(table: Table, index: int) -> str | None:
    """Whether a column's header says call or put."""
    said = {SIDES[word] for word in words(table.label(index)) if word in SIDES}
    return said.pop() if len(said) == 1 else None


def _join(name: Iterable[str], ignored: frozenset[str]) -> str:
    """The words run together, without units, sides, or the number that pandas adds to a repeated name."""
    text = "".join(word for word in name if word not in ignored and word != "1")
    if "call" in ignored:  # CALLBID has no break between its words.
        return text.removeprefix("call").removeprefix("put")
    return text
