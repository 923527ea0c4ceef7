"""What each column of a table of positions means, and whether the rest may be ignored."""

import re
from collections.abc import Sequence

from torchsej.data.options.symbols import parse_symbol
from torchsej.data.positions import vocabulary as known_words
from torchsej.data.positions.layout import Known, filled
from torchsej.data.positions.vocabulary import CELLS, CONVERTED, CURRENCIES, key, meanings, said, text, words
from torchsej.data.table.cells import Cell, Table, is_blank, show
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.names import asset_rank
from torchsej.data.table.numbers import is_number
from torchsej.data.table.wide import same_name
from torchsej.messages import Flag, InputError

#: By meaning, the columns that hold it.
Columns = dict[str, list[int]]

#: Headers that say little, so that the cells decide. A column of sides is trusted under these alone.
_GENERAL = frozenset(
    {
        "",
        "type",
        "typ",
        "tipo",
        "side",
        "action",
        "position",
        "pos",
        "transactiontype",
        "positiontype",
        "style",
    }
)
_NEUTRAL = frozenset({"0", "00", "1", "10", "no", "n", "false", "none", "vanilla", "standard"})
_FLAGS = frozenset({"yes", "y", "true", "x"})
_ONE_ONLY = ("amount", "quantity", "multiplier", "strike", "expiry", "years", "days", "term")


def assign_columns(table: Table, known: Known, needs: str, asked: str | None) -> Columns:
    """`needs` is "amount" or "quantity", which the column that was `asked` for holds."""
    taken: Columns = {}
    free = [
        i for i in range(len(table.headers)) if filled(tuple(table.column(i))) or meanings(table.label(i))
    ]

    def take(meaning: str, found: Sequence[int]) -> None:
        if meaning in _ONE_ONLY and len({tuple(table.column(i)) for i in found}) > 1:
            cure = ("Pass ", Flag("column"), ".") if meaning == needs else ("Keep one.",)
            raise InputError(f"Several columns could hold the {meaning}: {table.labels(found)}. ", *cure)
        if found and meaning not in taken:
            taken[meaning] = list(found[:1] if meaning in _ONE_ONLY else found)
            free[:] = [i for i in free if i not in found]

    def named(meaning: str) -> list[int]:
        found = [i for i in free if meaning in meanings(table.label(i))]
        return sorted(found, key=lambda i: meanings(table.label(i))[meaning])

    def numeric(found: Sequence[int]) -> list[int]:
        return [i for i in found if holds(table, i, is_number)]

    if asked is not None:
        labels = [table.label(i) for i in free]
        if (label := same_name(asked, labels)) is None:
            cure = f" with one of {table.labels(free)}."
            raise InputError(f"There is no column {asked!r}. Pass ", Flag("column"), cure)
        take(needs, [free[labels.index(label)]])
    take("symbol", [i for i in free if any(map(parse_symbol, table.column(i)))])
    take("underlying", [i for i in named("underlying") if not holds(table, i, is_number)][:1])
    take("asset", _asset_column(table, [*free, *taken.get("symbol", ())], known, needs))
    labelled = [
        i for i in named("asset") if asset_rank(table.label(i)) < 2 and key(table.label(i)) != "index"
    ]
    take("description", named("description") + [i for i in labelled if not holds(table, i, is_number)])
    for meaning in CELLS:
        take(meaning, [i for i in free if _says(table, i, meaning)])
    for meaning in ("side", "kind", "exercise"):  # A wrong word under such a header is then named.
        take(meaning, [i for i in named(meaning) if key(table.label(i)) not in _GENERAL - {"side"}])
    take("term", [i for i in numeric(named("term")) if not holds(table, i, _is_long_number)])
    for meaning in ("strike", "expiry", "years", "days", "multiplier", "class", "as of", "date", "group"):
        take(meaning, named(meaning))
    take("exchange rate", named("exchange rate"))
    codes = [i for i in free if holds(table, i, lambda cell: key(cell) in CURRENCIES)]
    take("currency", named("currency") + [i for i in codes if i not in named("currency")])

    money = numeric(named("amount")) or named("amount")
    money = [i for i in money if is_converted(table.label(i))] or money
    take("quantity", [] if "quantity" in taken else named("quantity") + numeric(named("quantity or amount")))
    if needs == "quantity":
        take("quantity", [] if "quantity" in taken else named("amount or quantity"))
        take("amount", money if len(money) == 1 else [])
        take("price", numeric(named("price"))[:1] if "amount" in taken else [])
    else:
        take("amount", [] if "amount" in taken else money)
        either = "quantity" if "amount" in taken else "amount"
        take(either, [] if either in taken else named("amount or quantity"))
        take("price", numeric(named("price"))[:1])
        if not any(map(any, table.headers)) and "amount" not in taken:
            take("amount", numeric(free))
        if "amount" not in taken and "quantity" in taken and _is_money(table, taken["quantity"][0]):
            taken["amount"] = taken.pop("quantity")
    if "asset" not in taken and "description" in taken and needs == "amount":
        taken["asset"] = taken["description"][:1]
    return taken


def is_converted(header: str) -> bool:
    """Whether a header says that its amounts are all in one currency, as "Value in EUR" does."""
    return not CONVERTED.isdisjoint(words(header)) or bool(re.search(r"[$€£¥]", header))


def ignored_columns(table: Table, taken: Columns) -> list[int]:
    used = {index for found in taken.values() for index in found}
    return [i for i in range(len(table.headers)) if i not in used and any(map(text, table.column(i)))]


def require_understood(table: Table, taken: Columns, long: Sequence[bool], options: Sequence[bool]) -> None:
    """Refuse an ignored column that could change a figure. `table` has the positions' rows alone."""
    sized = "quantity" in taken or ("amount" in taken and not all(options))
    net = any("net" in words(table.label(i)) for x in ("quantity", "amount") for i in taken.get(x, ()))
    labels = [index for meaning in ("description", "class", "group") for index in taken.get(meaning, ())]
    for index in (*ignored_columns(table, taken), *labels):
        header, cells = set(words(table.label(index))), [text(cell) for cell in table.column(index)]
        harmless, numeric = (
            index in labels or bool(header & known_words.HARMLESS),
            holds(table, index, is_number),
        )
        set_cells = [cell for cell in cells if not is_blank(cell) and key(cell) not in _NEUTRAL]
        flagged = numeric or not _FLAGS.isdisjoint(map(key, cells))
        sided = any(len(word) > 3 and said("side", word) for word in header) and flagged and not harmless
        terms = header & known_words.TERMS - ({"cap"} if harmless else set()) and not header & {"%", "risk"}
        if not header & known_words.OPINIONS and (cell := _short_mark(cells, long)):
            doubt = (
                f"its {show(cell)} may mark a short position. Name it 'side', with buy or sell in each row"
            )
        elif sided and set_cells + [x for x in cells if x == "1"] and not net:
            doubt = "it may tell long from short. Give one quantity or amount, negative if short"
        elif terms and set_cells:
            doubt = f"its {show(set_cells[0])} may change what a position is worth. Delete such rows"
        elif cell := _first(cells, options):
            doubt = f"its {show(cell)} may change what a position is. Keep only plain, open positions"
        elif numeric and not (sized or harmless):
            doubt = "it may hold the quantities or amounts. Name it 'quantity' or 'amount'"
        else:
            continue
        raise ValueError(
            f"The column {table.label(index)!r} is not understood, and {doubt}, or delete the column."
        )


def _first(cells: list[str], options: Sequence[bool]) -> str | None:
    """A cell that gives a scale, closes a position or makes an option exotic."""
    for cell, option in dict.fromkeys(zip(cells, options, strict=True)):
        short = len(words(cell)) <= 3
        special = option and known_words.EXOTIC.search(" ".join(words(cell)))
        if key(cell) in known_words.GONE or special or (short and known_words.SCALE.search(cell)):
            return cell
    return None


def _short_mark(cells: list[str], long: Sequence[bool]) -> str | None:
    """A cell that may say that a position is short, though it was read as long."""
    spelled = {key(cell) or cell for cell in cells} - {""}
    if spelled <= known_words.LEDGER and (len(spelled) > 1 or any(len(word) > 1 for word in spelled)):
        return next(filter(None, cells), None)
    letters = spelled <= set("bslkvac")
    signs = set(cells) <= {"", "+", "-", "1", "+1", "-1"} and bool({"+", "-1"} & set(cells))
    for cell, is_long in dict.fromkeys(zip(cells, long, strict=True)):
        worded = said("side", cell) == "short" and len(key(cell).encode()) > 2
        if is_long and (worded or (letters and key(cell) in ("s", "v")) or (signs and cell in ("-", "-1"))):
            return cell
    return None


def _says(table: Table, index: int, meaning: str) -> bool:
    """Whether a column's cells are those of a meaning. Under an unknown header, a letter is too little."""
    label = table.label(index) if any(table.headers[index]) else ""
    cells = [cell for cell in dict.fromkeys(table.column(index)) if not is_blank(cell)]
    found = [key(cell) for cell in cells if said(meaning, cell)]
    expected = key(label) in _GENERAL or meaning in meanings(label)
    if meaning == "side":
        return expected and 2 * len(found) > len(cells)
    if meaning == "exercise" and not expected:
        return bool({"american", "european", "am", "pm"} & set(found)) and len(found) == len(cells)
    return any(len(word) > 2 and word != "eur" for word in found) or (
        expected and 2 * len(found) > len(cells)
    )


def _asset_column(table: Table, free: list[int], known: Known, needs: str) -> list[int]:
    def rank(index: int) -> tuple[bool, int, int, bool, int]:
        label, matches = table.label(index), len(set(map(known, table.column(index))) - {None})
        headed = "asset" in meanings(label) and (key(label) != "index" or needs == "amount")
        wordy = holds(table, index, lambda cell: not (is_number(cell) or is_date(cell)))
        other = bool(meanings(label).keys() - {"asset", "description", "quantity or amount"})
        plausible = headed or (needs == "amount" and not other and (wordy or matches > 0))
        return (
            plausible and headed and matches > 0,
            plausible * (1 + matches),
            asset_rank(label),
            headed,
            wordy,
        )

    best = max(free, key=rank, default=None)
    return [best] if best is not None and rank(best)[1] else []


def _is_long_number(cell: Cell) -> bool:
    """As 20190315 is, or a spreadsheet's number for a date."""
    return bool(re.match(r"\d{5}", text(cell)))


def _is_money(table: Table, index: int) -> bool:
    """Whether a column such as "Position" shows a currency, in its header or its cells."""
    marked = holds(table, index, lambda cell: bool(re.search(r"[$€£¥]|[A-Z]{3}", text(cell))))
    return "quantity or amount" in meanings(table.label(index)) and (
        marked or is_converted(table.label(index))
    )
