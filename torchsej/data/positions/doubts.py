"""What stops a read: a column or a title that could change a figure's meaning, and is not understood."""

import re

import pandas as pd

from torchsej.data.positions import vocabulary
from torchsej.data.positions.columns import Columns, ignored_columns, is_converted
from torchsej.data.positions.layout import filled
from torchsej.data.positions.sums import instruments
from torchsej.data.positions.vocabulary import CURRENCIES, MULTIPLES, SCALE, UNITS, key, said, text, words
from torchsej.data.table.cells import Cell, Row, Table, is_blank, list_names, show
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.numbers import is_number

_NEUTRAL = re.compile(r"[01](?:[.,]0*)?|no?|false|none|vanilla|standard", re.IGNORECASE)
_FLAGS = frozenset({"yes", "y", "true", "x", "1"})
_DAY = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}|\d\d?,? (?:\w+ )?\d{4}|\d{8}")
_FX = re.compile(r"fx|(fx|exchange|currency|ccy|conversion)rate|wechselkurs|devisenkurs")
_LABELS = ("description", "class", "group")


def refuse_doubtful_columns(table: Table, taken: Columns, long: list[bool], options: list[bool]) -> None:
    """Of those that are ignored or only label the rows. `table` has the positions' rows alone."""
    sized = "quantity" in taken or ("amount" in taken and not all(options))
    net = any("net" in words(table.label(i)) for x in ("quantity", "amount") for i in taken.get(x, ()))
    unconverted = "currency" not in taken and not any(
        is_converted(table.label(i)) for i in taken.get("amount", ())
    )
    prices = [key(table.label(i)) for i in taken.get("price", ())]
    bare_price = prices == ["price"] and "amount" not in taken
    labels = [index for meaning in _LABELS for index in taken.get(meaning, ())]
    for index in (*ignored_columns(table, taken), *labels):
        header, cells = set(words(table.label(index))), [text(cell) for cell in table.column(index)]
        harmless, numeric = bool(header & vocabulary.HARMLESS), holds(table, index, is_number)
        marked = [cell for cell in cells if not (is_blank(cell) or _NEUTRAL.fullmatch(cell))]
        sided = any(len(word) > 3 and said("side", word) for word in header) and not (harmless or net)
        terms = header == {"ratio"} or (header & vocabulary.TERMS and not header & {"%", "risk", "market"})
        # A fund's name may have "Short" in it, and a spread that is called short has long legs.
        phrased = all(long) and "side" not in taken and index not in taken.get("description", ())
        if not header & vocabulary.OPINIONS and (cell := _short_mark(cells, long, phrased)):
            doubt = f"its {show(cell)} may mark a short position. Name it 'side', with buy or sell in it"
        elif sided and ((numeric and marked) or _FLAGS.intersection(map(key, cells))):
            doubt = "it may tell long from short. Give one quantity or amount, negative if short"
        elif cell := marked[0] if terms and marked else _special(cells, options):
            doubt = f"its {show(cell)} may change what a position is worth. Keep only plain, open positions"
        elif _FX.fullmatch(key(table.label(index))) and numeric and unconverted and len(set(cells)) > 1:
            doubt = "the amounts may be in several currencies. Give them under a header such as 'Value (USD)'"
        elif header & UNITS and (cell := next((x for x in cells if key(x) in MULTIPLES), None)):
            doubt = f"its {show(cell)} may scale the figures. Give them in single units"
        elif bare_price and (header == {"price"} or _dates_a_trade(table, index)):
            doubt = "the column 'Price' may hold the price paid. Name today's 'last price'"
        elif numeric and not (sized or harmless or index in labels):
            doubt = "it may hold the quantities or amounts. Name it 'quantity' or 'amount'"
        else:
            continue
        raise ValueError(f"The column {table.label(index)!r} is not understood, and {doubt}, or delete it.")


def refuse_a_scale(table: Table, taken: Columns, titles: dict[int, Row]) -> None:
    lines = {f"{table.origin.row_word} {line}": _line(row) for line, row in titles.items()}
    labels = [table.label(taken[x][0]) for x in ("amount", "quantity", "price") if x in taken]
    for place, written in [*lines.items(), *((f"the header {label!r}", label) for label in labels)]:
        if found := SCALE.search(written):
            raise ValueError(
                f"In {place}, {found[0]!r} says that the figures may be scaled. Give them in single units, "
                "and delete those words."
            )


def refuse_unlike_rows(book: pd.DataFrame, table: Table, taken: Columns) -> None:
    """Rows that are added up may differ neither in class nor in any date but that of a trade."""
    held = instruments(book)
    for index in (*ignored_columns(table, taken), *taken.get("class", ())):
        label, classes = table.label(index), index in taken.get("class", ())
        if not classes and (
            vocabulary.OF_TRADES.intersection(words(label)) or not holds(table, index, _is_day)
        ):
            continue
        cells = pd.Series(map(text, table.column(index)), table.lines)[book.index]
        plain = (
            key(label) in ("date", "datum") and not book.option.all()
        )  # Each date may have its own assets.
        if (cells[cells != ""].groupby(0 * held if plain else held).nunique() > 1).any():
            cure = (
                "Name that column 'as of' to take the last date's positions, or 'trade date' to add them up."
            )
            raise ValueError(
                f"The positions differ in {label!r}: {list_names(sorted(set(cells) - {''}))}. "
                f"{'Give each security its own name.' if classes else cure}"
            )


def refuse_meaningful_titles(book: pd.DataFrame, size: str, titles: dict[int, Row], row_word: str) -> None:
    """The titles of a table's sections may give their side, their currency or their date."""
    lines, seen = sorted(titles), dict[str, set[str]]()
    for start, (stop, rows) in zip([0, *book.section.unique()], book.groupby("section"), strict=False):
        for line in lines[start:stop]:
            title = set(words(written := _line(titles[line])))
            if (
                _says_short(written)
                and len(title) < (12 if "short" in title else 5)
                and (rows[size] > 0).all()
            ):
                raise ValueError(
                    f"In {row_word} {line}, {show(written)} may mark the positions below as short. Make them "
                    "negative, or add a column 'side'."
                )
            codes = set() if any(book.currency) else title & CURRENCIES
            for name, values in {"dates": {*_DAY.findall(written)}, "currencies": codes}.items():
                if start and values - seen.get(name, values):
                    raise ValueError(
                        f"The titles, as in {row_word} {line}, give the positions different {name}. Keep the "
                        "positions of one."
                    )
                if values:
                    seen.setdefault(name, set()).update(values)


def _line(row: Row) -> str:
    return " ".join(map(text, filled(row)))


def _is_day(cell: Cell) -> bool:
    return is_date(cell) or bool(re.fullmatch(r"(19|20)\d\d[01]\d([0-3]\d)?", text(cell)))


def _dates_a_trade(table: Table, index: int) -> bool:
    """Unlike "Last Trade Date", which is the market's."""
    header = set(words(table.label(index)))
    return bool(header & vocabulary.OF_TRADES) and "last" not in header and holds(table, index, _is_day)


def _special(cells: list[str], options: list[bool]) -> str | None:
    """A cell that closes a position, makes an option exotic, or gives a scale and no figure of its own."""
    for cell, option in dict.fromkeys(zip(cells, options, strict=True)):
        scale = len(words(cell)) <= 3 and SCALE.search(cell) and not re.match(r"\D*[1-9]", cell)
        if (
            key(cell) in vocabulary.GONE
            or scale
            or (option and vocabulary.EXOTIC.search(" ".join(words(cell))))
        ):
            return cell
    return None


def _says_short(phrase: str) -> bool:
    """As "Equity Short" does, but neither "Long/Short Equity" nor "Short-Term Bonds"."""
    found = set(words(phrase))
    sides = {said("side", word) for word in found if len(word) > 3} - {None}
    return sides == {"short"} and found.isdisjoint(("term", "duration", "dated", "maturity", "for"))


def _short_mark(cells: list[str], long: list[bool], phrased: bool) -> str | None:
    """A cell that may say that a position is short, though it was read as long; in a phrase if `phrased`."""
    spelled = {key(cell) or cell for cell in cells} - {""}
    if spelled <= vocabulary.LEDGER and (len(spelled) > 1 or any(len(word) > 1 for word in spelled)):
        return next(filter(None, cells), None)
    letters = spelled <= set("bslkvac")
    signs = set(cells) <= {"", "+", "-", "1", "+1", "-1"} and bool({"+", "-1"} & set(cells))
    for cell, is_long in dict.fromkeys(zip(cells, long, strict=True)):
        worded = said("side", cell) == "short" and len(key(cell).encode()) > 2
        worded |= phrased and "short" in words(cell) and _says_short(cell)
        if is_long and (worded or (letters and key(cell) in ("s", "v")) or (signs and cell in ("-", "-1"))):
            return cell
    return None
