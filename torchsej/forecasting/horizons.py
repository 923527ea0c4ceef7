"""A forecast's horizons and their dates, and the past rows on which forecasts are judged."""

import math
import operator
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.prices.frequency import later_bars
from torchsej.data.prices.history import date_bounds
from torchsej.data.read_options import ReadOptions
from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Option


def checked_horizons(given: Any, periods: float, known: int | None) -> list[int]:
    """`known` is the number of periods for which there are covariates, if any are needed."""
    if given is None:
        usual = {1, *(max(round(periods / parts), 1) for parts in (52, 12, 4))}
        return sorted({min(horizon, known or horizon) for horizon in usual})
    try:
        horizons = sorted(set(map(operator.index, np.atleast_1d(given))))
    except TypeError:
        horizons = []
    if not horizons or horizons[0] < 1:
        raise InputError(Option("horizons"), f" must be whole numbers of periods, from 1 up, not {given!r}.")
    if horizons[-1] > (most := max(round(MOST_YEARS * periods), 1)):
        raise ValueError(
            f"A horizon of {horizons[-1]:,} periods is beyond the limit of {most:,}, or {MOST_YEARS} years."
        )
    if known is not None and horizons[-1] > known:
        raise ValueError(
            f"A horizon of {horizons[-1]:,} periods needs as many rows of future covariates, and there are "
            f"{known:,}. Give more rows, or shorter horizons."
        )
    return horizons


def horizon_dates(past: pd.DatetimeIndex, horizons: pd.Index, periods: float) -> list[pd.Timestamp]:
    """Approximate, since holidays are not known."""
    clock = past.tz_localize(None)
    if len(past) >= 1.5 * clock.normalize().nunique():  # several bars a day
        bars = pd.DatetimeIndex(later_bars(clock.to_numpy(), horizons.to_numpy(), periods))
        return list(bars.tz_localize(past.tz, ambiguous=True, nonexistent="shift_forward"))
    if 240 <= periods <= 262:
        return [past[-1] + pd.offsets.BDay(horizon) for horizon in horizons]
    if periods in (1, 4, 12):
        ends = pd.offsets.MonthEnd(0) if past[-1].day > 25 else pd.Timedelta(0)
        return [past[-1] + pd.DateOffset(months=int(12 * horizon / periods)) + ends for horizon in horizons]
    step = pd.Timedelta(days=round(365 / periods) if periods <= 366 else 365 / periods).round("s")
    return [past[-1] + horizon * step for horizon in horizons]


def rows_between(index: pd.Index, start: Any, end: Any) -> slice:
    """The rows from `start` to `end` inclusive, which are dates or labels. Either may be None."""
    if isinstance(index, pd.DatetimeIndex):
        index, (start, end) = index.tz_localize(None), date_bounds(ReadOptions(start=start, end=end))
    elif end is not None:
        end += 1
    return slice(*(None if x is None else int(index.searchsorted(x)) for x in (start, end)))


def burn_in(observations: int, periods_per_year: float) -> int:
    """How many first rows to leave out, since the prior rules their forecasts: a year, or a fifth."""
    return min(round(periods_per_year), math.ceil(observations / 5), observations - 1)
