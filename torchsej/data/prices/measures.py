"""An implied volatility or a realised variance on the dates of some returns, cleaned and in decimals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.prices.measure_faults import Limits, faults
from torchsej.data.prices.measure_units import USUAL, Units, units_of
from torchsej.dates import day
from torchsej.messages import DataNote, InputError, Option

# The VIX since 1990 has had three equal closes in a row, and rose by a factor of 2.16 on 2018-02-05. The
# S&P 500's daily range has fallen to 1 / 3.3 of the week's narrowest, on the day after Christmas.
_LIMITS = {"implied": Limits(3, 2.25, 0.1), "realised": Limits(2, 4.0, 1.0)}
_BREAK, _LASTING = 30.0, 5  # no volatility moves by this factor for so many values, but its units can
_LISTED = 5


@dataclass(frozen=True)
class Measure:
    """A measure as the models observe it.

    Attributes:
        values: a yearly volatility or one period's variance, in decimals. NaN stands for a missing value, a
            frozen one or a bad tick.
        form: how it was written, such as "yearly volatility".
    """

    values: pd.Series
    notes: list[DataNote]
    form: str


def cleaned(
    name: str,
    values: Any,
    index: pd.Index,
    returns: pd.Series,
    periods_per_year: float,
    earlier: pd.Series | None = None,
    form: str | None = None,
) -> Measure:
    """The `values` of "implied" or "realised" on the dates of `index`.

    Args:
        returns: those on `index`, and any before.
        earlier, form: in an update, the run's `Measure.values` and `Measure.form`.
    """
    series, usual = aligned(name, values, index), Units(USUAL[name], False)
    form = form or (None if earlier is None else usual.form)
    if (known := series.dropna()).empty:
        return Measure(series, [], form or usual.form)
    units = units_of(name, known.rename(getattr(values, "name", None)), returns, periods_per_year, form)
    past = series.iloc[:0] if earlier is None else earlier.dropna()
    _require_one_unit(name, known, units.power, opening=past.empty)
    whole = units.converted(name, series, periods_per_year)
    if len(past):
        whole = whole.combine_first(earlier)
    volatility = usual.volatility(whole, periods_per_year).to_numpy()
    moves = returns.reindex(whole.index).fillna(0.0).to_numpy()
    frozen, ticks = faults(volatility, moves, _LIMITS[name], periods_per_year)

    new, dates = ~whole.index.isin(past.index), whole.index
    starts = dict.fromkeys(day(dates[first]) for row, first in frozen.items() if new[row])
    wild = [f"{day(dates[row])} ({series[dates[row]]:.4g})" for row in ticks if new[row]]
    notes = [
        DataNote(f"The {name} series {fault} {_listed(places)}. {outcome}")
        for places, fault, outcome in (
            (list(starts), "is frozen from", "Its repeats count as missing until it moves again."),
            (wild, "has a bad tick on", "A value so far from those before it counts as missing."),
        )
        if places
    ]
    if name == "realised" and units != usual:
        notes.append(DataNote(f"The {name} series was read as {units}."))
    whole.iloc[[*frozen, *ticks]] = np.nan
    return Measure(whole.reindex(index).where(series.notna()), notes, units.form)


def aligned(name: str, values: Any, index: pd.Index) -> pd.Series:
    """`values` on the returns' `index`, with NaN where there is none. A zero stands for a missing value."""
    try:
        series = pd.Series(values).astype("float64") if np.ndim(values) == 1 else None
    except (TypeError, ValueError):
        series = None
    if series is None:
        raise InputError(
            Option(name), f" must be a Series of numbers by date, or a file, not {type(values).__name__}."
        )
    if isinstance(values, pd.Series) and isinstance(index, pd.DatetimeIndex):
        series = _by_date(name, series, index)
    elif len(series) != len(index):
        raise ValueError(
            f"Without dates, {name} needs a value for each of {len(index):,} returns, not {len(series):,}. "
            "Write NaN for a missing one, or give both as Series by date."
        )
    series = series.set_axis(index).rename(name)
    if (faulty := (series < 0) | np.isinf(series)).any():
        raise ValueError(
            f"The {name} series is {series[faulty].iloc[0]:g} at {day(series[faulty].index[0])}, but must "
            f"be a {USUAL[name]}. Give its levels, not returns, and leave a missing value blank or NaN."
        )
    return series.where(series > 0)


def _require_one_unit(name: str, known: pd.Series, power: int, *, opening: bool) -> None:
    """Refuse a lasting jump, and a wild `opening` value, which has no earlier one to be judged by."""
    level = np.log(known) / power
    typical = level.rolling(_LASTING, center=True, min_periods=3).median()
    if (broken := typical.diff(3).abs() > math.log(_BREAK)).any():
        at = broken.to_numpy().argmax()
        at = at - 2 + level.diff().abs().iloc[at - 2 : at + 3].to_numpy().argmax()
        raise InputError(
            f"The {name} series seems to change its units near {day(known.index[at])}, from about "
            f"{known.iloc[at - 1]:.3g} to {known.iloc[at]:.3g}. Use one unit."
        )
    if opening and abs(level.iloc[0] - typical.iloc[0]) > 1.5 * math.log(_LIMITS[name].factor):
        raise InputError(
            f"The {name} series opens with {known.iloc[0]:.4g} on {day(known.index[0])}, far from the "
            "values that follow. Correct that value, or leave it blank."
        )


def _listed(places: list[str]) -> str:
    more = len(places) - _LISTED
    return ", ".join(places[-_LISTED:]) + f" and {more:,} earlier dates" * (more > 0)


def _by_date(name: str, series: pd.Series, index: pd.DatetimeIndex) -> pd.Series:
    """Daily returns are matched by the day as it is written, whatever the times and zones."""
    if series.empty:
        return pd.Series(np.nan, index)
    try:
        dates = None if series.index.dtype.kind in "iuf" else pd.DatetimeIndex(series.index)
    except (TypeError, ValueError):
        dates = None
    if dates is None:
        raise InputError("The returns have dates, so ", Option(name), " needs them too, as its index.")
    if (days := index.tz_localize(None).normalize()).is_unique:
        dates, index = dates.tz_localize(None).normalize(), days
    elif (dates.tz is None) != (index.tz is None):
        raise ValueError(f"The returns have the time zone {index.tz}, and {name} {dates.tz}. Convert one.")
    series = series.set_axis(dates).dropna()
    if not series.index.is_unique:
        repeated = day(series.index[series.index.duplicated()][0])
        raise ValueError(f"The {name} series has several values for {repeated}. Keep one a date.")
    return series.reindex(index)
