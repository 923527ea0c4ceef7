"""The `splits` option: which share splits a user declares, and which large moves are real.

Its stored form is one text, as on the command line: "AAA:2020-08-31=4,2021-01-04=3:2,2022-04-20=none".
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

NONE = "none"
_DAY = r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)(?:[ T]\d\d:[-+\d:.Z]+)?"
_ENTRY = re.compile(rf"(?:(.+?)\s*:\s*)??(?:(\.\.)?{_DAY}\s*=\s*(.+)|{NONE})", re.IGNORECASE)
_RATIO = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?)(?:\s*(?::|/|-?\s*for\s*-?)\s*(\d*\.?\d+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Split:
    """New shares for each old one, from `day` on. A `ratio` of 1 says that the day's move is real.

    With `and_before`, that is said of every move up to `day`, or of all if it is None.
    """

    ticker: str | None
    day: str | None
    ratio: float
    and_before: bool = False

    def __str__(self) -> str:
        when = "" if self.day is None else f"{'..' * self.and_before}{self.day}="
        ratio = NONE if self.ratio == 1 else repr(self.ratio).removesuffix(".0")
        return f"{self.ticker}:{when}{ratio}" if self.ticker else when + ratio


def parse_splits(given: Any) -> list[Split]:
    """From text, a list of texts, {date: ratio} or {ticker: {date: ratio}}. A later entry for a day wins."""
    found = {(x.ticker, x.day, x.and_before): x for x in map(_parse, _entries(given, ""))}
    return list(found.values())


def splits_text(splits: Iterable[Split]) -> str | None:
    """The stored form, which `parse_splits` reads back."""
    return ",".join(map(str, splits)) or None


def split_ratio(text: str) -> float | None:
    """New shares for each old one, from 4, 0.1, 3:2, 1/10 or 3-for-2. None for anything else."""
    if not (match := _RATIO.fullmatch(text.strip())):
        return None
    new, old = float(match[1]), float(match[2] or 1)
    return new / old if old and 0 < new / old < math.inf else None


def _entries(given: Any, prefix: str) -> Iterator[str]:
    if hasattr(given, "items"):  # A dict, or a Series such as yfinance's `Ticker.splits`.
        for key, value in given.items():
            of_ticker = not prefix and (
                hasattr(value, "items") or isinstance(value, list) or not re.fullmatch(_DAY, str(key))
            )
            yield from _entries(value, f"{key}:") if of_ticker else [f"{prefix}{key}={value}"]
    elif given is not None:
        for text in given if isinstance(given, list | tuple) else [given]:
            yield from (prefix + part.strip() for part in str(text).split(",") if part.strip())


def _parse(text: str) -> Split:
    if match := _ENTRY.fullmatch(text):
        ticker, and_before, year, month, day, written = match.groups()
        if written is None:
            return Split(ticker, None, 1.0, and_before=True)
        ratio = 1.0 if written.lower() == NONE else split_ratio(written)
        if ratio is not None and (ratio == 1 or not and_before):
            try:
                return Split(ticker, str(date(int(year), int(month), int(day))), ratio, bool(and_before))
            except ValueError:
                pass
    raise ValueError(
        f"--splits {text!r} is not a split. Give the first day at the new price and the new shares for each "
        "old one, as in 2020-08-31=4, 2020-08-31=3:2, 2020-08-31=1:10 or AAPL:2020-08-31=4; or give none."
    )
