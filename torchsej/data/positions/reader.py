"""`read_positions`: every row and column is used or named as ignored, and a doubtful one stops the read."""

import re
import warnings
from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from torchsej.data.positions import sums
from torchsej.data.positions.columns import (
    Columns,
    assign_columns,
    ignored_columns,
    is_converted,
    require_understood,
)
from torchsej.data.positions.layout import Known, filled, has_figures, read_sheet, subset
from torchsej.data.positions.result import Positions
from torchsej.data.positions.rows import Rows, is_note
from torchsej.data.positions.vocabulary import CURRENCIES, SCALE, key, said, text, words
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Cell, Row, Table, is_blank, show
from torchsej.data.table.columns import holds
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.sources import Source
from torchsej.data.table.wide import same_name
from torchsej.messages import Flag, InputError

_VENUE = re.compile(r":[a-z]{4}$| [A-Z]{2} Equity$| Index$| (NASDAQ\.NMS|NYSE|ARCA)$")
_DAY = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}|\d\d?,? (?:\w+ )?\d{4}|\d{8}")
_KEPT = "asset quantity amount price multiplier currency group date option kind strike expiry years exercise"


def read_positions(
    source: Source,
    options: ReadOptions | None = None,
    assets: Collection[str] = (),
    *,
    needs: str = "amount",
    exercise: str | None = None,
) -> Positions:
    """Read a file or DataFrame of positions or option contracts, as a desk or a broker writes it.

    Args:
        assets: a name that differs from one of these only in case, punctuation or venue is taken for it.
        needs: "amount" or "quantity". That is what `options.column` holds, and a lone column called "Amount".
            With no column for either, the quantity of each row is 1.
        exercise: of listed options on anything but a known index. Otherwise they are American.
    """
    options, known = options or ReadOptions(), _matcher(assets)
    sheet = read_sheet(source, options, known)
    figures = [at for at, row in enumerate(sheet.rows) if has_figures(row)] or list(range(len(sheet.rows)))
    taken = assign_columns(subset(sheet, figures), known, needs, options.column)
    notes = {
        sheet.lines[at]: row
        for at, row in enumerate(sheet.rows)
        if is_note(row, taken, known, figures[0] < at < figures[-1])
    }
    table, titles = (
        subset(sheet, [at for at, x in enumerate(sheet.lines) if x not in notes]),
        sheet.titles | notes,
    )
    if not table.rows:
        raise ValueError("Found no positions. Give a row for each, with a name and an amount or a quantity.")
    _refuse_a_scale(table, taken, titles)

    rows = Rows(table, taken, options)
    frame = rows.frame(known, needs, exercise)
    held = (frame.role == "position").to_numpy()
    require_understood(
        subset(table, np.flatnonzero(held).tolist()), taken, ~(frame[needs] < 0)[held], frame.option[held]
    )
    if not {needs, "quantity"} & taken.keys() and (needs == "amount" or "amount" in taken):
        raise InputError(
            f"Found no {'amounts of money' if needs == 'amount' else 'quantities'} among the columns "
            f"{table.labels(range(len(table.headers)))}. Add a column {needs!r}, or name one with ",
            Flag("column"),
            ".",
        )
    dated = "as of" if "as of" in taken else "date"
    varied = len(set(rows.texts(dated)) - {""}) > 1
    frame["date"] = rows.dates(dated, held & varied)
    frame["section"] = np.searchsorted(sorted(titles), frame.index)
    frame["shape"] = [hash(tuple(map(is_blank, row))) for row in table.rows]
    remarks = (
        _value_shares(frame, rows, options.column is not None)
        if needs == "amount"
        else _size_contracts(frame, rows)
    )
    _settle_roles(frame, rows, needs, titles, dated)
    remarks += _convert(frame, rows) if needs == "amount" else []

    positions = frame.role == "position"
    unread = {line: cause for line, cause in rows.unread.items() if frame.role[line] in ("position", "total")}
    ignored = dict.fromkeys(titles, "outside the table") | frame.role[~positions].to_dict()
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return Positions(
        frame.loc[positions & ~frame.index.isin(list(unread)), [*_KEPT.split(), "settlement"]],
        needs,
        {meaning: ", ".join(map(table.label, found)) for meaning, found in taken.items()},
        [table.label(index) for index in ignored_columns(table, taken)],
        {line: why for line, why in sorted(ignored.items()) if line not in unread},
        dict(sorted(unread.items())),
        table.origin.row_word,
        table.warnings + remarks,
    )


def _matcher(assets: Collection[str]) -> Known:
    alike = {key(x).lstrip("0") for name in assets for x in (name, name.partition(" ")[0])}  # For speed.

    @cache
    def known(cell: Cell) -> str | None:
        names = (text(cell), _VENUE.sub("", text(cell)))
        likely = (name for name in names if key(name).lstrip("0") in alike)
        return next(filter(None, (same_name(name, assets) for name in likely)), None)

    return known


def _line(row: Row) -> str:
    return " ".join(map(text, filled(row)))


def _refuse_a_scale(table: Table, taken: Columns, titles: dict[int, Row]) -> None:
    lines = {f"{table.origin.row_word} {line}": _line(row) for line, row in titles.items()}
    labels = [table.label(taken[x][0]) for x in ("amount", "quantity", "price") if x in taken]
    for place, written in [*lines.items(), *((f"the header {label!r}", label) for label in labels)]:
        if found := SCALE.search(written):
            raise ValueError(
                f"In {place}, {found[0]!r} says that the figures may be scaled. Give them in single units, "
                "and delete those words."
            )


def _value_shares(frame: pd.DataFrame, rows: Rows, trusted: bool) -> list[str]:
    """Fill in amounts as quantity times price, and check the file's own, unless they are `trusted`."""
    worth, held = frame.quantity * frame.price * frame.multiplier, frame.role == "position"
    if "amount" in rows.taken and not trusted:
        label, ratio = rows.table.label(rows.taken["amount"][0]), (frame.amount / worth).abs()
        pence = (ratio - 0.01).abs() < 0.001  # and bonds, whose prices are in percent
        foreign = is_converted(label) and ("currency" in rows.taken or not re.search("[$€£¥]", label))
        rows.refuse(
            held & ((ratio < 0.5) | (ratio > 2)) & ~pence & ~frame.option & (worth.abs() > 1) & (not foreign),
            "amount",
            f"is far from the quantity times the price. If it is the market value, pass --column {label!r}.",
        )
    priced = held & frame.amount.isna() & worth.notna()
    if priced.any() and "amount" in rows.taken and is_converted(rows.table.label(rows.taken["amount"][0])):
        return []  # The price may be in another currency.
    frame["amount"] = frame.amount.mask(priced, worth)
    return [f"The amount is the quantity times the price in {priced.sum():,} of the rows."] * bool(
        priced.any()
    )


def _size_contracts(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """With no multiplier a contract is on one unit, unless the file's own value shows otherwise."""
    single = frame.option & (frame.multiplier == 1) & ("multiplier" not in rows.taken)
    larger = single & ((frame.amount / (frame.quantity * frame.price)).abs() > 2)
    rows.refuse(larger, "amount", "is more than the quantity times the price. Add a column 'multiplier'.")
    remarks = ["No column gives quantities, so each is 1."] * ("quantity" not in rows.taken)
    return remarks + ["With no multiplier, a contract is on one unit of the underlying."] * bool(single.any())


def _settle_roles(frame: pd.DataFrame, rows: Rows, needs: str, titles: dict[int, Row], dated: str) -> None:
    """Mark the rows that repeat others, and refuse those that may."""
    word, size = rows.table.origin.row_word, needs if frame[needs].notna().any() else "quantity"
    frame.loc[sums.repeated_lots(frame, size, word), "role"] = "lots of a summary"
    for line in sums.unlabelled_totals(frame, size):
        frame.loc[line, "role"] = "total"
        rows.unread.pop(line, None)
    held = frame.role == "position"
    if needs == "amount":
        rows.refuse(held & (frame.asset == "") & ~frame.option, None, "it names no asset.")
    for line in frame.index[held & frame[needs].isna() & frame.quantity.isna()]:
        what = f"amount for {frame.asset[line]!r}" if needs == "amount" else "quantity"
        rows.unread.setdefault(line, f"there is no {what}.")
    whole = not any(frame.role[line] == "position" for line in rows.unread)
    vouched = sums.check_totals(frame, word) if whole else set()
    book = frame[(frame.role == "position") & ~frame.index.isin(list(rows.unread))]
    again = sums.instruments(book).duplicated(keep=False)
    if dated in rows.taken and (dated == "as of" or again.any() or not book.option.all()):
        earlier = sums.earlier_dates(book, rows.table.label(rows.taken[dated][0]), dated == "as of")
        frame.loc[earlier, "role"], book = "an earlier date", book.drop(earlier)
    if size in rows.taken or "price" in rows.taken:
        sums.refuse_unmarked_summaries(book, size, vouched, word)
    _refuse_unknown_dates(book, rows)
    _refuse_meaningful_titles(book, size, titles, word)


def _refuse_unknown_dates(book: pd.DataFrame, rows: Rows) -> None:
    """A position that comes again under another date may be another day's, unless those date trades."""
    table, trades = (
        rows.table,
        {"trade", "open", "opened", "acquired", "purchase", "purchased", "entry", "lot"},
    )
    for index in ignored_columns(table, rows.taken):
        if holds(table, index, is_date) and trades.isdisjoint(words(table.label(index))):
            days = pd.Series(table.column(index), table.lines)[book.index]
            if (days.groupby(sums.instruments(book)).nunique() > 1).any():
                raise ValueError(
                    f"A position comes again under another date in {table.label(index)!r}. Name that column "
                    "'as of' to take the last date's positions, or 'trade date' to add them up."
                )


def _refuse_meaningful_titles(book: pd.DataFrame, size: str, titles: dict[int, Row], row_word: str) -> None:
    """The titles of a table's sections may give their side, their currency or their date."""
    lines, seen = sorted(titles), dict[str, set[str]]()
    starts = [0, *book.section.unique()]
    for start, (stop, rows) in zip(starts, book.groupby("section"), strict=False):
        for line in lines[start:stop]:
            title = _line(titles[line])
            said_here = set(words(title))
            sides = {said("side", word) for word in said_here if len(word) > 3} - {None}
            found = {"dates": {*_DAY.findall(title)}, "currencies": said_here & CURRENCIES}
            if (
                sides == {"short"}
                and len(said_here) < 5
                and "term" not in said_here
                and (rows[size] > 0).all()
            ):
                raise ValueError(
                    f"In {row_word} {line}, {show(title)} may mark the positions below as short. Make them "
                    "negative, or add a column 'side'."
                )
            for name, values in found.items():
                if start and values - seen.get(name, values) and (name == "dates" or not any(book.currency)):
                    raise ValueError(
                        f"The titles, as in {row_word} {line}, give the positions different {name}. Keep the "
                        "positions of one."
                    )
                if values:
                    seen[name] = seen.get(name, set()) | values


def _convert(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """Amounts in several currencies become those in one, where the file gives them or the rates."""
    held = frame.role == "position"
    converted = "amount" in rows.taken and is_converted(rows.table.label(rows.taken["amount"][0]))
    several = len(set(frame.currency[held]) - {""}) > 1
    if several and not converted and "exchange rate" in rows.taken:
        rates, converted = rows.numbers("exchange rate"), True
        rows.refuse(held & ~(rates > 0), "exchange rate", "is not a rate of exchange.")
        frame["amount"] *= rates
    if converted:
        frame["currency"] = ""
    return ["The amounts are in the file's base currency, and exchange rates are taken as fixed."] * (
        converted and several
    )
