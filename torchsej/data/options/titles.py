"""The date, the expiry and the spot that the lines above an option chain may give."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchsej.data.table.cells import Cell, Row, Table, list_names
from torchsej.data.table.date_spellings import DateForm, date_fields, is_date, split_time
from torchsej.data.table.dates import read_dates
from torchsej.data.table.names import words
from torchsej.data.table.numbers import plain, read_numbers
from torchsej.messages import InputError, Message, Option

_DAY = re.compile(
    r"(?<![\w./-])(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- ]?[^\W\d_]{3,10}\.?(?:(?:-|, ?| )?\d{4}|-?\d\d)"
    r"|[^\W\d_]{3,10}\.?[- ]\d\d?(?:st|nd|rd|th)?(?:-|, ?| )\d{4}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)(?!\d)",
    re.IGNORECASE,
)
# A name may stand between the label and a number with decimals, as in "Underlying Index: NIFTY 14,929.50".
_SPOT = re.compile(
    r"(?:\b(?:last|spot|underlying|close|stock price|index (?:level|price|value))"
    r"(?:[ _](?:price|value|index|level|sale|last))?)[ :=,|$€£]+(?:[a-z]+ (?=[\d,]+\.\d))?"
    r"(?P<number>\d(?:[\d.,']|(?<=\d) (?=\d{3}\b))*)(?![\d.,]*[%:/])",
    re.IGNORECASE,
)
# What the words before a date make of it. The first of these that applies counts.
_LABELS = {
    "expiry": r"\b(exp|expir\w*|maturity|verfall\w*)\b",
    "saved": r"\b(export|generat|download|print|creat|sav|retriev|report)\w*",
    "date": r"\b(date|dated|datum|stand|as of|as on|as at|asof|quoted|timestamp)\b",
}


@dataclass(frozen=True)
class _Mention:
    text: str
    line: int
    label: str | None


def given_day(
    table: Table, field: str, argument: np.datetime64 | None, order: str | None
) -> np.datetime64 | None:
    """The "date" or the "expiry" of all quotes: the argument, or else what the titles say.

    A date in the titles that has no label counts as the date of the quotes.
    """
    mentions = list(_mentions(table))
    found = [mention for mention in mentions if mention.label == field]
    if argument is not None:
        with suppress(ValueError):  # The argument is the cure for a title that cannot be read.
            if found and argument not in _read(table, found, order):
                table.warnings.append(
                    f"The {field} was taken as {argument}, but the file says {found[0].text!r}."
                )
        return argument
    unlabelled = not found and field == "date"
    if unlabelled:
        found = [mention for mention in mentions if mention.label is None]
    if not found:
        return None
    days = np.unique(_read(table, found, order))
    if len(days) > 1:
        listed = list_names([mention.text for mention in found])
        raise InputError(
            f"The lines above the table give several dates: {listed}. Pass ",
            Option(field, ...),
            " to choose.",
        )
    if unlabelled:
        table.warnings.append(
            Message(
                f"The quotes were dated {days[0]}, from {table.origin.row_word} {found[0].line}. ",
                "If that is not their date, pass ",
                Option("date", ...),
                ".",
            )
        )
    return days[0]


def title_spot(table: Table, decimal_mark: str | None) -> float | None:
    """The price of the underlying that the titles give, unless they give several."""
    spots = set()
    for line, text in _lines(table):
        for match in _SPOT.finditer(_DAY.sub(lambda day: "#" if _is_day(day[0]) else day[0], text)):
            # A comma belongs to the number or ends its cell. The table's own numbers settle the mark.
            for number in (match["number"].rstrip(".,"), match["number"].split(",")[0]):
                rows = [(number,), *(("", *row) for row in table.rows[:100])]
                with suppress(ValueError):
                    titled = Table(rows, [line] * len(rows), table.origin, [("spot",)])
                    spots.add(float(read_numbers(titled, 0, decimal_mark, [0]).values[0]))
                    break
    spots.discard(0.0)
    return spots.pop() if len(spots) == 1 else None


def _lines(table: Table) -> Iterator[tuple[int, str]]:
    """Each title as one text, since an unquoted comma may have cut a date or a number in two."""
    glue = {",": ",", " ": " "}.get(table.origin.separator or "", " | ")
    for line, row in table.titles.items():
        cells = (plain(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in row)
        yield line, glue.join(filter(None, cells))[:1000]


def _is_day(text: str) -> bool:
    return text.isdecimal() or is_date(text)


def _mentions(table: Table) -> Iterator[_Mention]:
    for line, text in _lines(table):
        label_start = position = 0
        while match := _DAY.search(text, position):
            position = match.start() + 1
            if _is_day(match[0]):
                before = " ".join(words(text[label_start : match.start()])[-4:])
                label = next((name for name, said in _LABELS.items() if re.search(said, before)), None)
                yield _Mention(match[0], line, label)
                label_start = position = match.end()


def _read(table: Table, mentions: list[_Mention], order: str | None) -> np.ndarray:
    """Dates of the table that are spelled like 01/02/2021 help to settle the order of day and month."""

    def is_open(cell: Cell) -> bool:
        return date_fields(split_time(str(cell))[0])[0] == DateForm.OPEN

    dated = [index for index, cell in enumerate(table.rows[0]) if is_open(cell)]
    witnesses = {c: line for i in dated for c, line in zip(table.column(i), table.lines, strict=True)}
    cells = [(mention.text, mention.line) for mention in mentions]
    rows: list[Row] = [(cell,) for cell, _ in (*cells, *witnesses.items())]
    lines = [line for _, line in (*cells, *witnesses.items())]
    read = read_dates(Table(rows, lines, table.origin, [("date",)]), [0], order, years_ahead=30)
    return read.local[: len(mentions)].astype("M8[D]")
