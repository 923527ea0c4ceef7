"""What each row holds: a position with its asset and size, a total, cash, or only a note."""

import re

import numpy as np
import pandas as pd

from torchsej.data.options.symbols import Symbol, parse_symbol, underlying_of
from torchsej.data.positions import vocabulary
from torchsej.data.positions.columns import Columns
from torchsej.data.positions.layout import Known, filled
from torchsej.data.positions.rows import SIZES, Rows
from torchsej.data.positions.terms import add_terms
from torchsej.data.positions.vocabulary import CURRENCIES, TOTALS, key, payoff_of, said, text, words
from torchsej.data.table.cells import Row, is_blank
from torchsej.data.table.names import asset_rank
from torchsej.data.table.numbers import is_number

_TICKER = re.compile(r"[A-Z]{1,5}(?:[./-][A-Z]{1,2})?")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DESCRIBED_OPTION = re.compile(
    rf"(?=.*\b(?:call\b|put\b|[CP] ?\d)).*(?:\d/\d\d?/\d\d|\d{{4}}-\d\d-\d\d|\d ?{_MONTH}|\b{_MONTH} ?'?\d)",
    re.IGNORECASE,
)
#: Under a header that says "side", these are sides too.
_SHORTHAND = dict.fromkeys(("+", "1", "+1", "k", "a", "c"), "long") | dict.fromkeys(("-", "-1", "v"), "short")
_EVERY_GROUP = frozenset({"all", "allaccounts", "consolidated", "combined"})


def is_note(row: Row, taken: Columns, known: Known, among_figures: bool) -> bool:
    """Whether a row is a title or a remark, with nothing of a position in it."""
    cells = {meaning: row[i] for meaning, (i, *_) in taken.items() if i < len(row) and not is_blank(row[i])}
    name, width = text(cells.get("asset", "")), len(filled(row))
    if any(is_number(cells[x]) for x in SIZES if x in cells) or (width > 1 and any(map(is_number, row))):
        return False
    pieces = re.split(r"[;|,\s]+", text(filled(row)[0]))  # A row may have another separator than the rest.
    return not (
        known(name)
        or any(map(parse_symbol, row))
        or (width > 1 and (said("kind", cells.get("kind", "")) or (name and among_figures)))
        or (_TICKER.fullmatch(name) and key(name) not in CURRENCIES | TOTALS and not said("side", name))
        or (any(map(is_number, pieces)) and any(known(x) or key(x) in ("call", "put") for x in pieces))
    )


def holdings(rows: Rows, known: Known, needs: str, exercise: str | None) -> pd.DataFrame:
    """By line. `role` says whether a row is a "position", a "total" or "cash"."""
    names, groups = rows.texts("asset"), rows.texts("group")
    symbols = [next(filter(None, map(parse_symbol, cells)), None) for cells in rows.each("symbol")]
    totals = np.array([_is_total(rows, at, name, known) for at, name in enumerate(names)])
    if not (joined := np.array([key(group) in _EVERY_GROUP for group in groups])).all():
        totals |= joined
    frame = pd.DataFrame(
        {"role": np.where(totals, "total", "position")}, pd.Index(rows.table.lines, name="line")
    )
    frame["named"] = [bool(name or symbol) for name, symbol in zip(names, symbols, strict=True)]
    frame["option"] = _options(rows, names, symbols) & ~totals
    frame["asset"] = [known(x) or x for x in _assets(rows, names, symbols, frame.option.tolist())]
    add_terms(rows, frame, symbols, exercise)
    _sizes(rows, frame, needs)
    frame.loc[_cash(rows, frame, names, known), "role"] = "cash"
    # Beside the account's currency there may be the position's. GBp, for pence, is not GBP.
    codes = max(zip(*rows.each("currency"), strict=True), key=lambda x: len(set(x)), default=[""] * len(rows))
    frame["currency"] = ["" if is_blank(x) else x if x[:2].isupper() else x.upper() for x in codes]
    return frame.assign(group=groups, detail=rows.said("detail"))


def _is_total(rows: Rows, at: int, name: str, known: Known) -> bool:
    """A fund may be called "Total Stock Market", so beside a name only the bare word counts."""
    cells = [words(cell) for cell in rows.table.rows[at] if isinstance(cell, str) and text(cell) != name]
    if name and (known(name) or TOTALS.isdisjoint(words(name))):
        return any("".join(cell) in TOTALS for cell in cells)
    return bool(name) or any(TOTALS.intersection(cell) for cell in cells)


def _options(rows: Rows, names: list[str], symbols: list[Symbol | None]) -> np.ndarray:
    """Whether anything in a row says that it is an option."""

    def says(row: Row, name: str) -> bool:
        texts = [cell for cell in row if isinstance(cell, str)]
        worded = any(key(cell) in vocabulary.OPTIONS and text(cell) != name for cell in texts)
        return worded or any(map(_DESCRIBED_OPTION.match, (cell[:100] for cell in texts)))

    struck = np.array([cell not in ("", "0", "0.0", "0.00") for cell in rows.texts("strike")])
    worded = np.array(list(map(says, rows.table.rows, names)))
    worded |= rows.said("payoff", payoff_of) != ""
    return struck | worded | (rows.said("kind") != "") | np.array([x is not None for x in symbols])


def _assets(rows: Rows, names: list[str], symbols: list[Symbol | None], options: list[bool]) -> list[str]:
    """For an option, its underlying. A column such as "Name" may hold only a label for the leg."""
    label = rows.table.label(rows.taken["asset"][0]) if "asset" in rows.taken else ""
    tickers = asset_rank(label) == 3 or key(label) in ("asset", "stock", "company")
    found = []
    for name, under, symbol, option in zip(names, rows.texts("underlying"), symbols, options, strict=True):
        first = name.partition(" ")[0]
        named = first if tickers or _TICKER.fullmatch(first) else ""
        found.append((underlying_of(symbol.root if symbol else under or named)) if option else name or under)
    return found


def _sizes(rows: Rows, frame: pd.DataFrame, needs: str) -> None:
    """A position is short if its side, its quantity or its amount says so."""
    quantities, amounts = rows.numbers("quantity"), rows.numbers("amount", strict=needs == "amount")
    prices = rows.numbers("price", strict=False)
    sides = rows.said("side", lambda cell: said("side", cell) or _SHORTHAND.get(cell.lower()))
    held, negative = frame.role.to_numpy() == "position", quantities < 0
    if needs == "amount":
        negative |= amounts < 0
    elif "quantity" in rows.taken:
        unsigned = held & (quantities > 0) & (amounts < 0) & (sides == "")
        rows.refuse(unsigned, "amount", "is negative, though the quantity is not. Add a column 'side'.")
    elif "amount" not in rows.taken:
        quantities = np.where(held, 1.0, np.nan)
    if "side" in rows.taken:
        rows.refuse(held & (sides == ""), "side", "is neither long nor short, nor buy or sell.")
        rows.refuse(held & (sides == "long") & negative, "side", "has a negative amount or quantity.")
    signs = np.where(negative | (sides == "short"), -1.0, 1.0)
    frame["quantity"] = np.where(held, signs * np.abs(quantities), quantities)
    frame["amount"] = np.where(held, signs * np.abs(amounts), amounts)
    frame["price"] = np.where(prices > 0, prices, np.nan)
    volatilities = rows.numbers("implied volatility", strict=False, shares=True)
    frame["implied_volatility"] = np.where(volatilities > 0, volatilities, np.nan)


def _cash(rows: Rows, frame: pd.DataFrame, names: list[str], known: Known) -> list[int]:
    """The lines of cash and money market funds. A share called CASH has a price."""
    lines = []
    plain = (frame.role == "position") & ~frame.option & ~((frame.price - 1).abs() > 0.01)
    plain &= ~((frame.quantity - frame.amount).abs() > 0.01 * frame.amount.abs())
    cells = zip(names, rows.each("description"), rows.each("class"), strict=True)
    for line, may_be, (name, described, classes) in zip(frame.index, plain, cells, strict=True):
        texts = (name, *described, *classes)
        spelled = [set(words(cell)) - vocabulary.BESIDE_CASH for cell in texts]
        worded = any(x and x <= vocabulary.CASH for x in spelled) or "moneymarket" in key(" ".join(texts))
        if may_be and worded and not known(name):
            lines.append(line)
    return lines
