"""A column of dates. The order of day and month is decided from all of it, and never guessed."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np

from torchsej.data.table.cells import Cell, Table, is_blank
from torchsej.data.table.date_spellings import INVALID, DateForm, Fields, date_fields, split_time
from torchsej.data.table.numbers import plain

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
_BARE = re.compile(r"-?\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?")
_GROUPED = re.compile(r"\d{1,3}([,.' ])\d{3}(?:\1\d{3})+")  # A spreadsheet took 20200131 for an amount.
# From 1973 to 2103, a Unix time's size shows whether it counts seconds, or thousandths of them, and so on.
_UNIX_SECONDS = (1e8, 4.2e9)
_HUGE = 1e30  # No date in any unit, yet small enough to compute with.
_Fault = Callable[[int, str], ValueError]


@dataclass(frozen=True)
class Dates:
    """Times as written, NaT where blank; their offsets from UTC; and how they were spelled."""

    local: np.ndarray
    offsets: np.ndarray
    spelling: str


def read_dates(table: Table, indices: Sequence[int], order: str | None, *, years_ahead: int = 1) -> Dates:
    """Read columns that share a spelling, one after the other.

    A two-digit year is the latest one that lies no more than `years_ahead` in the future.
    """
    cells = [cell for index in indices for cell in table.column(index)]

    def fault(position: int, problem: str) -> ValueError:
        column, row = divmod(position, len(table.rows))
        return table.fault(row, indices[column], problem)

    if all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in cells):
        with suppress(ValueError):  # The slower way below names the line of an impossible date.
            return Dates(np.array(cells, "M8[us]"), np.zeros(len(cells), "m8[s]"), "full dates")
    numbers = _with_seconds(np.clip([_bare_number(cell) for cell in cells], -_HUGE, _HUGE))
    blank = np.array([is_blank(cell) for cell in cells])
    bare = ~np.isnan(numbers)
    typical = float(np.median(np.abs(numbers[bare]))) if bare.any() else 0.0
    if typical > 1e8 and (bare | blank).all() and not 1e13 < typical < 1e14:
        scale = _microseconds_per_unit(numbers, typical)
        beyond = np.abs(numbers) > 2e17 / scale
        if beyond.any():
            raise fault(int(beyond.argmax()), "is not a date. Correct it.")
        local = np.round(numbers * scale).astype("M8[us]")
        return Dates(local, np.zeros(len(cells), "m8[s]"), "Unix times, in UTC")

    serial = (numbers >= 367) & (numbers < 80_000) & (2200 < typical < 80_000)
    fields = np.zeros((len(cells), 4), np.int32)
    seconds, offsets = np.zeros(len(cells)), np.zeros(len(cells), np.int64)
    for position in np.flatnonzero(~(blank | serial)).tolist():
        if bare[position]:
            fields[position], seconds[position] = _compact(float(numbers[position]), typical, order)
        else:
            text, seconds[position], offsets[position] = split_time(str(cells[position]))
            day = (
                _compact(float(text), float(text), order)[0] if _is_eight_digits(text) else date_fields(text)
            )
            fields[position] = day
    days, spelling = _resolve(fields, ~(blank | serial), order, date.today().year + years_ahead, fault)
    days[serial] = np.datetime64(table.origin.day_zero)
    seconds[serial] = np.round(numbers[serial] * 86_400)
    local = days + np.round(seconds * 1e6).astype("m8[us]")
    return Dates(local, offsets.astype("m8[s]"), "spreadsheet serial numbers" if serial.any() else spelling)


def _bare_number(cell: Cell) -> float:
    if not isinstance(cell, str):
        return cell
    text = plain(cell)
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], ""))
    return float(text.replace(",", ".")) if _BARE.fullmatch(text) else np.nan


def _with_seconds(numbers: np.ndarray) -> np.ndarray:
    """Complete a column of stamps such as 202001311600 or 2020013116, which would pass for Unix times."""
    known = numbers[np.isfinite(numbers)]
    for factor in (100, 10_000):
        if known.size and ((known > 1.9e13 / factor) & (known < 2.1e13 / factor)).all():
            month, day, hour, minute = (known * factor // 10**power % 100 for power in (8, 6, 4, 2))
            if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (hour < 24) & (minute < 60)).all():
                return numbers * factor
    return numbers


def _microseconds_per_unit(times: np.ndarray, typical: float) -> np.ndarray | float:
    """Of each Unix time, since archives change units. Times near 1970 show none, and take the column's."""
    usual = next((10.0**power for power in (6, 3, 0) if typical * 10**power < 1e16), 1e-3)
    least, most = _UNIX_SECONDS
    sizes, own = np.abs(times), np.full(len(times), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        own[(sizes >= least * per_second) & (sizes < most * per_second)] = 1e6 / per_second
    return usual if np.isnan(own[sizes >= least]).any() else np.nan_to_num(own, nan=usual)


def _is_eight_digits(text: str) -> bool:
    return len(text) == 8 and text.isdecimal()


def _compact(number: float, typical: float, order: str | None) -> tuple[Fields, float]:
    """A date without separators, and its seconds: 2020, 202001, 20200131, 31012020 or 20200131160000."""
    if not (number.is_integer() and 0 < number < 1e14):
        return INVALID, 0
    value, seconds = int(number), 0
    if typical > 1e13:
        value, time = divmod(value, 10**6)
        seconds = time // 10**4 * 3600 + time // 100 % 100 * 60 + time % 100
    if typical <= 2200:
        return (DateForm.MONTH, value, 12, 1) if 1600 <= value <= 2200 else INVALID, 0
    if typical < 1e6:
        if order is not None and value < 1e6:
            return (DateForm.OPEN, value // 10**4, value // 100 % 100, value % 100), 0
        return (DateForm.MONTH, value // 100, value % 100, 1) if 180_000 < value < 220_000 else INVALID, 0
    if not 1e6 < value < 1e8:
        return INVALID, 0
    if value // 100 % 100 <= 12:  # Otherwise these two digits are a century.
        return (DateForm.KNOWN, value // 10**4, value // 100 % 100, value % 100), seconds
    return (DateForm.OPEN, value // 10**6, value // 10**4 % 100, value % 10**4), seconds


def _days(fields: np.ndarray, order: str, last_year: int) -> np.ndarray:
    """The days under one reading, NaT where there is no such day. A month is dated by its last day."""
    form, first, second, third = (fields[:, part] for part in range(4))
    year_last = (form >= DateForm.OPEN) & (order != "ymd")
    month_first = (form == DateForm.OPEN) & (order == "mdy")
    year = np.where(year_last, third, first)
    year = np.where(year < 100, last_year - (last_year - year) % 100, year)
    month = np.where(month_first, first, second)
    day = np.where(month_first, second, np.where(year_last, first, third))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    last_day = (months + 1).astype("M8[D]") - 1
    days = np.where(form == DateForm.MONTH, last_day, months.astype("M8[D]") + (day - 1))
    valid = (form != DateForm.INVALID) & (month >= 1) & (month <= 12) & (day >= 1) & (days <= last_day)
    return np.where(valid, days, np.datetime64("NaT", "D"))


def _resolve(
    fields: np.ndarray, written: np.ndarray, order: str | None, last_year: int, fault: _Fault
) -> tuple[np.ndarray, str]:
    form = fields[:, 0]
    is_open = form >= DateForm.OPEN
    orders = [order] if order else list(_ORDERS) if is_open.any() else ["ymd"]
    readings = {name: _days(fields, name, last_year) for name in orders}
    failures = {name: written & np.isnat(days) for name, days in readings.items()}
    best = min(orders, key=lambda name: failures[name].sum())
    if failures[best].any():
        position = int(failures[best].argmax())
        if is_open[position]:
            reason = "--date-order says" if order else "the other dates are"
            raise fault(position, f"is not a date when read {_ORDERS[best]}, as {reason}. Correct either.")
        raise fault(position, "is not a date. Write it as 2020-01-31, or pass --date-column or --date-order.")
    periods = form == DateForm.MONTH
    if periods.any() and not periods[written].all():
        raise fault(int(periods.argmax()), "has no day, unlike other dates. Complete it or delete the row.")
    if not is_open.any():
        return readings[best], "periods, each dated by its last day" if periods.any() else "full dates"

    possible = [name for name in orders if not failures[name].any()]
    if "ymd" in possible and len(possible) > 1:
        possible = _without_leaping_years(possible, readings, written)
    if not (form == DateForm.OPEN).any():
        possible = possible[:1]  # 01-Feb-20 has its day first unless the column shows otherwise.
    chosen = possible[0]
    for other in possible[1:]:
        differ = written & (readings[chosen] != readings[other])
        if differ.any():
            at = int(differ.argmax())
            cures = " or ".join(f"--date-order {name} for {readings[name][at]}" for name in possible)
            raise fault(at, f"is ambiguous, and no other date settles the order. Pass {cures}.")
    _check_not_half_converted(fields, fault)
    return readings[chosen], _ORDERS[chosen]


def _without_leaping_years(orders: list[str], readings: dict[str, np.ndarray], rows: np.ndarray) -> list[str]:
    """Taking the day of 31/01/20 for the year moves a whole year from row to row; a history does not."""
    travel = {name: np.abs(np.diff(readings[name][rows]).astype(int)).sum() for name in orders}
    year_last = min(travel[name] for name in orders if name != "ymd")
    if travel["ymd"] > 3 * year_last:
        return [name for name in orders if name != "ymd"]
    return ["ymd"] if year_last > 3 * travel["ymd"] else orders


def _check_not_half_converted(fields: np.ndarray, fault: _Fault) -> None:
    """A spreadsheet in the wrong locale swaps day and month where it can, and leaves the rest as text."""
    known, is_open = (fields[fields[:, 0] == form] for form in (DateForm.KNOWN, DateForm.OPEN))
    if len(known) < 3 or len(is_open) == 0 or known[:, 3].max() > 12 or is_open[:, 1:3].max(1).min() <= 12:
        return
    if len(np.unique(known[:, 2])) > len(np.unique(is_open[:, 1:3].min(1))) or len(known) > 30:
        raise fault(
            int((fields[:, 0] == DateForm.OPEN).argmax()),
            "is text, while all dates up to the 12th were converted, most likely by a spreadsheet that "
            "swapped their day and month. Read the file as it was downloaded.",
        )
