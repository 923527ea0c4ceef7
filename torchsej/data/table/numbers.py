"""Numbers in any common spelling. The decimal mark is decided once for a whole column."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchsej.data.table.cells import Cell, Table, is_blank, show
from torchsej.data.table.names import CURRENCIES, fold

# Not NFKC, which would turn a footnote's superscript into one more digit.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u00a0\u202f\u2009\u3000\u2212\u2013\u2019", "    --'", "\u200b\u200e\u200f\ufeff"
)
_PARTS = re.compile(r"(\D*?)([.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)(\D*)")
_SIMPLE = re.compile(r"-?\d{1,20}(?:\.\d+)?")
_WHOLE = r"(?:\d*|[1-9]\d{0,2}(?:[ ']\d{3})+|[1-9]\d{0,2}(?:T\d{3})+|[1-9]\d?(?:T\d\d)+T\d{3})"
_FORMS = {
    mark: re.compile(_WHOLE.replace("T", f"[{thousands}]") + rf"(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?")
    for mark, thousands in (".,", ",.")
}
_TO_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_UNIT_WORDS = CURRENCIES | {fold(word) for word in ("", "%", "kr", "zł", "kč", "fr", "rs", "円", "元", "원")}


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where blank, and whether they were written with a percent sign."""

    values: np.ndarray
    percent: bool


def plain(text: str) -> str:
    """Text with ASCII digits, spaces and minus signs, trimmed."""
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return cell == cell
    parts = _split(cell)
    return parts is not None and any(form.fullmatch(parts[0]) for form in _FORMS.values())


def read_numbers(
    table: Table,
    index: int,
    decimal_mark: str | None,
    positions: Sequence[int] | None = None,
    *,
    any_scale: bool = False,
) -> Numbers:
    """Read a column at `positions`, or all of it. `any_scale`: a common factor does not matter."""
    cells = table.column(index)
    mark = {"point": ".", "comma": ","}.get(decimal_mark or "") or _mark(table, index, cells, any_scale)
    wanted = cells if positions is None else [cells[position] for position in positions]
    if mark == "." and all(isinstance(cell, str) and _SIMPLE.fullmatch(cell) for cell in wanted):
        return Numbers(np.array(list(map(float, wanted))), False)
    form, to_float = _FORMS[mark], _TO_FLOAT[mark]
    values: list[float] = []
    units: dict[str, int] = {}
    for position in range(len(cells)) if positions is None else positions:
        value = cells[position]
        if isinstance(value, str):
            if parts := _split(value):
                digits, sign, unit = parts
                if not form.fullmatch(digits):
                    problem = f"is not a number with the decimal mark {mark!r}."
                    raise table.fault(position, index, f"{problem} Correct it, or pass --decimal-mark.")
                value = sign * float(digits.translate(to_float))
                if value:
                    units.setdefault(unit, position)
            elif is_blank(value):
                value = math.nan
            else:
                raise table.fault(position, index, "is neither a number nor a blank. Correct or empty it.")
        if math.isinf(value):
            raise table.fault(position, index, "is not finite. Correct or empty it.")
        values.append(value)
    if "%" not in units:
        units.pop("", None)  # A currency sign is often left off; a percent sign changes the value.
    if len(units) > 1:
        first, second, *_ = units.values()
        problem = f"is in other units than {show(cells[first])} in {table.place(first)}. Use one unit."
        raise table.fault(second, index, problem)
    return Numbers(np.array(values, dtype=float), "%" in units)


def _split(text: str) -> tuple[str, int, str] | None:
    """The digits with their marks, the sign and the unit."""
    if text.isascii() and text.replace(".", "", 1).isdigit() and text[-1] != ".":
        return text, 1, ""
    match = _PARTS.fullmatch(plain(text))
    trimmings = _trimmings(match[1], match[3]) if match else None
    return (match[2], *trimmings) if match and trimmings else None


@lru_cache(maxsize=256)
def _trimmings(before: str, after: str) -> tuple[int, str] | None:
    """The sign and unit that the text around the digits gives, as in -$12, (12.5), 12- or 12 EUR."""
    around = "".join((before.lstrip("'") + after).split())
    signs = "".join(c for c in around if c in "+-()")
    unit = "".join(c for c in around if c not in "+-()").removesuffix(".")
    is_sign = unit and unicodedata.category(unit[-1]) == "Sc" and re.fullmatch(r"[A-Z]{0,2}", unit[:-1])
    if signs not in ("", "+", "-", "()") or not (is_sign or fold(unit) in _UNIT_WORDS):
        return None
    return -1 if signs in ("-", "()") else 1, unit


def _votes(cells: Iterable[Cell]) -> tuple[str | None, list[int]]:
    """The mark that most cells demand, and the positions of cells such as 1,234 that suit either."""
    lead, doubtful = 0, []
    for position, cell in enumerate(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell) and (parts := _split(cell)):
            point, comma = (form.fullmatch(parts[0]) is not None for form in _FORMS.values())
            lead += point - comma
            if point and comma and not parts[0].isdigit():
                doubtful.append(position)
            if abs(lead) == 100:
                break
    return "." if lead > 0 else "," if lead < 0 else None, doubtful


def _mark(table: Table, index: int, cells: list[Cell], any_scale: bool) -> str:
    mark, doubtful = _votes(cells)
    if mark or not doubtful:
        return mark or "."
    if mark := _votes(cell for row in table.rows[:1000] for cell in row)[0]:
        return mark
    seen = {"." if "." in str(cells[position]) else "," for position in doubtful}
    if table.origin.separator == "," and (any_scale or seen == {"."}):
        return "."
    if any_scale and len(seen) == 1 and len(doubtful) == sum(map(is_number, cells)):
        return seen.pop()
    problem = "may have a decimal or a thousands mark. Pass --decimal-mark point or --decimal-mark comma."
    raise table.fault(doubtful[0], index, problem)
