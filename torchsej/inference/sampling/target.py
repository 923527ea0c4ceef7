"""What a sampler needs of a posterior, and the parameter points that it holds.

Samplers keep their own arithmetic on the CPU in float64. A row of `theta` `[N, D]` is one parameter set.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Estimator:
    """How the likelihood is estimated: with how many `particles`, and how far it may look ahead.

    It is tuned to the parameters `centre` `[D]` and the first `horizon` observations, and goes through any
    later ones without looking ahead. Every estimator is unbiased.
    """

    particles: int
    centre: Tensor | None = None
    horizon: int = 0


class Memory(Protocol):
    """What a likelihood keeps of each row in order to extend it, such as a filter's particles."""

    def select(self, rows: Tensor) -> Self: ...

    def joined(self, *others: Self) -> Self: ...


class Target(Protocol):
    """A prior, and a likelihood that can be evaluated up to a time and extended beyond it."""

    #: `[D, 2]`: the ends of each parameter's support.
    bounds: Tensor
    #: Whether the likelihood has no noise.
    exact: bool

    @property
    def smooth(self) -> bool:
        """Whether the likelihood's `gradient` costs less than differences would."""

    def sample_prior(self, size: int, seed: int) -> Tensor: ...

    def log_prior(self, theta: Tensor) -> Tensor: ...

    def evaluate(self, theta: Tensor, time: int, estimator: Estimator, seed: int) -> tuple[Tensor, Memory]:
        """The log-likelihood `[N]` of the first `time` observations, at rows inside the prior's support."""

    def extend(
        self, theta: Tensor, memory: Memory, time: int, estimator: Estimator, seed: int
    ) -> tuple[Tensor, Memory]:
        """The log-likelihood `[N, days]` of each further observation up to `time`, given those before it."""

    def gradient(self, theta: Tensor, time: int, estimator: Estimator, seed: int) -> tuple[Tensor, Tensor]:
        """The log-likelihood as from `evaluate`, and its gradient `[N, D]`. Both are NaN where that fails."""


@dataclass(frozen=True, eq=False)
class Points:
    """Parameter rows, each with its log prior and its estimated log-likelihood of `time` observations.

    The log target is `log_prior + log_likelihood + exponent * pending`, where `pending` is the part of the
    log-likelihood that tempering is tempering in.
    """

    theta: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    pending: Tensor
    memory: Memory | None
    time: int

    def __len__(self) -> int:
        return len(self.theta)

    def log_target(self, exponent: float = 1.0) -> Tensor:
        return self.log_prior + self.log_likelihood + exponent * self.pending

    def settled(self) -> Self:
        """The same points with nothing pending."""
        return replace(
            self, log_likelihood=self.log_likelihood + self.pending, pending=torch.zeros_like(self.pending)
        )

    def select(self, rows: Tensor) -> Self:
        """The points whose numbers are `rows`, which may repeat."""
        return self._mapped(lambda x: x[rows], self.memory and self.memory.select(rows))

    def joined(self, *others: Self) -> Self:
        memory = self.memory and self.memory.joined(*(x.memory for x in others if x.memory))
        return self._mapped(lambda *parts: torch.cat(parts), memory, *others)

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with `rows` replaced by the points of `other`, in order."""
        places = torch.arange(len(self)).index_copy(0, rows, len(self) + torch.arange(len(rows)))
        return self.joined(other).select(places) if len(rows) else self

    def _mapped(self, function: Callable[..., Tensor], memory: Memory | None, *others: Self) -> Self:
        names = "theta", "log_prior", "log_likelihood", "pending"
        parts: dict[str, Any] = {
            name: function(*(getattr(x, name) for x in (self, *others))) for name in names
        }
        return replace(self, memory=memory, **parts)


def evaluated(target: Target, theta: Tensor, time: int, estimator: Estimator, seed: int) -> Points:
    """Fresh points after `time` observations, with nothing pending."""
    nothing = theta.new_zeros(len(theta))
    log_likelihood, memory = target.evaluate(theta, time, estimator, seed) if time else (nothing, None)
    return Points(theta, target.log_prior(theta), log_likelihood, nothing, memory, time)


def extended(target: Target, points: Points, time: int, estimator: Estimator, seed: int) -> Points:
    """The points after more observations, the last of which is left pending.

    The others are added in order, so the sum is the same to the last bit however the dates are cut up.
    """
    if time == points.time:
        return points
    if points.memory is None:
        first, memory = target.evaluate(points.theta, 1, estimator, seed)
        return extended(target, replace(points, pending=first, memory=memory, time=1), time, estimator, seed)
    increments, memory = target.extend(points.theta, points.memory, time, estimator, seed)
    earlier = torch.column_stack([points.log_likelihood, points.pending, increments[:, :-1]]).cumsum(1)
    return replace(points, log_likelihood=earlier[:, -1], pending=increments[:, -1], memory=memory, time=time)
