"""The main peak of an exact likelihood: where to start Newton's method, and whether one start is enough."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from torchsej.inference.methods.newton import Climb, Heights, Region, along_wall, climbing

_FIRST_DRAWS = 64  # of the prior, of which the best is the first start
_RIVALS, _MOST_DOUBTS = 23, 3  # the next best, and how many of them climb if a valley lies before the peak
_WAVES = 0, 12, 36, 84  # the ranks of further starts. A later wave goes only if several peaks have been found
_SHARP = 0.4  # the largest standard error of a peak that is taken to stand alone, in the box's spreads
_FAR = 4.0  # spreads from the prior's median, within which peaks compete by height alone
_SHARES = np.array([0.25, 0.6])  # of the way from a rival to the peak


@dataclass
class PeakSearch:
    """Each method yields the highest climb after each round.

    Attributes:
        likelihood, allowed: the log-likelihood, and the same but -inf where the prior has no mass.
        most_rounds: of any one climb.
        basis, box: the matrix that gives the likelihood's coordinates from the climbs', and their limits.
    """

    likelihood: Heights
    allowed: Heights
    box: Region
    most_rounds: int

    def __post_init__(self) -> None:
        self.basis = np.eye(len(self.box.low))

    def from_prior(self, draws: np.ndarray, *, mixture: bool) -> Iterator[Climb]:
        """Climb from the best of a few `draws`, and from more unless that peak clearly stands alone."""
        first, *rivals = self._ranked(draws[:_FIRST_DRAWS])[: 1 + _RIVALS]
        peaks = yield from self._climbed([first], self.likelihood)
        doubts = None if mixture or not self._is_sharp(peaks[0]) else self._beyond_valleys(peaks[0], rivals)
        if doubts:
            peaks = yield from self._climbed(peaks + doubts[:_MOST_DOUBTS], self.allowed)
        if doubts is None or sum(x.settled for x in peaks) > 1:
            peaks = [x for x in peaks if np.isfinite(self.allowed(x.point[None])[0])]
            starts = self._ranked(draws)
            for begin, end in pairwise(_WAVES):
                if wave := starts[begin:end]:
                    peaks = yield from self._climbed(peaks + wave, self.allowed)
                if sum(x.settled for x in peaks) < 2:
                    break
            peaks = [self._main(peaks, draws)]
            yield peaks[0]
        yield from self._past_wall(peaks[0])

    def from_point(self, point: np.ndarray) -> Iterator[Climb]:
        peaks = yield from self._climbed(self._ranked(point[None]), self.allowed)
        yield from self._past_wall(peaks[0])

    def _ranked(self, rows: np.ndarray) -> list[Climb]:
        heights = self.likelihood(rows := rows.clip(self.box.low, self.box.high))
        if not (best := [k for k in np.argsort(-heights)[: _WAVES[-1]] if heights[k] > -np.inf]):
            raise ValueError("Every start gives the series zero likelihood. Check the data, or the priors.")
        return [Climb.starting(rows[k], heights[k], self.box) for k in best]

    def _climbed(self, climbs: list[Climb], judge: Heights) -> Generator[Climb, None, list[Climb]]:
        rounds = climbing(
            lambda w: self.likelihood(w @ self.basis.T),
            climbs,
            self.box,
            self.most_rounds,
            lambda w: judge(w @ self.basis.T),
        )
        for climbs in rounds:
            yield climbs[0]
        return climbs

    def _is_sharp(self, peak: Climb) -> bool:
        free = (self.box.low < peak.point) & (peak.point < self.box.high)
        scaled = (peak.curvature * self.box.spread * self.box.spread[:, None])[np.ix_(free, free)]
        return peak.settled and bool((np.linalg.eigvalsh(scaled) > _SHARP**-2).all())

    def _beyond_valleys(self, peak: Climb, rivals: list[Climb]) -> list[Climb] | None:
        """The rivals from which the straight way to the peak leads downhill, or None if it is not allowed."""
        starts = np.array([x.point for x in rivals]).reshape(-1, 1, size := len(peak.point))
        ways = (starts + _SHARES[:, None] * (peak.point - starts)).reshape(-1, size)
        heights = self.allowed(np.vstack([peak.point, ways]))
        lowest = heights[1:].reshape(-1, len(_SHARES)).min(1)
        return (
            [x for x, low in zip(rivals, lowest, strict=True) if low < x.height]
            if heights[0] > -np.inf
            else None
        )

    def _main(self, peaks: list[Climb], draws: np.ndarray) -> Climb:
        """The highest peak, after a normal prior's penalty on coordinates that it pins far from the draws.

        A mixture's likelihood also has spikes, where one component shrinks onto a few returns.
        """
        gaps = np.array([x.point for x in peaks]) - np.median(draws, 0)
        precisions = abs(np.array([x.curvature.diagonal() for x in peaks]))
        squares = gaps**2 * precisions / (1 + precisions * self.box.spread**2)
        penalties = (squares - _FAR**2).clip(min=0).sum(1) / 2
        return peaks[int((np.array([x.height for x in peaks]) - penalties).argmax())]

    def _past_wall(self, peak: Climb) -> Iterator[Climb]:
        if not peak.settled and (wall := along_wall(self.allowed, peak, self.box)):
            self.basis, self.box = wall
            point = np.linalg.solve(self.basis, peak.point)
            yield from self._climbed([replace(peak, point=point, rounds=0, ended=False)], self.allowed)
