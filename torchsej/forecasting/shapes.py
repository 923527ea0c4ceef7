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

#: Of u, u^2, ... in the series of (sinh(u / 2) / (u / 2))^(-1/2).
_SERIES = 0, -1 / 48, 0, 1 / 2560, 0, -61 / 7741440, 0, 1261 / 7431782400
_RAISED_BY, _FARTHEST = 7, 1500.0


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
    #: `log_peak(df)`, which is worked out unless it is given.
    peak: Tensor = None  # type: ignore[assignment]
    reach = 1e15

    def __post_init__(self) -> None:
        if self.peak is None:
            object.__setattr__(self, "peak", log_peak(self.df))

    def __getitem__(self, rows: Tensor) -> Self:
        return type(self)(self.df[rows], self.skew[rows], self.peak[rows])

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
        return torch.where(self.df > 1, 2 * self.skew * mean_size(self.df, self.peak), 0.0)

    def _folded(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The width of the side that `z` is on, and the point in the left tail of a t that matches it."""
        width = torch.where(z < 0, 1 - self.skew, 1 + self.skew)
        return width, -z.abs() / width

    def _t_cdf(self, t: Tensor) -> Tensor:
        """At `t <= 0`, to about ten digits, in a fraction of the time of scipy's.

        It is half of the incomplete beta function I(x; df / 2, 1 / 2) at x = df / (df + t^2). A recurrence
        raises df, and the rest is a series in u = -log(x), as in DiDonato and Morris (1992).
        """
        a, u = self.df / 2, torch.log1p(t * t / self.df).clamp_(max=_FARTHEST)
        x, factor = torch.exp(-u), torch.exp(self.peak) / self.df.sqrt()
        power, total = torch.exp(-a * u) * torch.expm1(-u).neg_().sqrt_(), torch.zeros_like(u)
        for step in range(1, _RAISED_BY + 1):
            total.addcmul_(factor, power)
            factor, power = factor * (1 - 0.5 / (a + step)), power.mul_(x)
        rate = a + (_RAISED_BY - 0.25)
        # Each `moment` is the integral of exp(-rate s) s^(k - 1/2) over s > u.
        edge, moment = (
            torch.exp(-rate * u) * u.sqrt(),
            torch.erfc((rate * u).sqrt_()) * (math.pi / rate).sqrt_(),
        )
        rest = moment.clone()
        for k, coefficient in enumerate(_SERIES):
            moment = edge.add(moment, alpha=k + 0.5).div_(rate)
            edge.mul_(u)
            if coefficient:
                rest.add_(moment, alpha=coefficient)
        return total.addcmul_(factor * (a + _RAISED_BY), rest)

    def _t_pdf(self, t: Tensor) -> Tensor:
        return torch.exp(self.peak - (self.df + 1) / 2 * torch.log1p(t * t / self.df))
