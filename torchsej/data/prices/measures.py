"""An implied volatility or a realised variance on the dates of some returns, checked and in decimals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class _Kind:
    """What a measure holds.

    Attributes:
        power: of a volatility, and `yearly` whether that is per year and not per period.
        leeway: the factor by which it may differ from the returns' own volatility.
        smoothing: how many values it takes to show its level.
    """

    meaning: str
    power: int
    yearly: bool
    leeway: float
    smoothing: int


_KINDS = {
    "implied": _Kind("a volatility per year, such as 18.5 or 0.185", 1, True, 8.0, 1),
    "realised": _Kind(
        "the variance of one period, such as 0.0001, or 1.0 in percent squared", 2, False, 4.0, 5
    ),
}
#: The units are judged from this many first values, so that no later date can change an earlier one.
_JUDGED = 60
_ENOUGH = 20  # values and returns, to say that neither unit fits
_BREAK = 30.0  # no volatility moves by this factor at once, but a change of units does
_DIGITS = 12  # that are kept, so that 17.24 / 100 is the same number as 0.1724


def aligned(name: str, values: Any, index: pd.Index) -> pd.Series:
    """`values` on the returns' `index`, with NaN where there is none. A zero stands for a missing value."""
    try:
        series = pd.Series(values).astype("float64") if np.ndim(values) == 1 else None
    except (TypeError, ValueError):
        series = None
    if series is None:
        raise ValueError(
            f"{name} must be a Series of numbers by date, or a file, not {type(values).__name__}."
        )
    if isinstance(values, pd.Series) and isinstance(index, pd.DatetimeIndex):
        series = _by_date(name, series, index)
    elif len(series) != len(index):
        raise ValueError(
            f"Without dates, {name} needs a value for each of {len(index):,} returns, not {len(series):,}. "
            "Write NaN for a missing one, or give both as Series by date."
        )
    series = pd.Series(series.to_numpy(), index, name=name)
    if (faulty := (series < 0) | np.isinf(series)).any():
        raise ValueError(
            f"The {name} series is {series[faulty].iloc[0]:g} at {_place(series[faulty].index[0])}, but must "
            f"be {_KINDS[name].meaning}. Give its level, and leave a missing value blank or NaN."
        )
    return series.where(series > 0)


def in_decimals(series: pd.Series, returns: pd.Series, periods_per_year: float) -> pd.Series:
    """An `aligned` series, whether it was in decimals or in percent: the `returns` show which."""
    name, kind, known = series.name, _KINDS[series.name], series.dropna()
    if known.empty:
        return series
    volatility = known ** (1 / kind.power) / (math.sqrt(periods_per_year) if kind.yearly else 1)
    level = np.log(volatility).rolling(kind.smoothing).median()
    if (broken := level.diff(kind.smoothing).abs() > math.log(_BREAK)).any():
        raise ValueError(
            f"The {name} series seems to change its units near {_place(broken.idxmax())}, from about "
            f"{known.shift(kind.smoothing)[broken].iloc[0]:.3g} to {known[broken].iloc[0]:.3g}. Use one unit."
        )
    first, sizes = volatility.iloc[:_JUDGED], returns.abs()
    moves = sizes.loc[: first.index[-1]].pipe(lambda x: x[x > 0]).iloc[-max(len(first), _ENOUGH) :]
    # The mean absolute return, unlike the sd, is not ruled by one crash. On its own date a crash does count.
    usual = (moves if len(moves) else sizes).mean() * math.sqrt(math.pi / 2)
    ratio = (first / sizes.loc[first.index].clip(lower=max(usual, 1e-12))).median()
    unit = 100 if ratio > 10 else 1
    if min(len(first), len(moves)) >= _ENOUGH and not 1 / kind.leeway < ratio / unit < kind.leeway:
        raise ValueError(
            f"The {name} series is near {known.iloc[:_JUDGED].median():.3g} up to {_place(first.index[-1])}, "
            f"which fits the returns neither in decimals nor in percent: as a volatility it is {ratio:.3g} "
            f"times theirs. It must be {kind.meaning}."
        )
    return (series / unit**kind.power).map(lambda x: float(f"{x:.{_DIGITS}g}"))


def _by_date(name: str, series: pd.Series, index: pd.DatetimeIndex) -> pd.Series:
    """Daily returns are matched by the day as it is written, whatever the times and zones."""
    if series.empty:
        return pd.Series(np.nan, index)
    try:
        dates = None if series.index.dtype.kind in "iuf" else pd.DatetimeIndex(series.index)
    except (TypeError, ValueError):
        dates = None
    if dates is None:
        raise ValueError(f"The returns have dates, so {name} needs them too, as its index.")
    if (days := index.tz_localize(None).normalize()).is_unique:
        dates, index = dates.tz_localize(None).normalize(), days
    elif (dates.tz is None) != (index.tz is None):
        raise ValueError(f"The returns have the time zone {index.tz}, and {name} {dates.tz}. Convert one.")
    series = series.set_axis(dates).dropna()
    if not series.index.is_unique:
        repeated = _place(series.index[series.index.duplicated()][0])
        raise ValueError(f"The {name} series has several values for {repeated}. Keep one a date.")
    return series.reindex(index)


def _place(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else f"position {label}"
