"""`read_positions`: every row and column is used or named as ignored, and a doubtful one stops the read."""

import re
import warnings
from collections.abc import Collection
from functools import cache

import numpy as np
import pandas as pd

from torchsej.data.positions import doubts, sums
from torchsej.data.positions.columns import (
    assign_columns,
    ignored_columns,
    is_converted,
)
from torchsej.data.positions.holdings import holdings, is_note
from torchsej.data.positions.layout import Known, has_figures, read_sheet, subset
from torchsej.data.positions.result import Positions
from torchsej.data.positions.rows import Rows
from torchsej.data.positions.vocabulary import key, text, words
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import Cell, Row, is_blank
from torchsej.data.table.sources import Source
from torchsej.data.table.wide import same_name
from torchsej.messages import Flag, InputError

_VENUE = re.compile(r":[a-z]{4}$| [A-Z]{2} Equity$| Index$| (NASDAQ\.NMS|NYSE|ARCA)$")
_KEPT = (
    "asset quantity amount price implied_volatility multiplier currency group date option kind strike expiry "
    "years exercise settlement payoff barrier monitoring"
)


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
    table = subset(sheet, [at for at, line in enumerate(sheet.lines) if line not in notes])
    if not table.rows:
        raise ValueError("Found no positions. Give a row for each, with a name and an amount or a quantity.")
    doubts.refuse_a_scale(table, taken, titles := sheet.titles | notes)

    rows = Rows(table, taken, options)
    frame = holdings(rows, known, needs, exercise)
    held = (frame.role == "position").to_numpy()
    long, options_held = (~(frame[needs] < 0))[held].tolist(), frame.option[held].tolist()
    doubts.refuse_doubtful_columns(subset(table, np.flatnonzero(held).tolist()), taken, long, options_held)
    if not {needs, "quantity"} & taken.keys() and (needs == "amount" or "amount" in taken):
        raise InputError(
            f"Found no {'amounts of money' if needs == 'amount' else 'quantities'} among the columns "
            f"{table.labels(range(len(table.headers)))}. Add a column {needs!r}, or name one with ",
            Flag("column"),
            ".",
        )
    frame["date"] = rows.dates("as of", held & (len(set(rows.texts("as of")) - {""}) > 1))
    frame["section"] = np.searchsorted(sorted(titles), frame.index)
    frame["shape"] = [hash(tuple(map(is_blank, row))) for row in table.rows]
    remarks = (_value_shares if needs == "amount" else _size_contracts)(frame, rows)
    _settle_roles(frame, rows, needs, titles)
    remarks += _convert(frame, rows) if needs == "amount" else []

    positions = frame.role == "position"
    unread = {line: cause for line, cause in rows.unread.items() if frame.role[line] in ("position", "total")}
    if needs == "amount":  # The terms of an option matter only where it is valued.
        unread = {line: cause for line, cause in unread.items() if not frame.option[line]}
    ignored = dict.fromkeys(titles, "outside the table") | frame.role[~positions].to_dict()
    for message in table.warnings:
        warnings.warn(message, stacklevel=2)
    return Positions(
        frame.loc[positions & ~frame.index.isin(list(unread)), _KEPT.split()],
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


def _value_shares(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """Fill in amounts as quantity times price, and check the file's own unless their column was asked for."""
    worth, held = frame.quantity * frame.price * frame.multiplier, frame.role == "position"
    if "amount" in rows.taken and rows.options.column is None:
        label, ratio = rows.table.label(rows.taken["amount"][0]), (frame.amount / worth).abs()
        rows.refuse(
            held & frame.future & worth.isna() & {"exposure", "notional"}.isdisjoint(words(label)),
            "amount",
            "may not be this future's exposure. Add its quantity, price and multiplier, or if it is, pass "
            f"--column {label!r}.",
        )
        pence = (ratio - 0.01).abs() < 0.001  # and bonds, whose prices are in percent
        foreign = is_converted(label) and ("currency" in rows.taken or not re.search("[$€£¥]", label))
        rows.refuse(
            held & ((ratio < 0.5) | (ratio > 2)) & ~pence & ~frame.option & (worth.abs() > 1) & (not foreign),
            "amount",
            f"is far from the quantity times the price. If it is the market value, pass --column {label!r}.",
        )
    if "multiplier" in rows.taken and "quantity" not in rows.taken:
        scaled = held & ~frame.option & (frame.multiplier != 1)
        rows.refuse(scaled, "multiplier", "may scale the amount, since there is no quantity.")
    priced = held & frame.amount.isna() & worth.notna()
    if priced.any() and "amount" in rows.taken and is_converted(rows.table.label(rows.taken["amount"][0])):
        return []  # The price may be in another currency.
    frame["amount"] = frame.amount.mask(priced, worth)
    return (
        [f"In {priced.sum():,} of them the amount is the quantity times the price."] if priced.any() else []
    )


def _size_contracts(frame: pd.DataFrame, rows: Rows) -> list[str]:
    """With no multiplier a contract is on one unit, unless the file's own value shows otherwise."""
    single = frame.option & (frame.multiplier == 1) & ("multiplier" not in rows.taken)
    larger = single & ((frame.amount / (frame.quantity * frame.price)).abs() > 2)
    rows.refuse(larger, "amount", "is more than the quantity times the price. Add a column 'multiplier'.")
    remarks = ["No column gives quantities, so each is 1."] * ("quantity" not in rows.taken)
    return remarks + ["With no multiplier, a contract is on one unit of the underlying."] * bool(single.any())


def _settle_roles(frame: pd.DataFrame, rows: Rows, needs: str, titles: dict[int, Row]) -> None:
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
    if "as of" in rows.taken:
        earlier = sums.earlier_dates(book, rows.table.label(rows.taken["as of"][0]))
        frame.loc[earlier, "role"], book = "an earlier date", book.drop(earlier)
    doubts.refuse_unlike_rows(book, rows.table, rows.taken)
    doubts.refuse_meaningful_titles(book, size, titles, word)
    if size in rows.taken or {"price", "quantity"} <= rows.taken.keys():
        sums.refuse_unmarked_summaries(book, size, vouched, word)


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
    remark = "The amounts are in the file's base currency, and exchange rates are taken as fixed."
    return [remark] if converted and several else []
