"""The parts of one written date. Which part is the day is a matter for the whole column."""

import re
from enum import IntEnum
from functools import lru_cache

from torchsej.data.table.cells import Cell
from torchsej.data.table.names import fold
from torchsej.data.table.numbers import plain


class DateForm(IntEnum):
    """What is known of a date's three numbers."""

    INVALID = 0
    KNOWN = 1  # Year, month, day.
    MONTH = 2  # Year and month alone.
    OPEN = 3  # In the order written, as in 01/02/2020 or 01/02/20.
    MONTH_IN_MIDDLE = 4  # As in 01-Feb-20.


Fields = tuple[DateForm, int, int, int]
INVALID: Fields = (DateForm.INVALID, 0, 0, 0)

_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari января",
    "february februar février febrero febbraio fevereiro februari февраля",
    "march märz mrz mars marzo março maart mrt марта",
    "april avril abril aprile апреля",
    "may mai mayo maggio maio mei maj мая",
    "june juni juin junio giugno junho июня",
    "july juli juillet julio luglio julho июля",
    "august août agosto augustus augusti августа",
    "september septembre septiembre settembre setembro сентября",
    "october oktober octobre octubre ottobre outubro октября",
    "november novembre noviembre novembro ноября",
    "december dezember décembre diciembre dicembre dezembro декабря",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag "
    "samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche "
    "lunes martes miercoles jueves viernes sabado domingo"
)
_FILLERS = frozenset(fold("st nd rd th er of de del m 年 月 日 년 월 일 г").split())  # noqa: RUF001
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_TOKENS = re.compile(r"\d+|[^\W\d_]+")
_ALLOWED = re.compile(r"[\w ,./'-]{5,40}")
_TIME = re.compile(
    r"(?:^|(?<=\d)T|[ ,_]+(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([AaPp])\.?[Mm]\.?)?"
    r" ?(?:[A-Z]{1,5}|Uhr|[A-Z]\w+/\w+)? ?(?:([-+])(\d\d?):?(\d\d)?)?$"
)


def is_date(cell: Cell) -> bool:
    """Whether a cell is text in the shape of a date. A bare number is not, although it may be one."""
    return isinstance(cell, str) and date_fields(split_time(cell)[0])[0] != DateForm.INVALID


def split_time(text: str) -> tuple[str, float, int]:
    """The text of the day, the seconds since midnight, and the zone's offset from UTC in seconds."""
    text = plain(text)
    match = _TIME.search(text) if ":" in text else None
    if match is None:
        return text, 0.0, 0
    hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups()
    if int(hour) > 23 or int(minute) > 59:
        return text, 0.0, 0
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    offset = int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0
    return text[: match.start()], 3600 * hours + 60 * int(minute) + float(second or 0), offset


@lru_cache(maxsize=1024)
def date_fields(text: str) -> Fields:
    """The form and the three numbers of a day written without a time."""
    if iso := _ISO.fullmatch(text):
        return DateForm.KNOWN, int(iso[1]), int(iso[2]), int(iso[3])
    if not _ALLOWED.fullmatch(text):
        return INVALID
    tokens = _TOKENS.findall(fold(text))
    digits = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal() and token not in _FILLERS]
    if words == ["q"] and sorted(map(len, digits)) == [1, 4]:
        quarter, year = sorted(map(int, digits))
        return DateForm.MONTH, year, 3 * quarter, 1
    months = [month for month in map(_month, words) if month]
    if not all(_month(word) or f" {word}" in f" {_WEEKDAYS}" for word in words):
        return INVALID
    if months:
        return _named(digits, months[-1], text)
    return _numeric(digits, text)


def _named(digits: list[str], month: int, text: str) -> Fields:
    numbers = [int(token) for token in digits]
    match [len(token) for token in digits]:
        case [4, 1 | 2]:
            return DateForm.KNOWN, numbers[0], month, numbers[1]
        case [1 | 2, 4]:
            return DateForm.KNOWN, numbers[1], month, numbers[0]
        case [1 | 2, 2] if not text[0].isdigit():
            return DateForm.KNOWN, numbers[1], month, numbers[0]
        case [1 | 2, 2]:
            return DateForm.MONTH_IN_MIDDLE, numbers[0], month, numbers[1]
        case [4]:
            return DateForm.MONTH, numbers[0], month, 1
        case [2] if not text[0].isdigit() and " " not in text:  # Jan-20; "Jan 20" is a day without a year.
            return DateForm.MONTH, numbers[0], month, 1
    return INVALID


def _numeric(digits: list[str], text: str) -> Fields:
    lengths = [len(token) for token in digits]
    if not lengths or max(lengths) > 4:
        return INVALID
    numbers = [int(token) for token in digits]
    match lengths:
        case [4, 1 | 2, 1 | 2]:
            return DateForm.KNOWN, numbers[0], numbers[1], numbers[2]
        case [1 | 2, 1 | 2, 2 | 4]:
            return DateForm.OPEN, numbers[0], numbers[1], numbers[2]
        case [4, 1 | 2] | [1 | 2, 4] if re.search(r"\d[-/Mm年]\d", text):  # 2020.01 is a price.
            return DateForm.MONTH, max(numbers), min(numbers), 1
    return INVALID


@lru_cache(maxsize=256)
def _month(word: str) -> int:
    """The month that a name or its first letters mean, else 0."""
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {fold(names)}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else 0
