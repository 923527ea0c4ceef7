"""Tables with a row per asset and day: find the column that names the asset, and split the rows by it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchsej.data.read_options import ALL_TICKERS, COLUMN, TICKER, ReadOptions
from torchsej.data.table import names
from torchsej.data.table.cells import Cell, Row, Table, is_empty, list_names
from torchsej.data.table.columns import asset_columns, clock_columns, date_column, holds, is_label
from torchsej.data.table.wide import wide_assets
from torchsej.messages import Flag, InputError

UNNAMED = "log_return"  # Stands for the ticker of a table that names none.


def one_asset(table: Table, options: ReadOptions) -> Table:
    """The rows of the one asset that `options.ticker` names, or that the table holds."""
    assets = split_assets(table, options)
    require_one(list(assets))
    return assets.popitem()[1]


def require_one(tickers: Sequence[str]) -> None:
    """Refuse several tickers where one series is needed."""
    if len(tickers) > 1:
        raise InputError(
            "This command takes one series, but ",
            TICKER,
            f" selects {len(tickers):,}: {list_names(tickers)}. Choose one of them.",
        )


def split_assets(table: Table, options: ReadOptions) -> dict[str, Table]:
    """A table for each ticker asked for, under the name that the file gives it."""
    asked = [options.ticker] if isinstance(options.ticker, str) else options.ticker or []
    every = options.ticker in (None, ALL_TICKERS)
    clocks = [date_column(table, options.date_column), *clock_columns(table)]
    key = _key_column(table, clocks, [] if every else asked)
    if key is None:
        if wide := wide_assets(table, options):
            return wide
        if every:
            return {UNNAMED: table}
        raise InputError(
            f"Found no column of tickers among {table.labels(range(len(table.headers)))}. If each asset has "
            "its own column, choose one with ",
            COLUMN,
            f". If the file holds only {asked[0]!r}, pass ",
            Flag("ticker", ALL_TICKERS),
            " or leave that option out.",
        )
    groups = _groups(table, key, clocks)
    others = [index for index in asset_columns(table) if index != key]
    shown = _shown_names(table, groups, key, others)
    if options.ticker is None and len(groups) > 1:
        raise InputError(
            f"The column {table.label(key)!r} shows {len(groups):,} assets: "
            f"{table.origin.doubt(list_names(shown))}. Choose one with ",
            TICKER,
            ". If they are one asset under several names, delete that column.",
        )
    chosen = range(len(groups)) if every else [_find(table, groups, [key, *others], shown, x) for x in asked]
    return {shown[at]: _part(table, groups[at], shown[at]) for at in chosen}


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return f"{cell:.15g}" if cell == cell else ""


def _folded(text: str) -> str:
    """A ticker without what a typist may vary: case, accents, letter width and a closing point."""
    return names.fold(text).rstrip(".")


def _times(table: Table, clocks: list[int]) -> list[Row]:
    return list(zip(*map(table.column, clocks), strict=True))


def _labels(table: Table, index: int, times: list[Row]) -> list[str]:
    """A column in one spelling. A name written only on the first of its rows is carried down.

    Spellings that share a date are different assets, as the preferred share ABpC is not ABPC.
    """
    labels = list(map(_text, table.column(index)))
    folded = {label: _folded(label) for label in set(labels)}
    if len(set(folded.values())) < len(folded):
        dated = Counter((time, folded[label]) for time, label in set(zip(times, labels, strict=True)))
        distinct = {name for (_, name), count in dated.items() if count > 1}
        folded = {label: label if name in distinct else name for label, name in folded.items()}
    labels = [folded[label] for label in labels]
    written = list(filter(None, labels))
    if labels[0] and 2 * len(written) <= len(labels) and len(set(written)) == len(written):
        for position in range(1, len(labels)):
            labels[position] = labels[position] or labels[position - 1]
    return labels


def _key_column(table: Table, clocks: list[int], asked: Sequence[str]) -> int | None:
    """The column that best tells the rows of one date apart. Of equals, that with the surest name."""
    named = [index for index in asset_columns(table) if index not in clocks]
    unnamed = [
        index
        for index in range(len(table.headers))
        if index not in (*named, *clocks)
        and not names.known_words(table.label(index))
        and holds(table, index, is_label)
    ]
    if not named and not unnamed:
        return None
    times = _times(table, clocks)
    repeats = len(times) - len(set(times))
    # A few repeated dates are mistakes. Many are a sign of several assets, whatever their column is called.
    shared_dates = repeats >= max(2, len(times) / 10)
    left: dict[int, int] = {}
    for index in named + (unnamed if shared_dates or asked else []):
        labels = _labels(table, index, times)
        written = list(filter(None, labels))
        distinct = set(written)
        sure = index in named and names.names_tickers(table.label(index))
        if len(distinct) > max(1, len(labels) - 1 if sure else len(labels) / 2):
            continue  # The column numbers the rows, or holds values.
        remaining = len(times) - len(set(zip(times, labels, strict=True))) if repeats else 0
        in_blocks = sum(map(str.__ne__, written, written[1:])) < len(distinct)
        if (
            sure
            or (index in named and in_blocks)
            or (shared_dates and remaining <= repeats / 10)
            or not set(map(names.loose, distinct)).isdisjoint(map(names.loose, asked))
        ):
            left[index] = remaining
    return min(left, key=left.__getitem__, default=None)


def _groups(table: Table, key: int, clocks: list[int]) -> list[list[int]]:
    """The rows of each asset, in the order in which the assets first appear."""
    groups: dict[str, list[int]] = {}
    for position, label in enumerate(_labels(table, key, _times(table, clocks))):
        groups.setdefault(label, []).append(position)
    if "" not in groups:
        return list(groups.values())
    if len(groups) <= 2:
        return [list(range(len(table.rows)))]
    raise table.fault(groups[""][0], key, "names no asset, unlike other rows. Fill it in or delete the row.")


def _written(table: Table, rows: list[int], index: int) -> list[str]:
    """The different names that some rows have in a column, in order."""
    cells = (row[index] for row in map(table.rows.__getitem__, rows) if index < len(row))
    return list(filter(None, map(_text, dict.fromkeys(cell for cell in cells if not is_empty(cell)))))


def _shown_names(table: Table, groups: list[list[int]], key: int, others: list[int]) -> list[str]:
    """Each asset's last ticker, if no other asset has it, and otherwise its entry in the key column."""
    keys = [next(iter(_written(table, rows, key)), UNNAMED) for rows in groups]
    if not (others and names.names_permanent_id(table.label(key))):
        return keys
    tickers = [[own, *_written(table, rows, others[0])][-1] for own, rows in zip(keys, groups, strict=True)]
    counts = Counter(tickers)
    return [ticker if counts[ticker] == 1 else own for ticker, own in zip(tickers, keys, strict=True)]


def _find(table: Table, groups: list[list[int]], columns: list[int], shown: list[str], asked: str) -> int:
    """The asset that has, or once had, this ticker, number or name."""
    for spelling in (str, _folded, names.loose):
        for index in columns:
            wanted = spelling(asked)
            found = [
                at for at, rows in enumerate(groups) if wanted in map(spelling, _written(table, rows, index))
            ]
            if len(found) == 1:
                return found[0]
            if found:
                keys = [name for at in found for name in _written(table, groups[at], columns[0])[:1]]
                raise InputError(
                    f"{asked!r} stands for {len(found)} assets. Pass ",
                    TICKER,
                    f" with one of their entries in {table.label(columns[0])!r}: {list_names(keys)}.",
                )
    raise InputError(
        f"There is no ticker {asked!r}. Pass ",
        TICKER,
        f" with one of {table.origin.doubt(list_names(shown))}.",
    )


def _part(table: Table, positions: list[int], name: str) -> Table:
    notes = list(table.notes)
    if len(positions) < len(table.rows):
        notes.append(f"Read the {len(positions):,} rows of {name!r}, out of {len(table.rows):,}.")
    rows, lines = [table.rows[at] for at in positions], [table.lines[at] for at in positions]
    return replace(table, rows=rows, lines=lines, notes=notes, warnings=list(table.warnings))
