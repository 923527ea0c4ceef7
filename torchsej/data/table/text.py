"""Delimited text: its encoding, its separator and its cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

import charset_normalizer

from torchsej.data.table.cells import CellGrid, Origin, Row, check_size

# A price file has too few letters for statistics. Left to choose among all code pages, the library takes
# French for Japanese, and UTF-8 with a euro sign in each row for Greek.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_SAMPLE = 20_000  # Characters.
_MARKUP = re.compile(r"\s*(<(!|\?xml|html|table)|\{|\[\s*[-\d\"]|\[[^\]]*[\[{])", re.IGNORECASE)
_NOT_TEXT = "This is not a text, xlsx or Parquet file. Save it as one, or name its code page with --encoding."
_WRAPPED = re.compile(r'"(?:[^"]|"")*"')


def read_text(data: bytes, encoding: str | None, separator: str | None) -> CellGrid:
    """Decode a file and split it into cells."""
    text, used = _decoded(data, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(_NOT_TEXT)
    if _MARKUP.match(text):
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
    guessed = used if encoding is None and used == "cp1252" else None
    return CellGrid(
        rows, lines, Origin(f"text, {used}, {name}-separated", "line", separator, guessed_encoding=guessed)
    )


def _decoded(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    if encoding is None:
        match = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
        if match is None:
            raise ValueError(_NOT_TEXT)
        return str(match), match.encoding.replace("_", "-").replace("ascii", "utf-8")
    try:
        # Only names and notes can suffer from a stray byte: a damaged number is refused with its line.
        return data.decode(encoding, errors="replace"), encoding
    except (LookupError, UnicodeError):
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None


def _given(separator: str) -> str:
    separator = ({name: c for c, name in _SEPARATORS.items()} | {"\\t": "\t"}).get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"--separator must be one character, tab or space, not {separator!r}.")
    return separator


def _separator(text: str) -> str:
    """CleverCSV's choice, which is a comma for a single column."""
    sample = text[: text.rfind("\n", 0, _SAMPLE) + 1 if len(text) > _SAMPLE else None] or text[:_SAMPLE]
    # Spaces stand inside names and symbols, so they are a candidate only where most lines have nothing else.
    marked = [bool(re.search("[\t;|,]", line)) for line in sample.splitlines() if line.strip()]
    candidates = [mark for mark in _SEPARATORS if mark != " " or 2 * sum(marked) < len(marked)]
    if not any(mark in sample for mark in candidates if mark != ","):
        return ","
    import clevercsv  # It takes longer to load than the rest of the reader.

    dialect = clevercsv.Detector().detect(sample, delimiters=candidates)
    return (dialect and dialect.delimiter) or ","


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
