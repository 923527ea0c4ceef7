"""What each column of a table of positions means."""

import re
from collections.abc import Sequence

from torchsej.data.options.symbols import parse_symbol
from torchsej.data.positions.layout import Known, filled
from torchsej.data.positions.vocabulary import (
    CELLS,
    CONVERTED,
    CURRENCIES,
    GENERAL,
    key,
    meanings,
    payoff_of,
    said,
    text,
    words,
)
from torchsej.data.table.cells import Cell, Table, is_blank
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.names import asset_rank
from torchsej.data.table.numbers import is_number
from torchsej.data.table.wide import same_name
from torchsej.messages import Flag, InputError

#: By meaning, the columns that hold it.
Columns = dict[str, list[int]]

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
    take("underlying", [i for i in named("underlying") + _of_underlying(table, free) if not numeric([i])][:1])
    take("asset", _asset_column(table, [*free, *taken.get("symbol", ())], known, needs))
    labelled = [
        i for i in named("asset") if asset_rank(table.label(i)) < 2 and key(table.label(i)) != "index"
    ]
    take("description", named("description") + [i for i in labelled if not holds(table, i, is_number)])
    if needs == "quantity":
        take("payoff", [i for i in free if _names_payoffs(table, i)])
        for meaning in ("barrier", "monitoring") if "payoff" in taken else ():
            take(meaning, named(meaning)[:1])
    for meaning in CELLS:
        take(meaning, [i for i in free if _says(table, i, meaning)])
    for meaning in ("side", "kind", "exercise"):  # A wrong word under such a header is then named.
        take(meaning, [i for i in named(meaning) if key(table.label(i)) not in GENERAL - {"side"}])
    codes = [i for i in free if holds(table, i, lambda cell: key(cell) in CURRENCIES)]
    take("currency", named("currency") + [i for i in codes if i not in named("currency")])
    take("term", [i for i in numeric(named("term")) if not holds(table, i, _is_long_number)])
    for meaning in ("strike", "expiry", "years", "days", "multiplier", "class", "as of", "group"):
        take(meaning, named(meaning))
    take("exchange rate", named("exchange rate"))

    money = numeric(named("amount")) or named("amount")
    money = [i for i in money if is_converted(table.label(i))] or money
    counts = [i for i in named("quantity") if key(table.label(i)) != "size" or numeric([i])]
    take("quantity", [] if "quantity" in taken else counts + numeric(named("quantity or amount")))
    if not any(map(any, table.headers)) and needs not in taken:
        take(needs, numeric(free))
    if needs == "quantity":
        take("quantity", [] if "quantity" in taken else named("amount or quantity"))
        take("amount", money if len(money) == 1 else [])
        take("price", numeric(named("price"))[:1])
        take("implied volatility", numeric(named("implied volatility"))[:1])
    else:
        take("amount", [] if "amount" in taken else money)
        either = "quantity" if "amount" in taken else "amount"
        take(either, [] if either in taken else named("amount or quantity"))
        take("price", numeric(named("price"))[:1])
        if asked is None and len(sizes := [*taken.get("amount", ()), *taken.get("quantity", ())]) == 1:
            _settle_lone_size(table, taken, sizes[0])
    if "asset" not in taken and "description" in taken and needs == "amount":
        taken["asset"] = taken["description"][:1]
    return taken


def is_converted(header: str) -> bool:
    """Whether a header says that its amounts are all in one currency, as "Value in EUR" does."""
    return not CONVERTED.isdisjoint(words(header)) or bool(re.search(r"[$€£¥]", header))


def ignored_columns(table: Table, taken: Columns) -> list[int]:
    used = {index for found in taken.values() for index in found}
    return [i for i in range(len(table.headers)) if i not in used and any(map(text, table.column(i)))]


def _says(table: Table, index: int, meaning: str) -> bool:
    """Whether a column's cells are those of a meaning. Under an unknown header, a letter is too little."""
    label = table.label(index) if any(table.headers[index]) else ""
    cells = [cell for cell in dict.fromkeys(table.column(index)) if not is_blank(cell)]
    found = [key(cell) for cell in cells if said(meaning, cell)]
    expected = key(label) in GENERAL or meaning in meanings(label)
    if meaning == "side":
        return expected and 2 * len(found) > len(cells)
    if meaning == "exercise" and not expected:
        return bool({"american", "european", "am", "pm"} & set(found)) and len(found) == len(cells)
    return any(len(word) > 2 and word != "eur" for word in found) or (
        expected and 2 * len(found) > len(cells)
    )


def _names_payoffs(table: Table, index: int) -> bool:
    """Under an unknown header, a short word such as "DO" or "VIX" is too little."""
    label = table.label(index)
    expected = (
        key(label) in GENERAL or bool({"payoff", "barrier"} & {*words(label)}) or "kind" in meanings(label)
    )
    return any(
        payoff_of(cell) and (expected or len(key(cell)) > 3) for cell in dict.fromkeys(table.column(index))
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


def _of_underlying(table: Table, free: list[int]) -> list[int]:
    return [i for i in free if {"underlying", "und", "undl"}.intersection(words(table.label(i)))]


def _settle_lone_size(table: Table, taken: Columns, index: int) -> None:
    """A "Position" is money if it shows a currency. An "Amount" that shows none may count shares."""
    label = table.label(index)
    money = is_converted(label) or holds(table, index, lambda x: bool(re.search(r"[$€£¥]|[A-Z]{3}", text(x))))
    if money and "quantity or amount" in meanings(label):
        taken["amount"] = taken.pop("quantity")
    elif not money and "amount or quantity" in meanings(label) and "price" in taken:
        raise ValueError(
            f"Beside a price, {label!r} may hold money or shares. Name that column 'value' or 'quantity'."
        )
