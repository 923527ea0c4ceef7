"""The laws of a mixture's components before they are shifted and scaled: normal, or skewed t."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Self

import torch
from scipy import special
from torch import Tensor

from torchsej.models.laws.skewed_t import log_peak, mean_size


class NormalShape:
    """The standard normal."""

    #: Beyond this, float32 tails are denormal and slow.
    reach = 9.0

    def __getitem__(self, rows: Tensor) -> Self:
        return self

    def cdf(self, z: Tensor) -> Tensor:
        return 0.5 * torch.erfc(z * -math.sqrt(0.5))

    def pdf(self, z: Tensor) -> Tensor:
        return torch.exp(-0.5 * z * z - math.log(2 * math.pi) / 2)

    def shortfall(self, z: Tensor) -> Tensor:
        """E[max(z - Z, 0)]."""
        near = z.clamp(-self.reach, self.reach)
        return z * self.cdf(near) + self.pdf(near)

    def bracket(self, level: float) -> tuple[Tensor | float, Tensor | float]:
        """Bounds on the quantile at `level`."""
        return (score := NormalDist().inv_cdf(level)), score

    def moments(self) -> tuple[Tensor | float, ...]:
        """The mean, and the second, third and fourth central moments."""
        return 0.0, 1.0, 0.0, 3.0


@dataclass(frozen=True)
class SkewedTShape:
    """`SkewedT` at mode zero and scale one, for `[rows, components]`. Its methods are as above."""

    df: Tensor
    skew: Tensor
    reach = 1e15

    def __getitem__(self, rows: Tensor) -> Self:
        return type(self)(self.df[rows], self.skew[rows])

    def cdf(self, z: Tensor) -> Tensor:
        width, t = self._folded(z)
        tail = width * self._t_cdf(t)
        return torch.where(z < 0, tail, 1 - tail)

    def pdf(self, z: Tensor) -> Tensor:
        return self._t_pdf(self._folded(z)[1])

    def shortfall(self, z: Tensor) -> Tensor:
        width, t = self._folded(z)
        tail = width**2 * (t * self._t_cdf(t) + (self.df + t * t) / (self.df - 1) * self._t_pdf(t))
        return torch.where(self.df > 1, tail + torch.where(z < 0, 0.0, z - self._mean), math.inf)

    def bracket(self, level: float) -> tuple[Tensor | float, Tensor | float]:
        heaviest = self.df.amin(1, keepdim=True).numpy()
        low = 2 * torch.from_numpy(special.stdtrit(heaviest, min(level, 1 - level) / 2))
        return low, -low

    def moments(self) -> tuple[Tensor | float, ...]:
        """Where one does not exist it is infinite, except that an odd one of a symmetric law is zero."""
        df, square, mean = self.df, self.skew**2, self._mean
        second = (1 + 3 * square) * df / (df - 2)
        third = 4 * (1 + square) * mean * df / (df - 3)
        fourth = 3 * (1 + 10 * square + 5 * square**2) * df**2 / ((df - 2) * (df - 4))
        unbounded = torch.where(square > 0, self.skew * math.inf, 0.0)
        return (
            mean,
            torch.where(df > 2, second - mean**2, math.inf),
            torch.where(df > 3, third - 3 * mean * second + 2 * mean**3, unbounded),
            torch.where(df > 4, fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4, math.inf),
        )

    @cached_property
    def _mean(self) -> Tensor:
        return torch.where(self.df > 1, 2 * self.skew * mean_size(self.df), 0.0)

    def _folded(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The width of the side that `z` is on, and the point in the left tail of a t that matches it."""
        width = torch.where(z < 0, 1 - self.skew, 1 + self.skew)
        return width, -z.abs() / width

    def _t_cdf(self, t: Tensor) -> Tensor:
        return torch.from_numpy(special.stdtr(self.df.numpy(), t.numpy()))

    def _t_pdf(self, t: Tensor) -> Tensor:
        return torch.exp(log_peak(self.df) - (self.df + 1) / 2 * torch.log1p(t * t / self.df))
