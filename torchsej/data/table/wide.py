"""Tables with a row per day and a column, or a group of columns, for each asset."""

import re
from collections.abc import Collection
from dataclasses import replace

from torchsej.data.read_options import ALL_TICKERS, TICKER, ReadOptions
from torchsej.data.table import names
from torchsej.data.table.cells import Row, Table, cell_at, is_blank, list_names
from torchsej.data.table.columns import clock_columns, date_column, holds, side_by_side
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.numbers import is_number
from torchsej.messages import InputError

_Group = tuple[list[int], list[int]]  # The columns of one asset's dates and times, and those of its values.
_MARKET_SECTOR = re.compile(r"(?: [A-Z]{2} Equity| Index| Curncy| Comdty)$", re.IGNORECASE)


def wide_assets(table: Table, options: ReadOptions) -> dict[str, Table]:
    """A table for each ticker asked for. Empty if none is, or the columns are not of several assets."""
    groups = _dated_groups(table)
    if options.ticker is None:
        if groups and options.column is None:
            shown = f"The table shows {len(groups):,} assets: {table.origin.doubt(list_names(list(groups)))}."
            raise InputError(shown, " Choose one with ", TICKER, ".")
        return {}
    groups = groups or _groups_on_shared_dates(table, options)
    if not groups or options.ticker == ALL_TICKERS:
        chosen = list(groups)
    else:
        asked = [options.ticker] if isinstance(options.ticker, str) else options.ticker
        chosen = [_find(list(groups), name) for name in asked]
    return {name: _part(table, *groups[name], options) for name in chosen}


def same_name(asked: str, known: Collection[str]) -> str | None:
    """The one known name that is meant: as written, else but for case, punctuation and leading zeros.

    AAA also means Bloomberg's "AAA US Equity".
    """
    for spelling in (str, names.fold, names.loose):
        if spelling(asked) and (found := [name for name in known if spelling(name) == spelling(asked)]):
            return found[0] if len(found) == 1 else None
    found = [name for name in known if names.fold(_MARKET_SECTOR.sub("", name)) == names.fold(asked)]
    return found[0] if len(found) == 1 else None


def _is_field(text: str) -> bool:
    """Whether a header names what a column holds, such as "Adj Close", and no asset."""
    return bool(names.known_words(text)) and not names.subject([text])


def _groups_on_shared_dates(table: Table, options: ReadOptions) -> dict[str, _Group]:
    """Each asset's columns. Of several header rows, the one that names the assets has the fewest fields."""
    clocks = sorted({date_column(table, options.date_column), *clock_columns(table)})
    values = [
        index
        for index, parts in enumerate(table.headers)
        if index not in clocks
        and any(parts)
        and not table.label(index).startswith("Unnamed: ")
        and holds(table, index, is_number)
        and not holds(table, index, is_date)
    ]
    rows = [_carried(row) for row in zip(*(table.headers[index] for index in values), strict=True)]
    if not (rows := [row for row in rows if len(set(row)) > 1]):
        return {}
    row = min(rows, key=lambda row: sum(map(_is_field, row)))
    closes = any(_is_field(text) and names.price_rank([text]) >= 3 for text in row)
    if closes or 2 * sum(map(_is_field, row)) > len(row):
        return {}
    groups: dict[str, _Group] = {}
    for index, text in zip(values, row, strict=True):
        groups.setdefault(_without_field(text), (clocks, []))[1].append(index)
    return {} if len(groups) < 2 or (options.column is not None and len(groups) == len(values)) else groups


def _dated_groups(table: Table) -> dict[str, _Group]:
    """Each asset's columns, if it has its own dates.

    Their names are in the first row above the data that has different ones for each column of dates.
    """
    blocks = side_by_side(table)
    for row in [*table.titles.values(), *zip(*table.headers, strict=True)] if blocks else ():
        found = [_named_in(row, dates, values) for dates, values in blocks.items()]
        groups = {name: columns for block in found for name, columns in block.items()}
        if all(found) and len(groups) == sum(map(len, found)):
            return groups
    labels = {dates: table.label(values[0]) for dates, values in blocks.items()}
    if len(set(labels.values())) < len(labels):
        labels = {dates: f"column {values[0] + 1}" for dates, values in blocks.items()}
    elif all(map(_is_field, labels.values())):
        return {}  # One asset's open and close may each have a time. But LOW beside HD is a ticker.
    return {labels[dates]: ([dates], values) for dates, values in blocks.items()}


def _named_in(row: Row, dates: int, values: list[int]) -> dict[str, _Group]:
    """The assets that a row names above one column of dates and its values."""

    def asset(index: int) -> str:
        cell = cell_at(row, index)
        text = _without_field(" ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}")
        other = is_blank(text) or is_date(text) or text.startswith("Unnamed") or names.asset_rank(text)
        return "" if other or _is_field(text) or _is_field(re.sub(r"\.\d+$", "", str(cell))) else text

    groups: dict[str, _Group] = {}
    for index, name in zip(values, _carried(tuple(map(asset, (dates, *values))))[1:], strict=True):
        groups.setdefault(name, ([dates], []))[1].append(index)
    return {} if "" in groups else groups


def _carried(row: tuple[str, ...]) -> list[str]:
    """A name above several columns may stand above the first alone."""
    filled: list[str] = []
    for text in row:
        filled.append(text or next(reversed(filled), ""))
    return filled


def _without_field(text: str) -> str:
    """The asset in a header such as "AAA Adj Close", "AAA.Volume" or "Close_AAA"."""
    while (match := re.fullmatch(r"(.+?)[\s._:/-]+([^\W\d_]+)", text)) and _is_field(match[2]):
        text = match[1]
    while (match := re.fullmatch(r"([^\W\d_]+)[\s._:/-]+(.+)", text)) and _is_field(match[1]):
        text = match[2]
    return text


def _find(tickers: list[str], asked: str) -> str:
    if (found := same_name(asked, tickers)) is None:
        raise InputError(
            f"There is no ticker {asked!r}. Pass ", TICKER, f" with one of {list_names(tickers)}."
        )
    return found


def _part(table: Table, clocks: list[int], own: list[int], options: ReadOptions) -> Table:
    """The dates and one asset's columns, without the rows that are there for other assets."""
    headers = [table.headers[index] for index in (*clocks, *own)]
    if not names.date_words(headers[0]) and len(clocks) == 1 and not holds(table, clocks[0], is_date):
        headers[0] = (*headers[0], "date")
    label = table.label(own[0])
    if len(own) == 1 and options.kind == "prices" and _is_field(label) and not names.price_rank([label]):
        headers[-1] = (*headers[-1], "close")  # LOW and VOL are tickers too
    rows = list(zip(*map(table.column, (*clocks, *own)), strict=True))
    kept = [at for at, row in enumerate(rows) if not all(map(is_blank, row[len(clocks) :]))]
    notes = [*table.notes, f"Read the {len(kept):,} rows with a value in {table.labels(own)}."]
    return replace(
        table,
        headers=headers,
        rows=[rows[at] for at in kept],
        lines=[table.lines[at] for at in kept],
        notes=notes,
        warnings=list(table.warnings),
    )
