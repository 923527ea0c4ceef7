"""Choose the column of dates and the column of values, as a person would, or ask."""

import re
from bisect import bisect
from collections.abc import Callable, Sequence

import numpy as np

from torchsej.data.read_options import COLUMN
from torchsej.data.table import names
from torchsej.data.table.cells import Cell, NoReturnsError, Table, is_blank
from torchsej.data.table.date_spellings import is_date, split_time
from torchsej.data.table.numbers import is_number, plain
from torchsej.messages import Flag, InputError

_SAMPLE_ROWS = 60
_UNSIGNED = re.compile(r"\d+(?:\.\d+)?(?:[eE]\+?\d\d?)?")
_DATE_COLUMN = Flag("date_column")


def holds(table: Table, index: int, test: Callable[[Cell], bool]) -> bool:
    """Whether a column has values, and at least half of a sample of them pass a test."""
    cells = (row[index] for row in table.rows if index < len(row) and not is_blank(row[index]))
    passes = [test(cell) for _, cell in zip(range(20), cells, strict=False)]
    return bool(passes) and 2 * sum(passes) >= len(passes)


def is_label(cell: Cell) -> bool:
    """Whether a cell could name an asset: it is a text or a whole number, but no date."""
    return _is_whole_number(cell) or not (is_number(cell) or is_date(cell))


def asset_columns(table: Table) -> list[int]:
    """The columns that name assets, going by their headers. The surest comes first."""
    ranks = {index: max(map(names.asset_rank, parts), default=0) for index, parts in enumerate(table.headers)}
    found = [index for index, rank in ranks.items() if rank and holds(table, index, is_label)]
    if len(ranks) - len(found) < 2:  # Dates and values need a column each, so "Stock" holds prices.
        found = [index for index in found if not holds(table, index, is_number)]
    return sorted(found, key=lambda index: -ranks[index])


def clock_columns(table: Table) -> list[int]:
    """The columns that hold a time of day and no date."""

    def is_time(cell: Cell) -> bool:
        return isinstance(cell, str) and ":" in cell and not split_time(cell)[0]

    return [index for index in range(len(table.headers)) if holds(table, index, is_time)]


def side_by_side(table: Table) -> dict[int, list[int]]:
    """Each column of dates with its values, where each asset has its own dates, as in Bloomberg's sheets.

    Empty for any other table, such as one that has a day's opening and closing time, or an expiry.
    """
    headers = [
        () if table.label(i).startswith("Unnamed: ") else parts for i, parts in enumerate(table.headers)
    ]
    dates: list[int] = []
    for index, header in enumerate(headers):
        said = names.date_words(header)
        alike = said and said == names.date_words(headers[dates[0] if dates else index])
        if holds(table, index, is_date) or (alike and not holds(table, index, _is_small_number)):
            dates.append(index)
    if len(dates) < 2:
        return {}
    values = [
        index
        for index, header in enumerate(headers)
        if index not in dates
        and (holds(table, index, is_number) or (any(header) and not holds(table, index, is_label)))
    ]
    dates_last = bool(values) and values[0] < dates[0] and values[-1] < dates[-1]
    blocks: dict[int, list[int]] = {}
    for index in values:
        if (at := bisect(dates, index) - (not dates_last)) >= 0:
            blocks.setdefault(dates[at], []).append(index)
    if len(blocks) < 2 or len({names.date_words(headers[key]) for key in blocks} - {frozenset()}) > 1:
        return {}

    def only_dates(key: int) -> bool:
        """Whether a header says nothing but "Date", "Date.1" or the name of the asset beside it."""
        beside = names.words(" ".join(part for index in blocks[key] for part in headers[index]))
        rest = set(names.words(" ".join(headers[key]))) - names.date_words(headers[key]) - set(beside)
        return not beside or all(map(str.isdecimal, rest))

    priced = all(any(names.price_rank(headers[index]) for index in own) for own in blocks.values())
    return blocks if priced or all(map(only_dates, blocks)) else {}


def date_column(table: Table, asked: str | None, values: int | None = None) -> int:
    """The column of dates. Where each asset has its own, that of the column `values`, or else the first."""
    every = range(len(table.headers))
    meant = None if asked is None else _matching(table, asked, every, _DATE_COLUMN)
    blocks = side_by_side(table)
    if blocks and (meant is None or not blocks.keys().isdisjoint(meant)):
        return next((dates for dates, own in blocks.items() if values in own), min(blocks))
    if meant is not None:
        return _only(table, meant, _DATE_COLUMN)
    named = [index for index in every if any(map(names.names_dates, table.headers[index]))]
    found = [index for index in every if holds(table, index, is_date)]
    found = found or [index for index in named if holds(table, index, is_number)]
    if not found:
        # Numbers in an unnamed first column can be dates; in any other they are far more likely prices.
        first = next((index for index in every if holds(table, index, is_number)), None)
        if first is not None and table.label(first) in ("index", f"column {first + 1}"):
            found = [first] if holds(table, first, lambda c: _is_whole_number(c) and float(c) > 1e4) else []
    if not found:
        found = [index for index in every if _holds_unix_times(table, index)][:1]
    if not found and named:
        found = named[:1]  # Reading it will name the cell that is not a date.
    if not found:
        raise ValueError(f"Found no dates among {table.labels(every)}. Add some, or pass --date-column.")
    if len(found) == 1 or len({_days(table, index) for index in found}) == 1:
        return found[0]
    simply_date = [index for index in found if names.words(table.label(index)) == ("date",)]
    return _only(table, simply_date or [index for index in found if index in named] or found, _DATE_COLUMN)


def value_column(table: Table, dates: int, asked: str | None, kind: str) -> int:
    """The column of prices or returns."""
    clocks = {dates, *side_by_side(table)}
    others = [index for index in range(len(table.headers)) if index not in clocks]
    if asked is not None:
        others = _matching(table, asked, others, COLUMN)
        if len(others) == 1:
            return others[0]
    others = [index for index in others if not names.names_splits(table.headers[index])] or others
    filled = [index for index in others if holds(table, index, lambda _: True)]
    labels = [i for i in asset_columns(table) if len(set(table.column(i, _SAMPLE_ROWS))) == 1]
    numeric = [
        i for i in filled if holds(table, i, is_number) and not (i in labels or _counts_rows(table, i))
    ]
    rank = names.price_rank if kind == "prices" else names.return_rank
    ranks = {index: rank(table.headers[index]) for index in others}
    # A badly spelled close is an error to report, not a reason to read another column.
    ranked = [index for index in filled if ranks[index] and not holds(table, index, is_date)]
    if ranked:
        best = max(ranks[index] for index in ranked)
        top = [index for index in ranked if ranks[index] == best]
        top = _without_derived(table, [index for index in top if index in numeric] or top)
        rivals = [] if asked else _other_assets(table, top[0], numeric, ranks)
        chosen = _only(table, sorted({*top, *rivals}), COLUMN)
        if empty := [index for index in others if ranks[index] > best and index not in filled]:
            table.warnings.append(f"{table.labels(empty)} is empty, so {table.labels(top)} was read.")
        return chosen
    if empty := [index for index in others if ranks[index] and index not in filled]:
        raise NoReturnsError(f"The column {table.labels(empty)} is empty. Choose another with ", COLUMN, ".")
    if not filled:
        raise NoReturnsError("The table has dates but no values.")
    chosen = _only(table, numeric or filled, COLUMN)
    if kind == "prices" and names.names_no_price(table.headers[chosen]):
        raise InputError(
            f"The only column, {table.label(chosen)!r}, does not sound like prices. For returns pass "
            "--kind log-returns or --kind simple-returns; for prices name the column with ",
            COLUMN,
            ".",
        )
    if kind == "prices" and names.names_other_price(table.headers[chosen]):
        table.warnings.append(f"There is no closing price, so {table.label(chosen)!r} was read.")
    return chosen


def _days(table: Table, index: int) -> tuple[str, ...]:
    return tuple(split_time(str(cell))[0] for cell in table.column(index))


def _is_whole_number(cell: Cell) -> bool:
    return str(cell).strip().removesuffix(".0").isdecimal()


def _is_small_number(cell: Cell) -> bool:
    """Whether a cell is a number, but too small for a serial number or any other date."""
    return is_number(cell) and not (_is_whole_number(cell) and float(cell) > 1e4)


def _holds_unix_times(table: Table, index: int) -> bool:
    """Whether a column holds Unix times from 1985 to 2039, in any unit, that mostly run one way."""
    cells = [str(cell).strip() for cell in table.column(index, _SAMPLE_ROWS) if not is_blank(cell)]
    if names.known_words(table.label(index)) or not all(map(_UNSIGNED.fullmatch, cells)):
        return False
    times = np.array(list(map(float, cells)))
    steps = np.sign(np.diff(times))
    in_range = any(((times > 4.7e8 * unit) & (times < 2.2e9 * unit)).all() for unit in (1, 1e3, 1e6, 1e9))
    return in_range and bool(abs(steps.sum()) > 0.5 * np.abs(steps).sum())


def _without_derived(table: Table, tied: list[int]) -> list[int]:
    """Beside a plainly named price, leave out columns that repeat it a row apart or that hold changes."""
    plainly_named = [index for index in tied if names.names_plain_price(table.label(index))]
    if len(plainly_named) != 1:
        return tied
    prices = table.column(plainly_named[0], _SAMPLE_ROWS)

    def is_derived(index: int) -> bool:
        cells = table.column(index, _SAMPLE_ROWS)
        shifts = (zip(cells[1:], prices, strict=False), zip(cells, prices[1:], strict=False))
        repeated = max(sum(one == other for one, other in pairs) for pairs in shifts)
        negative = sum(plain(str(cell)).startswith(("-", "(")) and is_number(cell) for cell in cells)
        return repeated >= max(2, 0.8 * (len(cells) - 1)) or negative >= max(2, 0.2 * len(cells))

    return [index for index in tied if index in plainly_named or not is_derived(index)]


def _other_assets(table: Table, best: int, numeric: list[int], ranks: dict[int, int]) -> list[int]:
    """Columns that may be another asset's prices: "Gold price" is no better a choice than "Oil"."""
    asset = names.subject(table.headers[best])

    def is_rival(index: int) -> bool:
        other = names.subject(table.headers[index])
        if ranks[index]:
            return bool(other) and other != asset
        return bool(other) and other.isdisjoint(asset) and not names.known_words(table.label(index))

    return list(filter(is_rival, numeric)) if asset else []


def _counts_rows(table: Table, index: int) -> bool:
    """Whether a column only numbers the rows, as pandas and R do when they save a frame."""
    unnamed = not any(table.headers[index]) or re.match(r"index$|Unnamed: ", table.label(index)) is not None
    return index == 0 and unnamed and all(map(_is_whole_number, table.column(index, 20)))


def _matching(table: Table, asked: str, indices: Sequence[int], flag: Flag) -> list[int]:
    """The columns that a name means: exactly, else but for case and punctuation, else in one header row."""
    wanted = names.words(asked)
    tests: list[Callable[[int], bool]] = [
        lambda index: table.label(index) == asked,
        lambda index: "".join(names.words(table.label(index))) == "".join(wanted),
        lambda index: bool(wanted) and wanted in map(names.words, table.headers[index]),
        lambda index: wanted in ((str(index + 1),), ("column", str(index + 1))),
    ]
    for test in tests:
        if found := list(filter(test, indices)):
            return found
    raise InputError(f"There is no column {asked!r}. Pass ", flag, f" with one of {table.labels(indices)}.")


def _only(table: Table, indices: Sequence[int], flag: Flag) -> int:
    if len(indices) == 1:
        return indices[0]
    alike = len({table.label(index) for index in indices}) < len(indices)
    how = f", by its number ({', '.join(str(index + 1) for index in indices[:20])})" if alike else ""
    raise InputError(
        f"Several columns could be meant: {table.labels(indices)}. Choose one with ", flag, how, "."
    )
