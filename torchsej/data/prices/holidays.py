"""The days on which a market was closed, by the exchange whose calendar fits its series.

A calendar takes a tenth of a second to build, so call these only when there is a day to explain.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

_EXCHANGES = (  # Tried in this order.
    *("XNYS", "XLON", "XETR", "XPAR", "XSWX", "XMIL", "XSTO", "XTSE", "CMES", "BVMF"),
    *("XTKS", "XHKG", "XSHG", "XKRX", "XBOM", "XSES", "XASX", "XJSE"),
    *("XMAD", "XOSL", "XCSE", "XHEL", "XWAR", "XWBO", "XIST", "XTAE", "XSAU", "XMEX", "XTAI", "XNZE"),
)
_RECENT = 250  # The days of a series that are held against a calendar.
_DAYS_TO_A_MISS = 100  # A vendor may lack a day, or have one too many.


def all_holidays(days: ArrayLike, traded: ArrayLike) -> bool:
    """Whether the exchange whose sessions best match the `traded` days was closed on the later `days`."""
    later, recent = np.asarray(days, "M8[D]"), np.asarray(traded, "M8[D]")[-_RECENT:]
    fewest, closed = len(recent) // _DAYS_TO_A_MISS + 1, False
    for sessions in _sessions(recent[0], later[-1]):
        if (misses := len(np.setxor1d(sessions[sessions <= recent[-1]], recent))) < fewest:
            fewest, closed = misses, not np.isin(later, sessions).any()
        if not fewest:
            break
    return closed


def filled_holidays(days: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Which of increasing `days` are holidays, by the first exchange on whose holidays the price stood still.

    `moved` says on which days it did not. If no exchange fits, no day is a holiday.
    """
    for sessions in _sessions(days[0], days[-1]):
        closed = ~np.isin(days, sessions)
        holidays = closed & ~moved
        if holidays.any() and (closed & moved).sum() <= holidays.sum() // _DAYS_TO_A_MISS:
            return holidays
    return np.zeros(len(days), bool)


def _sessions(first: np.datetime64, last: np.datetime64) -> Iterator[np.ndarray]:
    """The trading days of each exchange whose calendar covers these dates, and those of the next week."""
    import exchange_calendars
    from exchange_calendars.errors import CalendarError

    for exchange in _EXCHANGES:
        try:
            calendar = exchange_calendars.get_calendar(exchange, start=str(first), end=str(last + 7))
        except (CalendarError, ValueError):
            continue
        yield calendar.sessions.to_numpy("M8[D]")
