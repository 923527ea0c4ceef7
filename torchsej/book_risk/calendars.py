"""The dates under which several assets' returns count as those of one period."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

#: By pandas' name: the least days between two dates of a series that has one a month or a week, or fewer, and
#: the most business days by which its last date may precede the others' and still close that period.
_SPANS = {"M": (26, 5), "W": (5, 1)}


def common_dates(indexes: Mapping[str, pd.Index]) -> dict[str, pd.Index]:
    """Each asset's index, with one label for all the returns of a day, a week or a month.

    Daily closes are matched by their local dates, whatever the hour and the time zone. A week or a month has
    the latest date that any asset gives it, so a calendar month's end and its last business day are one.
    That needs series which are sampled at the same point of the period: Wednesdays stay apart from Fridays.
    """
    dates = {name: _days(index) for name, index in indexes.items()}
    if not all(isinstance(x, pd.DatetimeIndex) and x.tz is None and len(x) > 1 for x in dates.values()):
        return dates
    spacing = min(np.median(np.diff(_as_days(x)).astype(int)) for x in dates.values())
    if not (span := next((name for name, (least, _) in _SPANS.items() if spacing >= least), None)):
        return dates
    periods = {name: x.to_period(span) for name, x in dates.items()}
    to_the_end = [np.median(_business_days(x, periods[name].end_time)) for name, x in dates.items()]
    if np.ptp(to_the_end) > 1:
        return dates
    # An asset with two dates in a period keeps them both.
    alone = {name: pd.Series(dates[name], x)[~x.duplicated(keep=False)] for name, x in periods.items()}
    latest = pd.concat(alone.values()).groupby(level=0).max()
    for name, own in dates.items():
        labels = pd.DatetimeIndex(latest.reindex(periods[name]), name="date")
        joined = ~periods[name].duplicated(keep=False)
        if joined[-1]:
            joined[-1] = _business_days(own[-1:], labels[-1:])[0] <= _SPANS[span][1]
        dates[name] = labels.where(joined, own)
    return dates


def _days(index: pd.Index) -> pd.Index:
    if not isinstance(index, pd.DatetimeIndex):
        return index
    days = index.tz_localize(None).normalize()
    return (days if days.is_unique else index.tz_convert("UTC") if index.tz else index).rename("date")


def _as_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy().astype("M8[D]")


def _business_days(after: pd.DatetimeIndex, to: pd.DatetimeIndex) -> np.ndarray:
    return np.busday_count(_as_days(after) + 1, _as_days(to) + 1)
