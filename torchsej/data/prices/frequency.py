"""The number of periods in a year, and the times of later bars, from the dates."""

from dataclasses import dataclass

import numpy as np

# The least and the most days between two dates, periods per year, name.
_SPACINGS = (
    (5, 9, 52, "weekly"),
    (12, 16, 26, "every two weeks"),
    (26, 35, 12, "monthly"),
    (85, 97, 4, "quarterly"),
    (175, 190, 2, "half-yearly"),
    (355, 375, 1, "yearly"),
)
#: So many dates show their spacing through any weekend, and one that differs by this factor is another.
SHOWS_SPACING, ANOTHER_SPACING = 5, 1.9
_RECENT_DAYS = 7  # Enough to outvote a half day, and few enough to follow a change of the clocks.


@dataclass(frozen=True)
class Frequency:
    """How often a series is observed. `longest_gap` is the most days that holidays can explain."""

    periods_per_year: float
    name: str
    longest_gap: float


def infer_frequency(dates: np.ndarray) -> Frequency:
    """The frequency of increasing datetime64 values."""
    days, counts = np.unique(dates.astype("M8[D]"), return_counts=True)
    steps = np.diff(days).astype(int)
    step = float(np.median(steps)) if steps.size else 1.0
    # An illiquid asset skips days too, but it often trades on two in a row.
    open_days = np.busday_count(days[:-1], days[1:]) if np.is_busday(days).all() else steps
    if steps.size >= SHOWS_SPACING and open_days.min() > 1 and steps.mean() < 6.5:
        return Frequency(float(f"{365.25 / steps.mean():.3g}"), "every few days", 7 + step)
    for least, most, periods, name in _SPACINGS:
        if least <= step <= most:
            return Frequency(periods, name, 1.5 * most)
    if step > 4:
        return Frequency(float(f"{365.25 / steps.mean():.3g}"), "irregular", 3 * step)
    # Some markets trade on one day of the weekend; only one that never closes trades on both.
    weekend = min(np.is_busday(days, weekmask=day).mean() for day in ("Sat", "Sun"))
    periods, name = (365, "every day") if weekend > 0.07 else (252, "trading days")
    if (per_day := round(float(np.median(counts)))) > 1:
        return Frequency(periods * per_day, f"{per_day:,} a day, {name}", 7)
    return Frequency(periods, name, 7)


def usual_spacing(dates: np.ndarray) -> float:
    """The lower median of the days between two or more increasing datetime64 values."""
    return float(np.quantile(np.diff(dates) / np.timedelta64(1, "D"), 0.5, method="lower"))


def later_bars(times: np.ndarray, counts: np.ndarray, periods_per_year: float) -> np.ndarray:
    """The time of the bar that comes each of `counts` bars after increasing intraday `times`.

    Bars fall at the times of day that most recent days had, so they skip nights, breaks and closed weekends.
    If the recent days show no such hours, bars follow at the usual spacing.
    """
    dates = times.astype("M8[D]")
    days = np.unique(dates)[-_RECENT_DAYS:]
    recent = dates >= days[0]
    clock, seen = np.unique((times - dates)[recent], return_counts=True)
    possible = days[:, None] + clock
    usual = 2 * seen > ((possible >= times[0]) & (possible <= times[-1])).sum(0)
    if times[-1] - times[0] < np.timedelta64(1, "D") or seen[usual].sum() < 0.8 * recent.sum():
        steps = np.sort(np.diff(times))
        return times[-1] + counts * steps[(len(steps) - 1) // 2]
    clock = clock[usual]
    never_closed = periods_per_year / len(clock) > 300
    weekend = [name for name in ("Sat", "Sun") if never_closed or np.is_busday(days, weekmask=name).any()]
    week = " ".join(["Mon Tue Wed Thu Fri", *weekend])
    ahead, slot = np.divmod(np.searchsorted(clock, times[-1] - dates[-1], "right") + counts - 1, len(clock))
    return np.busday_offset(dates[-1], ahead, weekmask=week) + clock[slot]
