"""Cells as a source holds them, before and after the table is found among them, and the size limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchsej.messages import InputError

Cell = str | float  # A workbook or a frame gives numbers as such, and dates as ISO text.
Row = tuple[Cell, ...]

MAX_BYTES = 100_000_000  # After decompression.
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000

_BLANKS = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "null", "none", "nil", "nan", "nat", "<na>"}
    | {"na", "n/a", "n.a.", "n.a", "#na", "#nv", "nd", "n/d", "n.d.", "k.a.", "\\n"}
    | {"missing", "holiday", "bank holiday", "closed"}
)


def is_blank(cell: Cell) -> bool:
    """Whether a cell is empty or one of the usual marks for a missing value."""
    if not isinstance(cell, str):
        return cell != cell
    text = cell.strip().lower()
    return text in _BLANKS or text[:4] == "#n/a"  # Bloomberg adds a reason, as in "#N/A Invalid Security".


def is_empty(cell: Cell) -> bool:
    """Whether nothing at all is written in a cell."""
    return isinstance(cell, str) and not cell.strip()


def cell_at(row: Row, index: int) -> Cell:
    """A short row is empty beyond its end."""
    return row[index] if index < len(row) else ""


def show(cell: Cell) -> str:
    """A cell as a message quotes it."""
    text = cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
    return repr(text if len(text) <= 40 else text[:37] + "...")


def check_size(*, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a source beyond the limits."""
    if size > MAX_BYTES or rows > MAX_ROWS or cells > MAX_CELLS:
        raise ValueError(
            f"The data are too large: the limit is {MAX_BYTES // 10**6} MB uncompressed, {MAX_ROWS:,} rows "
            f"and {MAX_CELLS:,} cells. Save only the dates and columns that you need."
        )


class NoReturnsError(InputError):
    """A series has too few values for a return, or none within the dates asked for."""


@dataclass(frozen=True)
class Origin:
    """What kind of source the cells come from."""

    description: str
    row_word: str = "row"  # What its user calls a row: a text file has lines.
    separator: str | None = None
    day_zero: str = "1899-12-30"  # Of spreadsheet serial numbers.
    guessed_encoding: str | None = None  # A code page that may be the wrong one.

    def doubt(self, quoted: str) -> str:
        """Text of the source for a message, with the cure if its letters may have been decoded wrongly."""
        if self.guessed_encoding is None or quoted.isascii():
            return quoted
        return f"{quoted} (read as {self.guessed_encoding}; if the letters are wrong, pass --encoding)"


@dataclass
class CellGrid:
    """All rows of a source, with the line on which each starts."""

    rows: list[Row]
    lines: Sequence[int]
    origin: Origin


@dataclass
class Table(CellGrid):
    """The data rows alone. `headers[j]` holds what each header row says above column j.

    `titles` are the rows above the last header row, by line.
    """

    headers: list[tuple[str, ...]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    titles: dict[int, Row] = field(default_factory=dict)

    def column(self, index: int, limit: int | None = None) -> list[Cell]:
        """The cells of a column, or the first `limit` of them."""
        return [row[index] if index < len(row) else "" for row in self.rows[:limit]]

    def label(self, index: int) -> str:
        """The name by which messages and options know a column."""
        return " ".join(part for part in self.headers[index] if part) or f"column {index + 1}"

    def labels(self, indices: Sequence[int]) -> str:
        """Some columns, listed for a message."""
        return self.origin.doubt(list_names([self.label(index) for index in indices]))

    def place(self, position: int) -> str:
        """Where a data row stands in the source, as in "line 12"."""
        return f"{self.origin.row_word} {self.lines[position]}"

    def fault(self, position: int, index: int, problem: str) -> ValueError:
        """The error for one cell; `problem` continues the sentence that quotes it."""
        cell = self.origin.doubt(show(cell_at(self.rows[position], index)))
        return InputError(f"In {self.place(position)}, column {self.label(index)!r}: {cell} ", problem)


def list_names(names: Sequence[str]) -> str:
    """Some names for a message, as in "'AAA', 'BBB' and 30 more"."""
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    return ", ".join(map(repr, names[:20])) + more


def list_lines(origin: Origin, lines: Sequence[int]) -> str:
    """Some line numbers for a message, as in "lines 4, 9, 12 and 30 more"."""
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"{origin.row_word}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
