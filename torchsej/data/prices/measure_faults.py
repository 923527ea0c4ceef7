"""Find the frozen stretches and the bad ticks in a measure of volatility.

A value is judged by its own period's return and by the sound values before it. No later date can therefore
change an earlier one, and the cleaned history is all that an update needs in order to judge a new value.
"""

import math
from dataclasses import dataclass

import numpy as np

_RECENT = 5  # sound values, whose lowest and highest a new one is set against
_CHANGES, _MOST_CHANGES = 60, 3.5  # a noisy series may move by this many of its mean absolute changes


@dataclass(frozen=True)
class Limits:
    """How a real measure behaves.

    Attributes:
        repeats: the most values in a row that can be equal.
        factor: by which its volatility can leave the range of its recent values, on a quiet day.
        response: the weight of the squared standardised return in widening that factor.
    """

    repeats: int
    factor: float
    response: float


def faults(
    volatility: np.ndarray, returns: np.ndarray, limits: Limits, periods_per_year: float
) -> tuple[dict[int, int], list[int]]:
    """The frozen rows, each with the row on which its value first came; and the rows of the bad ticks.

    `volatility` is per period and in decimals, as the `returns` are, and is NaN where it is missing.
    """
    least = math.log(limits.factor) * max(252 / periods_per_year, 1) ** 0.2
    frozen, ticks, rows, levels, changes = dict[int, int](), list[int](), list[int](), list[float](), [0.0]
    for row in np.flatnonzero(~np.isnan(volatility)).tolist():
        level = math.log(volatility[row])
        if levels[-limits.repeats :] == [level] * limits.repeats:
            frozen[row] = rows[-limits.repeats]
            continue
        if levels:
            recent, noise = levels[-_RECENT:], changes[-_CHANGES:]
            # The limit grows with the time since the last sound value, so a lasting move is soon accepted.
            periods = row - rows[-1] + (_RECENT - len(recent)) / 4
            limit = max(least, _MOST_CHANGES * sum(noise) / len(noise)) * math.sqrt(periods)
            limit += math.log1p(limits.response * (returns[row] / math.exp(max(recent))) ** 2) / 2
            if level > max(recent) + limit or level < min(recent) - limit:
                ticks.append(row)
                continue
            changes.append(abs(level - levels[-1]))
        rows.append(row)
        levels.append(level)
    return frozen, ticks
