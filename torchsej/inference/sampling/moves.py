"""Pseudo-marginal Metropolis-Hastings moves on a batch of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import GaussianMixture, distinct
from torchsej.inference.sampling.target import Points, Target

_FOLDS = 8

#: Estimates the likelihood afresh at parameter rows, with a seed.
Evaluate = Callable[[Tensor, int], Points]


class MoveKernel(Protocol):
    def propose(
        self, theta: Tensor, generator: torch.Generator, local_scale: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """New rows, log q(old | new) - log q(new | old) as densities of theta, and which are local."""


@dataclass(frozen=True, eq=False)
class FoldedKernel:
    """Proposes from a mixture, or with probability `local_share` a random walk of its shape.

    Independent proposals cross the population in one step but seldom leave it. Local ones can follow the
    posterior where the population has not been.

    Each fold of the population has its own mixture, fitted to the other folds. A proposal fitted to the
    very particle that it moves is too high there, so the particle leaves too readily. With a few hundred
    particles in ten dimensions, that shrinks the population move by move.
    """

    coordinates: Coordinates
    mixtures: Sequence[GaussianMixture]
    local_share: float
    folds: Tensor

    @classmethod
    def fit(cls, bounds: Tensor, theta: Tensor, weights: Tensor, moving: Tensor, local_share: float) -> Self:
        """Fit to the weighted rows `theta`, in order to move the rows `moving`."""
        theta, weights = distinct(theta, weights)
        coordinates = Coordinates.fit(bounds, theta, weights)
        z = coordinates.forward(theta)
        mixture, mixtures = GaussianMixture.fit(z, weights), []
        for fold in range(_FOLDS):
            others = _fold_of(theta) != fold
            fitted = mixture.refit(z[others], weights[others]) if others.sum() > 1 else mixture
            mixtures.append(fitted.with_tails())
        return cls(coordinates, mixtures, local_share, _fold_of(moving))

    def propose(
        self, theta: Tensor, generator: torch.Generator, local_scale: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`local_scale` multiplies the random walk's step, which at 1 is the best for a normal target."""
        coordinates, z = self.coordinates, self.coordinates.forward(theta)
        local = torch.rand(len(z), generator=generator, dtype=z.dtype) < self.local_share
        proposed, log_ratio = torch.empty_like(z), z.new_empty(len(z))
        for fold in self.folds.unique().tolist():
            rows, mixture = self.folds == fold, self.mixtures[fold]
            old, walks = z[rows], local[rows]
            walked = old + local_scale * 2.38 / math.sqrt(z.shape[1]) * mixture.steps(len(old), generator)
            proposed[rows] = new = torch.where(walks[:, None], walked, mixture.sample(len(old), generator))
            log_ratio[rows] = torch.where(walks, 0.0, mixture.log_density(old) - mixture.log_density(new))
        log_ratio = log_ratio + coordinates.log_jacobian(proposed) - coordinates.log_jacobian(z)
        return coordinates.inverse(proposed), log_ratio, local


def _fold_of(theta: Tensor) -> Tensor:
    """A hash of the first column's bits, so that copies of a particle share a fold."""
    return theta[:, 0].contiguous().view(torch.int64) % 1_000_003 % _FOLDS


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points after one proposal each; which proposals were accepted, and which were local."""

    points: Points
    accepted: Tensor
    local: Tensor


def sweep(
    target: Target,
    points: Points,
    kernel: MoveKernel,
    evaluate: Evaluate,
    seed: int,
    *,
    local_scale: float,
    exponent: float = 1.0,
) -> Sweep:
    """Propose once for every point. A rejected one keeps its likelihood estimate, which makes this exact."""
    generator = torch.Generator().manual_seed(seed)
    theta, log_ratio, local = kernel.propose(points.theta, generator, local_scale)
    hurdle = torch.rand(len(theta), generator=generator, dtype=theta.dtype).log()
    accepted = torch.zeros_like(local)
    rows = target.log_prior(theta).isfinite().nonzero()[:, 0]  # the rest are rejected without a likelihood
    if len(rows):
        fresh = evaluate(theta[rows], seed)
        wins = hurdle[rows] < fresh.log_target(exponent) + (log_ratio - points.log_target(exponent))[rows]
        accepted[rows] = wins
        points = points.put(rows[wins], fresh.select(wins.nonzero()[:, 0]))
    return Sweep(points, accepted, local)
