"""Which of some new returns follow the known ones, once the two have been shown to be one series."""

from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.prices.checks import day
from torchsej.data.prices.frequency import infer_frequency
from torchsej.filters.inputs import as_series, continuing
from torchsej.models.model import Model

# Rounding prices of 40 to cents moves a return by up to this much. A calm series gets a share of its sd.
_ROUNDING, _ROUNDING_SHARE = 2.5e-4, 0.05
_SHOWN = 3
_FIXED_HOLIDAYS = ((1, 1), (1, 2), (5, 1), (12, 24), (12, 25), (12, 26), (12, 31))
OVERLAP_CURE = "Give data that reach back to the run's last date or before."


class RevisedError(ValueError):
    """The new data differ from the known ones, on the date `first` and perhaps on others."""

    def __init__(self, message: str, first: pd.Timestamp | None = None) -> None:
        super().__init__(message)
        self.first = first


def later_returns(known: pd.Series, given: Any, model: Model) -> pd.Series:
    """The returns in `given` that come after `known`, if any. Undated ones are all taken to."""
    if not all(isinstance(getattr(x, "index", None), pd.DatetimeIndex) for x in (known, given)):
        return as_series(given, model, after=known)
    given = as_series(given, model)
    if (columns := list(getattr(known, "columns", []))) != list(getattr(given, "columns", [])):
        raise ValueError(
            f"The run has {f'the columns {columns}' if columns else 'one series'}. Give the same."
        )
    if known.index.tz != given.index.tz:
        raise ValueError(f"The run's time zone is {known.index.tz}, not {given.index.tz}. Convert the dates.")
    last = known.index[-1]
    if given.index[0] > last:
        _require_no_gap(_clock(known.index), _clock(given.index)[0])
    elif given.index[-1] < known.index[0]:
        raise ValueError(f"These returns end before the run begins, on {day(_clock(known.index)[0])}.")
    else:
        first, end = max(known.index[0], given.index[0]), min(last, given.index[-1])
        tolerance = min(_ROUNDING, _ROUNDING_SHARE * float(np.nanstd(known.to_numpy())) or _ROUNDING)
        _require_same(known.loc[first:end], given.loc[first:end], tolerance)
    return continuing(given[given.index > last], known, model)


def _clock(index: pd.DatetimeIndex) -> np.ndarray:
    return index.tz_localize(None).to_numpy()


def _listed(items: list[str]) -> str:
    return "; ".join(items[:_SHOWN]) + (f"; and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else "")


def _require_same(ours: pd.Series, theirs: pd.Series, tolerance: float) -> None:
    cure = (
        "If the prices were corrected, accept them with revise=True, or learn again. "
        "Otherwise check that this is the same series and column."
    )
    for odd, where in (
        (ours.index.difference(theirs.index), "are in the run, but missing from the new data"),
        (theirs.index.difference(ours.index), "are in the new data, but missing from the run"),
    ):
        if len(odd):
            raise RevisedError(f"Some dates {where}: {_listed(list(map(day, _clock(odd))))}. {cure}", odd[0])
    old, new = (x.to_numpy().reshape(len(x), -1) for x in (ours, theirs))
    differs = ~np.isclose(old, new, rtol=0, atol=tolerance, equal_nan=True)
    dates, rows = _clock(ours.index), np.flatnonzero(differs.any(1))
    if len(rows):
        cells = zip(rows, differs[rows].argmax(1), strict=True)
        places = [f"{day(dates[i])} was {old[i, k]:.6f} and is {new[i, k]:.6f}" for i, k in cells]
        raise RevisedError(
            f"The new data differ from the run's on {len(rows):,} of {len(old):,} common dates: "
            f"{_listed(places)}. {cure}",
            ours.index[rows[0]],
        )


def _require_no_gap(dates: np.ndarray, following: np.datetime64) -> None:
    """With no date in common, only the calendar can tell a missing day from a closed market."""
    frequency, last = infer_frequency(dates), dates[-1]
    days = dates.astype("M8[D]")
    if frequency.longest_gap > 7:
        missing = (following - last) / np.timedelta64(1, "D") > frequency.longest_gap
    elif following.astype("M8[D]") == days[-1]:
        missing = len(dates) > 1 and following - last > 1.5 * np.median(np.diff(dates))
    else:
        between = pd.DatetimeIndex(np.arange(days[-1] + 1, following.astype("M8[D]")))
        weekdays = pd.DatetimeIndex(days).day_of_week.unique() if np.ptp(days).astype(int) > 14 else range(5)
        skipped = between[between.day_of_week.isin(weekdays)]
        missing = len(skipped) > 0 and (len(weekdays) == 7 or not _all_holidays(skipped))
    if missing:
        raise ValueError(
            f"Days are missing between the run's last return, on {day(last)}, and the next one given, on "
            f"{day(following)}. {OVERLAP_CURE} That also shows a gap to be a holiday."
        )


def _all_holidays(days: pd.DatetimeIndex) -> bool:
    """Whether these are days on which American or European exchanges commonly close."""
    from pandas.tseries.holiday import EasterMonday, GoodFriday, USFederalHolidayCalendar

    closed = USFederalHolidayCalendar().holidays(days[0], days[-1])
    closed = closed.append([rule.dates(days[0], days[-1]) for rule in (GoodFriday, EasterMonday)])
    return all(date in closed or (date.month, date.day) in _FIXED_HOLIDAYS for date in days)
