"""Noise that integrates over one period's shocks with few points.

A daily jump is so rare that a thousand blind draws hold only a handful, too few for a tail. These draws are
quasi-random, visit the rare outcomes often, and carry importance weights that undo the excess. A model sees
only the `Noise` interface, so its `transition` serves unchanged.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torchsej.models.noise import TorchNoise
from torchsej.seeds import make_generator

_RARE = 0.25  # the least share of the points that a rare outcome gets
_GAMMA_TAIL, _GAMMA_STEP = 0.4, 0.7


@cache
def _sobol(dimension: int, count: int) -> Tensor:
    return torch.quasirandom.SobolEngine(dimension + 1).draw(count, dtype=torch.float64)[:, dimension].clone()


class TailNoise(TorchNoise):
    """Draws `[rows * draws, points]` with their `log_weight`. Those of a row depend on its number alone."""

    def __init__(self, rows: range, draws: int, points: int) -> None:
        generator = make_generator(0, "tail noise", rows.start)
        super().__init__((len(rows) * draws, points), generator, torch.float64, "cpu")
        self._rows = torch.arange(rows.start + 1, rows.stop + 1, dtype=torch.float64)[:, None]
        self._count, self._dimension = draws * points, 0
        self.log_weight = torch.zeros((), dtype=torch.float64)

    def uniform(self) -> Tensor:
        # Each row shifts the points anew, so that the errors of integration average out over dates.
        shift = (self._rows * math.exp(1 / (self._dimension + 1))).frac()
        points = (_sobol(self._dimension, self._count) + shift).frac()
        self._dimension += 1
        return points.clamp(1e-12, 1 - 1e-12).reshape(self.shape)

    def normal(self) -> Tensor:
        return math.sqrt(2) * torch.erfinv(2 * self.uniform() - 1)

    def exponential(self) -> Tensor:
        half = -torch.log(self.uniform())
        return self._weighted(2 * half, math.log(2) - half)

    def bernoulli(self, probability: Tensor) -> Tensor:
        probability = torch.as_tensor(probability, dtype=self.dtype)
        share = probability.clamp(min=_RARE)
        hit = self.uniform() < share
        return self._weighted(
            hit, torch.where(hit, (probability / share).log(), ((1 - probability) / (1 - share)).log())
        )

    def categorical(self, probabilities: Sequence[Tensor]) -> Tensor:
        shares = [(1 - _RARE) * probability + _RARE / len(probabilities) for probability in probabilities]
        index = super().categorical(shares)
        log_ratio = torch.zeros_like(index)
        for i, (probability, share) in enumerate(zip(probabilities, shares, strict=True)):
            log_ratio = torch.where(index == i, torch.as_tensor(probability / share).log(), log_ratio)
        return self._weighted(index, log_ratio)

    def poisson(self, mean: Tensor) -> Tensor:
        """Counts from a geometric law with a larger mean, weighted to stand for Poisson ones."""
        decay = torch.log1p(1 / (mean + 2 * _RARE))
        count = torch.floor(-torch.log(self.uniform()) / decay)
        log_geometric = -torch.log(mean + 2 * _RARE + 1) - decay * count
        return self._weighted(
            count, torch.xlogy(count, mean) - mean - torch.lgamma(count + 1) - log_geometric
        )

    def gamma(self, shape: Tensor) -> Tensor:
        """Below a knot near the mean, log(x) has an exponential tail, and above it sqrt(x) has one.

        Both are heavier than the gamma's, so the weights are bounded for every shape.
        """
        u, knot, rate = self.uniform(), shape + 0.02, torch.minimum(shape, shape.sqrt())
        above = u < _GAMMA_TAIL
        log_u = torch.log(torch.where(above, u / _GAMMA_TAIL, (1 - u) / (1 - _GAMMA_TAIL)))
        log_root = torch.log(knot.sqrt() - _GAMMA_STEP * log_u)
        log_x = torch.where(above, 2 * log_root, knot.log() + log_u / rate)
        log_proposal = log_u + torch.where(  # of log(x), like the target below
            above, log_root + math.log(_GAMMA_TAIL / (2 * _GAMMA_STEP)), ((1 - _GAMMA_TAIL) * rate).log()
        )
        x = torch.exp(log_x.clamp(min=-80))
        return self._weighted(x, shape * log_x - x - torch.lgamma(shape) - log_proposal)

    def _weighted(self, draw: Tensor, log_ratio: Tensor) -> Tensor:
        self.log_weight = self.log_weight + log_ratio
        return draw
