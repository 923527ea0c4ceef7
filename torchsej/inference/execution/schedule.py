"""How many state particles a filter has on each date.

Most of a log-likelihood's noise comes from a few weeks, so particles are worth most there. Any schedule
that is fixed before the filter runs leaves its likelihood unbiased.
"""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np

#: Returns that share one M.
BLOCK = 32
#: An earlier block may have this many times the limit on the average.
_PEAK = 16
#: A new schedule costs an exchange of every filter, which a smaller growth than this would not repay.
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 4


@dataclass(frozen=True)
class Noise:
    """The sd of a log-likelihood estimate over `days` returns, and each block's share of its variance."""

    sd: float
    shares: np.ndarray
    days: int


@dataclass(frozen=True)
class Schedule:
    """M for each of the first `blocks`, and `particles` after them."""

    particles: int
    blocks: tuple[int, ...] = ()

    def on(self, time: int) -> int:
        """M for the return that has `time` returns before it."""
        return self.blocks[time // BLOCK] if time < BLOCK * len(self.blocks) else self.particles

    def stretches(self, start: int, end: int) -> list[tuple[int, int]]:
        """The returns from `start` up to `end`, as runs of one M: (returns, M)."""
        edges = [start, *range((start // BLOCK + 1) * BLOCK, end, BLOCK), end]
        runs = groupby(range(len(edges) - 1), lambda k: self.on(edges[k]))
        return [(sum(edges[k + 1] - edges[k] for k in blocks), size) for size, blocks in runs]

    def steps(self, start: int, end: int) -> int:
        return sum(days * size for days, size in self.stretches(start, end))

    def average(self, days: int) -> float:
        return self.steps(0, days) / days

    def can_grow(self, days: int, most: int) -> bool:
        return _LEAST_GROWTH * self.average(days) <= most

    def refined(self, noise: Noise, aim: float, most: int) -> Self:
        """With blocks doubled where that pays best, until the `noise` of this one should fall to `aim`.

        The average stays within `most`, and so does M from the day before the last, since those particles are
        kept. Returns this very schedule if it cannot grow by enough to matter.
        """
        starts = np.arange(0, noise.days, BLOCK)
        days, now = np.diff(starts, append=noise.days), np.array([self.on(t) for t in starts.tolist()])
        limit = _PEAK * np.minimum(now, most)
        limit[max(noise.days - 2, 0) // BLOCK :] = most
        limit = np.maximum(limit, now)
        load = noise.sd**2 * noise.shares * now  # a block's variance is this over its M
        goal = max(aim**2, (load / limit).sum() + aim**2 / 2)
        budget = min(most * noise.days, _MOST_GROWTH * now @ days)

        behind, best = np.log2(_worth(load / days) / now), now
        for level in np.arange(0, behind.max() - behind.min() + math.log2((limit / now).max()) + 1, 1 / 8):
            sizes = np.minimum(now * 2 ** np.floor(behind - behind.max() + level).clip(0), limit).astype(int)
            if (load / best).sum() <= goal or sizes @ days > budget:
                break
            best = sizes
        if best @ days < _LEAST_GROWTH * now @ days:
            return self
        later = max(self.particles, min(int(np.sort(best)[len(best) // 2]), most))
        return type(self)(later, tuple(best.tolist()))


def _worth(load: np.ndarray) -> np.ndarray:
    """What each block's M should be in proportion to, from its variance a day with one particle.

    The square root would be best if variance fell as 1 / M, but a rare event's falls more slowly. A day's
    noise also depends on the particles that lead up to it, and a low measurement may be luck.
    """
    load = load.copy()
    for block in reversed(range(len(load) - 1)):
        load[block] = max(load[block], 0.2 * load[block + 1])
    worth = load**0.6
    return np.maximum(worth, 0.6 * worth.mean())
