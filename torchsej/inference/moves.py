"""Pseudo-marginal Metropolis-Hastings moves on a batch of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.coordinates import Coordinates
from torchsej.inference.proposals import GaussianMixture, distinct
from torchsej.inference.target import Points, Target
from torchsej.models.model import Model

_FOLDS = 8

#: Runs fresh filters at parameter rows, with a seed.
Evaluate = Callable[[Tensor, int], Points]


@dataclass(frozen=True)
class Kernel:
    """Proposes from `mixture` itself, or with probability `local_share` a random walk of its shape.

    Independent proposals cross the population in one step but seldom leave it. Local ones can follow the
    posterior where the population has not been.
    """

    coordinates: Coordinates
    mixture: GaussianMixture
    local_share: float

    def propose(
        self, theta: Tensor, generator: torch.Generator, local_scale: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """New rows, log q(old | new) - log q(new | old) as densities of theta, and which are local.

        `local_scale` multiplies the random walk's step, which at 1 is the best for a normal target.
        """
        z = self.coordinates.forward(theta)
        count, dimension = z.shape
        local = torch.rand(count, generator=generator, dtype=z.dtype) < self.local_share
        walked = z + local_scale * 2.38 / math.sqrt(dimension) * self.mixture.steps(count, generator)
        proposed = torch.where(local[:, None], walked, self.mixture.sample(count, generator))
        log_ratio = torch.where(local, 0.0, self.mixture.log_density(z) - self.mixture.log_density(proposed))
        log_ratio = log_ratio + self.coordinates.log_jacobian(proposed) - self.coordinates.log_jacobian(z)
        return self.coordinates.inverse(proposed), log_ratio, local


@dataclass(frozen=True)
class FoldedKernel:
    """One kernel for each fold of a population, fitted to the other folds.

    A proposal fitted to the very particle that it moves is too high there, so the particle leaves too
    readily. With a few hundred particles in ten dimensions, that shrinks the population move by move.
    """

    kernels: Sequence[Kernel]
    folds: Tensor

    @classmethod
    def fit(cls, model: Model, theta: Tensor, weights: Tensor, moving: Tensor, local_share: float) -> Self:
        """Fit to the weighted rows `theta`, in order to move the rows `moving`."""
        theta, weights = distinct(theta, weights)
        coordinates = Coordinates.fit(model, theta, weights)
        z = coordinates.forward(theta)
        mixture, kernels = GaussianMixture.fit(z, weights), []
        for fold in range(_FOLDS):
            others = _fold_of(theta) != fold
            fitted = mixture.refit(z[others], weights[others]) if others.sum() > 1 else mixture
            kernels.append(Kernel(coordinates, fitted.with_tails(), local_share))
        return cls(kernels, _fold_of(moving))

    def propose(
        self, theta: Tensor, generator: torch.Generator, local_scale: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        each = [kernel.propose(theta, generator, local_scale) for kernel in self.kernels]
        proposed, log_ratio, local = (
            torch.stack(x)[self.folds, torch.arange(len(theta))] for x in zip(*each, strict=True)
        )
        return proposed, log_ratio, local


def _fold_of(theta: Tensor) -> Tensor:
    """A hash of the first column's bits, so that copies of a particle share a fold."""
    return theta[:, 0].contiguous().view(torch.int64) % 1_000_003 % _FOLDS


@dataclass(frozen=True)
class Sweep:
    """The points after one proposal each; which proposals were accepted, and which were local."""

    points: Points
    accepted: Tensor
    local: Tensor


def sweep(
    target: Target,
    points: Points,
    kernel: Kernel | FoldedKernel,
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
    rows = target.log_prior(theta).isfinite().nonzero()[:, 0]  # the rest are rejected without a filter
    if len(rows):
        fresh = evaluate(theta[rows], seed)
        wins = hurdle[rows] < fresh.log_target(exponent) + (log_ratio - points.log_target(exponent))[rows]
        accepted[rows] = wins
        points = points.put(rows[wins], fresh.select(wins))
    return Sweep(points, accepted, local)
