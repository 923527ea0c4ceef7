"""Maximum likelihood within the range that a model's prior covers."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.methods.newton import Climb, Region, climbing
from torchsej.models.model import Model

Point = dict[str, float]
Batch = dict[str, Tensor]

_DRAWS, _LEFT_OUT = 50_000, 2e-4
_GAP = 1.001  # the least ratio of one regime's volatility to the last, so that a sampler can start there
_LONGEST_STEP, _MOST_ROUNDS = 10.0, 60  # the first is in units


class PriorBox:
    """The central 99.96% of each parameter's prior. A point inside, with `sigmas` in order, has mass."""

    def __init__(self, model: Model, sigmas: list[str]) -> None:
        self._sigmas, self._free = sigmas, list(model.free_priors)
        levels = [_LEFT_OUT, 0.5, 1 - _LEFT_OUT]
        draws = model.sample_prior(_DRAWS, seed=0)
        ends = np.quantile([x.numpy() for x in draws.values()], levels, axis=1, method="nearest").tolist()
        self.low, self.median, self.high = (dict(zip(draws, row, strict=True)) for row in ends)

    def confine(self, point: Mapping[str, float]) -> Point:
        """A point in the box near `point`, with the prior's median for whatever that leaves out."""
        values = self.median | dict(point)
        values.update(zip(self._sigmas, sorted(values[name] for name in self._sigmas), strict=True))
        values = {name: float(min(max(values[name], low), self.high[name])) for name, low in self.low.items()}
        for calmer, name in zip(self._sigmas, self._sigmas[1:], strict=False):
            values[name] = min(max(values[name], _GAP * values[calmer]), self.high[name])
        return values

    def at_edge(self, point: Point) -> list[str]:
        """The free parameters that the box holds back."""
        ends = {name: (self.low[name], self.high[name]) for name in self._free}
        return [name for name in self._free if np.isclose(point[name], ends[name], 1e-6, 0).any()]

    def maximise(
        self, log_likelihood: Callable[[Batch], Tensor], start: Point, units: Mapping[str, float]
    ) -> tuple[Point, float]:
        """The best point near `start`, and its log-likelihood.

        Only the free parameters in `units` move. A unit is a rough standard error: relative for a
        parameter that is positive throughout the box, and absolute for any other.
        """
        names = [name for name in units if name in self._free]
        logged, unit = np.array([self.low[name] > 0 for name in names]), np.array([units[x] for x in names])
        if not names:
            return start, float(log_likelihood(stacked([start])))

        def coordinates(point: Point) -> np.ndarray:
            values = np.array([point[name] for name in names])
            return np.log(values, out=values, where=logged) / unit

        def point_at(z: np.ndarray) -> Point:
            values = z * unit
            return self.confine(
                start | dict(zip(names, np.exp(values, out=values, where=logged), strict=True))
            )

        def heights(z: np.ndarray) -> np.ndarray:
            return log_likelihood(stacked([point_at(row) for row in z])).numpy()

        box = Region(coordinates(self.low), coordinates(self.high), np.full(len(names), _LONGEST_STEP))
        first = Climb.starting(z := coordinates(start), heights(z[None])[0], box)
        *_, (best,) = climbing(heights, [first], box, _MOST_ROUNDS, heights)
        return point_at(best.point), best.height


def stacked(points: Sequence[Point]) -> Batch:
    """name -> float64 `[N]`."""
    return {name: torch.tensor([x[name] for x in points], dtype=torch.float64) for name in points[0]}
