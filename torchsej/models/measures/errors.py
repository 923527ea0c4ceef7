"""The errors of a measure of volatility, and how much each counts in the likelihood.

Where errors persist, n of them say no more about the state's level than one independent error does, so each
counts for 1 / n. This is a weighted composite likelihood (Varin, Reid and Firth, 2011). The full likelihood
of an autoregression would be ruled by an index's precise daily moves, and would bend the model to fit those.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.distributions import StudentT

from torchsej.models.measures.steering import ShockReading

#: The degrees of freedom of an independent error. Such tails keep a wild value from dragging the state along.
DEGREES = 5.0
_RETURN_PRECISION = 2.0  # the Fisher information of a normal return about the log of its sd


@dataclass(frozen=True)
class ErrorLaw:
    """Student t errors, each of which has the correlation `persistence` with the one before."""

    persistence: float

    @classmethod
    def of(cls, measure: str, persistence: float | None, periods_per_year: float) -> Self:
        """By default, an index's values count once for the month that it looks ahead, and others' in full."""
        if persistence is None:
            alike = max(periods_per_year / 12, 1) if measure == "implied" else 1
            return cls((alike - 1) / (alike + 1))
        if not (isinstance(persistence, int | float) and 0 <= persistence < 1):
            raise ValueError(
                f"{measure}_persistence must be a number from 0 to below 1, not {persistence!r}."
            )
        return cls(persistence)

    @property
    def weight(self) -> float:
        """The variance of a long mean of independent errors, over that of these."""
        return (1 - self.persistence) / (1 + self.persistence)

    @property
    def degrees(self) -> float:
        """So many that the weighted density has the tails of an independent error's.

        With fewer, it would be too flat to draw the state after a large move.
        """
        return (DEGREES + 1) / self.weight - 1

    def spread(self, sd: Tensor) -> Tensor:
        """The squared scale of the t with `DEGREES` to which the weighted density is proportional."""
        return sd**2 * ((self.degrees - 2) / DEGREES)

    def log_density(self, error: Tensor, sd: Tensor) -> Tensor:
        """That of one error, before it is weighted."""
        half, width = self.degrees / 2, DEGREES * self.spread(sd)
        peak = math.lgamma(half + 0.5) - math.lgamma(half) - torch.log(math.pi * width) / 2
        return peak - (half + 0.5) * torch.log1p(error**2 * (1 / width))

    def following(self, last: Tensor, sd: Tensor) -> StudentT:
        """The law of the next error in a simulation, which is an autoregression with t shocks."""
        scale = sd * math.sqrt((1 - self.persistence**2) * (1 - 2 / DEGREES))
        return StudentT(DEGREES, self.persistence * last, scale)


def bias_correction(readings: Sequence[ShockReading], laws: Sequence[ErrorLaw]) -> Tensor | float:
    """A period's term in the log weight, without which the volatility's shock would get half its variance.

    A weighted density is that of a measure with more noise than it has. Take a random walk that is seen so,
    with a small Kalman gain K. If the noise were really there, the expected log-likelihood would peak at the
    walk's true variance, and it would be higher by K / 4 a period, less a constant. This adds K / 4, times
    the share of the information that comes with noise which is not there.

    The returns add to K as well, and are taken to respond to the shock as the first measure does. The model's
    own volatility would not serve: rare, huge jumps could dampen its response, and be rewarded for it.
    """
    if all(law.weight == 1 for law in laws):
        return 0.0
    signals = [x.slope**2 * ((DEGREES + 1) / (DEGREES * x.spread)) for x in readings]  # relative to the noise
    total = sum(signals, _RETURN_PRECISION * readings[0].slope ** 2)  # K is about sqrt(total / (1 + total))
    weighted = sum((1 - law.weight) * x for law, x in zip(laws, signals, strict=True))
    return weighted / 4 * torch.rsqrt(total * (1 + total) + 1e-12)
