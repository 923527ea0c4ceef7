"""The number of periods in a year, from the dates."""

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
