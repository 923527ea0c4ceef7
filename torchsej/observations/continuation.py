"""How new data continue a known series, once the two have been shown to be one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.prices.frequency import ANOTHER_SPACING, SHOWS_SPACING, infer_frequency, usual_spacing
from torchsej.data.prices.holidays import all_holidays
from torchsej.dates import day
from torchsej.messages import InputError, Option
from torchsej.observations.kinds import zeros_in
from torchsej.observations.series import SHOWS_HABITS, Observations, clock_times

# Rounding prices of 40 to cents moves a return by up to this much. A calm series gets a share of its sd.
_ROUNDING, _ROUNDING_SHARE = 2.5e-4, 0.05
_SHOWN, _FRIDAY = 3, 4
_NO_COINCIDENCE = 5  # different values that repeat in order
_RECENT = 250  # periods
_OVERLAP_CURE = "Give data that reach back to the run's last date or before."


class RevisedError(InputError):
    """The new data differ from the known ones, at the date or number `first` and perhaps at others."""

    first: Any = None


def placed_after(known: Observations, given: Observations) -> Observations:
    """`given` on the axis of `known`. Values with no index follow it, but for those that repeat its end."""
    if known.dated:
        if not given.dated:
            raise ValueError("The earlier returns had dates, so these need them too: pass a dated Series.")
        return _without_closed_weekends(known, _in_zone_of(known, given))
    if given.numbered or given.dated:
        labels, repeated = known.index.to_numpy(), _repeated(known, given)
        new = labels[-1] + _step(known) * np.arange(1, len(given) - repeated + 1)
        index = pd.Index([*labels[len(labels) - repeated :], *new], name=known.index.name)
        return replace(given, table=given.table.set_axis(index), numbered=False)
    return given


def continued(known: Observations, given: Observations) -> Observations:
    """`known`, and then whatever is later in `given`, which has been `placed_after` it."""
    if not len(given):
        return known
    ours, theirs, last = known.table, given.table, known.index[-1]
    if known.dated:
        _require_same_frequency(known, given)
    if given.index[0] > last:
        _require_no_gap(known, given)
    elif given.index[-1] < known.index[0]:
        raise ValueError(f"These returns end before the run begins, at {day(known.index[0])}.")
    else:
        first, end = max(known.index[0], given.index[0]), min(last, given.index[-1])
        tolerance = min(_ROUNDING, _ROUNDING_SHARE * float(np.nanstd(ours.to_numpy())) or _ROUNDING)
        _require_same(ours.loc[first:end], theirs.loc[first:end], tolerance)
    if given.index[-1] <= last:
        return known
    whole = replace(known, table=pd.concat([ours, theirs[given.index > last].rename_axis(known.index.name)]))
    # Notes on data that reach back as far as the run describe all of it.
    return (
        replace(whole, notes=given.notes)
        if given.notes and covers(given, known)
        else whole.noting(*given.notes)
    )


def covers(given: Observations, known: Observations) -> bool:
    return len(given) > 0 and given.index[0] <= known.index[0]


def _in_zone_of(known: Observations, given: Observations) -> Observations:
    """Whole days are the same in any time zone. Times of day can be converted only between two known ones."""
    zone, own = known.index.tz, given.index.tz
    if zone == own:
        return given
    if known.index.is_normalized and given.index.is_normalized:
        opening = given.opening and given.opening.tz_localize(None).tz_localize(zone)
        return replace(given, table=given.table.tz_localize(None).tz_localize(zone), opening=opening)
    if zone is None or own is None:
        raise ValueError(f"The run's time zone is {zone}, not {own}. Convert the dates.")
    return replace(given, table=given.table.tz_convert(zone))


def _without_closed_weekends(known: Observations, given: Observations) -> Observations:
    """A few new days cannot show that their weekend was filled in, but the run's own days do."""
    span = known.index[-1] - known.index[0]
    if not given.are_returns or span < pd.Timedelta(days=7) or known.index.day_of_week.max() > _FRIDAY:
        return given
    values = pd.DataFrame(given.table).to_numpy()[:, : given.observed]
    filled = (given.index.day_of_week > _FRIDAY) & zeros_in(np.nan_to_num(values))
    opening = given.opening
    if opening is not None and opening.day_of_week > _FRIDAY and known.periods_per_year == 252:
        opening = pd.offsets.BDay().rollback(opening)
    return replace(given, table=given.table[~filled], opening=opening)


def _step(known: Observations) -> int:
    return int(np.diff(known.index).min()) if len(known) > 1 else 1


def _repeated(known: Observations, given: Observations) -> int:
    """How many of the first values in `given` are the last ones of `known`, beyond coincidence."""
    ours, theirs = (pd.DataFrame(x.table).to_numpy()[:, 0] for x in (known, given))
    moves = ours[ours != 0][-_RECENT:]  # returns that never repeat show an overlap by a single value
    never_repeat = known.are_returns and len(np.unique(moves)) == len(moves) >= SHOWS_HABITS
    for start in np.flatnonzero(np.isclose(ours, theirs[0], rtol=1e-6, atol=0, equal_nan=True)):
        tail = ours[start:]
        if len(tail) <= len(theirs) and np.allclose(tail, theirs[: len(tail)], 1e-6, 0, equal_nan=True):
            telling = len(np.unique(tail)) >= _NO_COINCIDENCE or (never_repeat and np.nan_to_num(tail).any())
            return len(tail) if telling else 0
    return 0


def _listed(items: list[str]) -> str:
    return "; ".join(items[:_SHOWN]) + (f"; and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else "")


def _require_same_frequency(known: Observations, given: Observations) -> None:
    ours, theirs = clock_times(known.index), clock_times(given.index)
    if len(ours) < SHOWS_SPACING:
        return
    if theirs[0] > ours[-1]:
        theirs = np.append(ours[-1], theirs)
    ratio = usual_spacing(theirs) / usual_spacing(ours) if len(theirs) > 1 else 1
    # A weekend can pull a few dates apart, but nothing brings them closer together.
    differs = ratio < 1 / ANOTHER_SPACING or (ratio > ANOTHER_SPACING and len(theirs) > SHOWS_SPACING)
    old, new = infer_frequency(ours), infer_frequency(theirs)
    long = min(len(ours), len(theirs)) >= SHOWS_HABITS
    if differs or (long and {old.periods_per_year, new.periods_per_year} == {252, 365}):
        raise ValueError(
            f"The run has {known.periods_per_year:g} periods a year ({old.name}), but the new data have "
            f"another frequency ({new.name}). Give data of the run's frequency, or learn again."
        )


def _require_same(ours: Any, theirs: Any, tolerance: float) -> None:
    def revised(first: Any, finding: str) -> RevisedError:
        error = RevisedError(
            f"{finding}. If the prices were corrected, accept them with ",
            Option("revise", True),
            ", or learn again. Otherwise check that this is the same series and column.",
            ""
            if isinstance(first, pd.Timestamp)
            else " If all of these values are new, pass them as an array.",
        )
        error.first = first
        return error

    for odd, where in (
        (ours.index.difference(theirs.index), "are in the run, but missing from the new data"),
        (theirs.index.difference(ours.index), "are in the new data, but missing from the run"),
    ):
        if len(odd):
            raise revised(odd[0], f"Some dates {where}: {_listed(list(map(day, odd)))}")
    old, new = (x.to_numpy().reshape(len(x), -1) for x in (ours, theirs))
    differs = ~np.isclose(old, new, rtol=0, atol=tolerance, equal_nan=True)
    if len(rows := np.flatnonzero(differs.any(1))):
        cells = zip(rows, differs[rows].argmax(1), strict=True)
        places = [f"{day(ours.index[i])} was {old[i, k]:.6f} and is {new[i, k]:.6f}" for i, k in cells]
        finding = f"The new data differ from the run's on {len(rows):,} of {len(old):,} common dates"
        raise revised(ours.index[rows[0]], f"{finding}: {_listed(places)}")


def _require_no_gap(known: Observations, given: Observations) -> None:
    last, following = known.index[-1], given.index[0]
    if given.opening is not None:  # a price on the run's last date leaves no doubt
        if given.opening != last:
            raise ValueError(
                f"Days are missing: the run ends on {day(last)}, but the first return in the new data is "
                f"from {day(given.opening)} to {day(following)}. {_OVERLAP_CURE}"
            )
    elif not known.dated:
        if following - last > _step(known):
            raise ValueError(
                f"The run ends at index {last}, and the new data begin at {following}. Give the values "
                "between them too, or if none is missing, pass the new ones as an array."
            )
    elif _skips_days(clock_times(known.index), clock_times(given.index)[0]):
        raise ValueError(
            f"Days are missing between the run's last return, on {day(last)}, and the next one given, on "
            f"{day(following)}. {_OVERLAP_CURE} That also shows a gap to be a holiday."
        )


def _skips_days(dates: np.ndarray, following: np.datetime64) -> bool:
    """With no date in common, only the calendar can tell a missing day from a closed market."""
    frequency, days = infer_frequency(dates), dates.astype("M8[D]")
    gap = (following - dates[-1]) / np.timedelta64(1, "D")
    if frequency.longest_gap > 7:
        return gap > frequency.longest_gap
    if following.astype("M8[D]") == days[-1]:
        return len(dates) > 1 and gap > 1.5 * usual_spacing(dates)
    starts, clock = np.flatnonzero(days[1:] != days[:-1]) + 1, dates - days
    if 5 < starts.size < len(dates) / 2:  # Over a week of intraday bars. The clocks may change by an hour.
        hour, opens = np.timedelta64(1, "h"), following - following.astype("M8[D]")
        overnight = (dates[starts] - dates[starts - 1]).max() / np.timedelta64(1, "D")
        cut_short = opens > clock[starts].max() + hour or clock[-1] < clock[starts - 1].min() - hour
        if cut_short or gap > 1.5 * usual_spacing(dates) > overnight:
            return True
    traded = pd.DatetimeIndex(np.unique(days))
    between = pd.DatetimeIndex(np.arange(days[-1] + 1, following.astype("M8[D]")))
    weekdays = traded.day_of_week.unique() if np.ptp(days).astype(int) > 14 else range(5)
    skipped = between[between.day_of_week.isin(weekdays)]
    return len(skipped) > 0 and (len(weekdays) == 7 or not all_holidays(skipped, traded))
