"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from torchsej.data.table.cells import Grid, Origin, Row, check_size
from torchsej.data.table.layout import SAMPLE_ROWS, is_record
from torchsej.data.table.names import known_words

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1254", "gb18030", "cp932", "cp949", "big5", "mac_roman")
# A comma comes late because it also stands inside numbers, and a space last.
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_WRAPPED = re.compile(r'"(?:[^"]|"")*"')


def read_text(data: bytes, encoding: str | None, separator: str | None) -> Grid:
    """Decode a file and split it into cells."""
    encoding = encoding or _encoding(data)
    try:
        # Only names and notes can suffer from a stray byte: a damaged number is refused with its line.
        text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    except (LookupError, UnicodeError):
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    if "\0" in text:
        raise ValueError("This is not a text, xlsx or Parquet file. Save it as one, or pass --encoding.")
    if text.lstrip()[:1] in ("<", "{", "[") and re.match(
        r"\s*(<(!|\?xml|html|table)|\{|\[\s*[\[{])", text, re.I
    ):
        raise ValueError("This is a web page, XML or JSON, not a table. Download or save the data as CSV.")
    head = text[:5000].splitlines()[:-1]
    if len(head) > 1 and all(map(_WRAPPED.fullmatch, head)):  # A spreadsheet took each line for one cell.
        text = re.sub(r'(?m)^"|"(?=\r?$)', "", text).replace('""', '"')
    separator = _given(separator) if separator else _separator(text)
    check_size(rows=max(text.count("\n"), text.count("\r")), cells=text.count(separator) * (separator != " "))
    rows, lines = [], []
    for line, row in _records(io.StringIO(text, newline=None), separator):
        rows.append(row)
        lines.append(line)
    name = _SEPARATORS.get(separator, repr(separator))
    return Grid(
        rows, lines, Origin(f"text, {encoding.removesuffix('-sig')}, {name}-separated", "line", separator)
    )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for nulls, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if nulls.count(0) > 0.35 * len(head):
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # A price file has too few letters for statistics, but the right code page makes its header legible.
    legible = {name: known_words(head.decode(name, errors="replace")) for name in (*_CODE_PAGES, "utf-8")}
    if any(legible.values()):
        return max(legible, key=legible.__getitem__)
    from charset_normalizer import from_bytes

    guess = from_bytes(head, cp_isolation=list(_CODE_PAGES)).best()
    return guess.encoding if guess and sum(byte > 127 for byte in head[:200]) > 20 else "cp1252"


def _given(separator: str) -> str:
    separator = ({name: c for c, name in _SEPARATORS.items()} | {"\\t": "\t"}).get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"--separator must be one character, tab or space, not {separator!r}.")
    return separator


def _separator(text: str) -> str:
    """The separator under which most rows hold data."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return _given(declared[1])
    sample = [line[:2000] for line in text[:1_000_000].splitlines()[:SAMPLE_ROWS]]
    sample = sample[:: 1 + len(sample) // 60] + text[-20_000:].splitlines()[-20:]

    def records(separator: str) -> int:
        lines = (line for line in sample if separator in line and line.count('"') % 2 == 0)
        return sum(is_record(row) for line in lines for _, row in islice(_records([line], separator), 1))

    scores = {separator: records(separator) for separator in _SEPARATORS if separator != " "}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    counts = {separator: sum(separator in line for line in sample) for separator in scores}
    commonest = max(counts, key=counts.__getitem__)
    return " " if 2 * counts[commonest] < len(sample) and records(" ") else commonest


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Each record with the number of its first line."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line.strip() if separator == " " else line

    first = 1
    try:
        for row in csv.reader(feed(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1:  # A quote that is never closed would swallow the rows after it.
                next(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
            yield first, tuple(row)
            first += len(taken)
            taken.clear()
    except csv.Error:
        raise ValueError(f"In line {first} a quote is never closed, or a cell is far too long.") from None
