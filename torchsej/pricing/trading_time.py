"""The model's clock. It learns its variance on trading days, so it runs only while the exchange is open."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from torchsej.messages import InputError, Option

#: The calendar of a market that never closes. On it the model's clock is that of the calendar.
EVERY_DAY = "24/7"
#: Calendar years from the open to the close, on American exchanges.
SESSION = 6.5 / 24 / 365

_OVERNIGHT = 0.4  # of a day's variance, as GOOGL has had from the close to the next open, 2004-2024
_SESSIONS_A_YEAR, _DAILY = 252.0, (200, 320)


@dataclass(frozen=True)
class Clock:
    """One of the model's years has `sessions` trading days of the `calendar`."""

    calendar: str
    sessions: float

    @classmethod
    def of(cls, calendar: str | None, periods_per_year: float, dates: pd.DatetimeIndex) -> Self:
        """By default New York's calendar, unless a run's `dates` fall on every day of the week."""
        if calendar is None:
            calendar = (
                EVERY_DAY if periods_per_year > _DAILY[1] and dates.day_of_week.nunique() == 7 else "XNYS"
            )
        return cls(
            calendar, periods_per_year if _DAILY[0] <= periods_per_year <= _DAILY[1] else _SESSIONS_A_YEAR
        )

    def __call__(self, dates: Any, years: Any) -> np.ndarray:
        """The model's years from the closes of one or more `dates` to expiries so many calendar `years` away.

        An expiry on a day with no trading counts as the session before. One that falls short of a whole day
        is at the open, and is negative if that has passed.
        """
        years = np.asarray(years, float)
        if self.calendar == EVERY_DAY or not years.size:
            return years
        days, today = np.ceil(365 * years - 1e-6).astype(int), np.array(dates, "M8[D]")
        first, last = (pd.Timestamp(x).year for x in (today.min(), (today + days.clip(0)).max()))
        sessions = _sessions(self.calendar, first, last)
        count = sessions.searchsorted(today + days, "right") - sessions.searchsorted(today, "right")
        return (count - (1 - _OVERNIGHT) * (days - 365 * years > 1e-6)) / self.sessions


@lru_cache(8)
def _sessions(calendar: str, first: int, last: int) -> np.ndarray:
    """The trading days of these years."""
    import exchange_calendars
    from exchange_calendars.errors import CalendarError

    try:
        found = exchange_calendars.get_calendar(calendar, start=f"{first}-01-01", end=f"{last}-12-31")
    except (CalendarError, ValueError) as error:
        cure = (
            "Pass ",
            Option("calendar", ...),
            " with an exchange's code such as XLON, or 24/5 for every weekday.",
        )
        raise InputError(
            f"There is no calendar {calendar!r} for {first} to {last}. {error} ", *cure
        ) from None
    return found.sessions.to_numpy("M8[D]")
