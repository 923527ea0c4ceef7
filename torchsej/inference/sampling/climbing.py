"""Climbs of the log posterior density from many places at once, which bear a noisy likelihood.

The method is damped BFGS in a trust region (Nocedal and Wright, 2006, procedure 18.2). Plain gradient steps
fail on a ridge that is much narrower than the known mode. Places are in unbounded coordinates.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import StudentT
from torchsej.inference.sampling.target import Estimator, Target

#: The first limit on a step, in sds of the known mode. A failed step shrinks it, and a good one widens it.
_STRIDE, _SHRINKING = 2.0, 0.7
_NOISE = 3.0  # a change of height that may be the likelihood's noise, whose sd the sampler keeps near 1
#: Half the width of a central difference, in sds, for an exact function and for a noisy one.
_FINE, _COARSE = 0.05, 1.0
#: The most gain that a slope is trusted to promise. On the wall of a ridge it promises hundreds.
_MOST_HOPE = 20.0
_NARROWEST_ROUGH, _WIDEST = 0.1, 3.0  # bounds on a curvature's sds, as against those of the known mode
#: A peak's shape is measured over so many sds, and may differ from the rough one by this factor of variance.
_SPAN, _MOST_RESCALING = 1.5, 8.0


@dataclass(frozen=True, eq=False)
class Climbers:
    """S climbers at `places` `[S, D]`, each of which moves only along the coordinates that are `free`.

    Attributes:
        curvatures: `[S, D, D]`, each one's estimate of minus the Hessian.
        heights, gradients: of the log density. A height is -inf before the first step.
        strides, hopes: `[S]`, the limit on a step, and a running mean of what Newton's step promises.
    """

    places: Tensor
    free: Tensor
    curvatures: Tensor
    heights: Tensor
    gradients: Tensor
    strides: Tensor
    hopes: Tensor

    @classmethod
    def at(cls, places: Tensor, free: Tensor, curvatures: Tensor) -> Self:
        ones = places.new_ones(len(places))
        curvatures = curvatures.expand(len(places), -1, -1).clone()
        return cls(places, free, curvatures, -math.inf * ones, 0 * places, _STRIDE * ones, math.inf * ones)

    def __len__(self) -> int:
        return len(self.places)

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(getattr(self, x.name)[rows] for x in fields(self)))

    def joined(self, *others: Self) -> Self:
        return type(self)(*(torch.cat([getattr(y, x.name) for y in (self, *others)]) for x in fields(self)))

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with `rows` replaced by the climbers of `other`, in order."""
        places = torch.arange(len(self)).index_copy(0, rows, len(self) + torch.arange(len(rows)))
        return self.joined(other).select(places)


@dataclass(frozen=True, eq=False)
class Landscape:
    """The log posterior density of the first `time` observations in `coordinates`, up to a constant."""

    target: Target
    coordinates: Coordinates
    time: int
    estimator: Estimator
    seed: int

    def heights(self, z: Tensor) -> Tensor:
        heights = self._prior(z)
        if (inside := heights.isfinite()).any():
            theta = self.coordinates.inverse(z[inside])
            heights[inside] += self.target.evaluate(theta, self.time, self.estimator, self.seed)[0]
        return heights

    def survey(self, z: Tensor, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        """Heights `[S]` and gradients `[S, D]`. Where the likelihood gives no gradient, by differences."""
        if not self.target.smooth:
            return self._differences(z, curvatures)
        heights, gradients = self._differences(z, curvatures, prior=True)
        if (inside := heights.isfinite()).any():
            theta = self.coordinates.inverse(z[inside])
            values, slopes = self.target.gradient(theta, self.time, self.estimator, self.seed)
            # A slope of exactly zero comes from a parameter that acts through a comparison or a rounding.
            gradients[inside] += slopes.masked_fill(slopes == 0, math.nan) * self.coordinates.slopes(
                z[inside]
            )
            heights[inside] += values
        if (lacking := (heights != -math.inf) & ~gradients.isfinite().all(1)).any():
            heights[lacking], gradients[lacking] = self._differences(z[lacking], curvatures[lacking])
        return heights, gradients.nan_to_num(0.0, 0.0, 0.0)

    def covariance(self, z: Tensor, curvature: Tensor) -> Tensor:
        """Of the peak at `z` `[D]`, from gradients on either side along the axes of a rough `curvature`.

        Noise makes a climber's own curvature several times too high.
        """
        axes = _axes(torch.linalg.cholesky(curvature))
        gradients = self.survey(z + _SPAN * torch.cat([axes, -axes]), curvature.expand(2 * len(z), -1, -1))[1]
        bends = (gradients[len(z) :] - gradients[: len(z)]) @ axes.T / (2 * _SPAN)
        values, vectors = torch.linalg.eigh((bends + bends.T) / 2)
        root = axes.T @ vectors * values.clamp(1 / _MOST_RESCALING, _MOST_RESCALING).rsqrt()
        return root @ root.T

    def _prior(self, z: Tensor) -> Tensor:
        heights = self.target.log_prior(self.coordinates.inverse(z)) + self.coordinates.log_jacobian(z)
        return heights.nan_to_num(*[-math.inf] * 3)

    def _differences(self, z: Tensor, curvatures: Tensor, *, prior: bool = False) -> tuple[Tensor, Tensor]:
        """Along each climber's own axes, which follow a ridge. At a wall a difference is one-sided."""
        spacing, size = _FINE if prior or self.target.exact else _COARSE, z.shape[1]
        factors = torch.linalg.cholesky_ex(curvatures).L
        axes = spacing * _axes(factors)
        tried = z[:, None] + torch.cat([0 * axes[:, :1], axes, -axes], 1)
        heights = (self._prior if prior else self.heights)(tried.flatten(0, 1)).reshape(len(z), -1)
        rises = (heights[:, 1:] - heights[:, :1]).nan_to_num(*[math.nan] * 3)
        slopes = torch.stack([rises[:, :size], -rises[:, size:]]).nanmean(0).nan_to_num(0.0) / spacing
        return heights[:, 0], _times(factors, slopes)


def climbed(now: Climbers, landscape: Landscape, home: StudentT) -> Climbers:
    """One step by each, whose length is measured in the sds of `home`. The first is of no length."""
    step = _newton_step(now.curvatures, now.gradients, now.free)
    lengths = home.distances(home.mean + step)
    step = step * (now.strides / lengths).clamp(max=1)[:, None]
    heights, gradients = landscape.survey(now.places + step, now.curvatures)

    # Powell's damping keeps a curvature positive definite when the gradients do not show one.
    change, expected = now.gradients - gradients, _times(now.curvatures, step)
    seen, foreseen = vecdot(step, change), vecdot(step, expected)
    trust = torch.where(seen >= 0.2 * foreseen, 1.0, 0.8 * foreseen / (foreseen - seen))
    change = torch.lerp(expected, change, trust[:, None])
    added, removed = (x[:, :, None] * x[:, None] / vecdot(x, step)[:, None, None] for x in (change, expected))
    curvatures = now.curvatures + added - removed
    sound = heights.isfinite() & (torch.linalg.cholesky_ex(curvatures).info == 0)
    sound &= curvatures.isfinite().flatten(1).all(1)
    curvatures = torch.where(sound[:, None, None], curvatures, now.curvatures)
    # Noisy differences stiffen a curvature, which shortens the differences and so makes them noisier still.
    # Their noise also promises a gain of about a quarter for each parameter.
    rough = not (landscape.target.exact or landscape.target.smooth)
    curvatures = bounded(curvatures, home, _NARROWEST_ROUGH) if rough else curvatures

    taken, bolder = heights > now.heights - _NOISE, (heights > now.heights + _NOISE) & (lengths > now.strides)
    gradients = torch.where(taken[:, None], gradients, now.gradients)
    hopes = (vecdot(gradients, _newton_step(curvatures, gradients, now.free)) / 2).clamp(max=_MOST_HOPE)
    hopes = hopes - rough * step.shape[1] / 4
    return Climbers(
        now.places + taken[:, None] * step,
        now.free,
        curvatures,
        torch.where(taken, heights, now.heights),
        gradients,
        now.strides * _SHRINKING ** (1 - taken.double() - bolder.double()),
        torch.where(now.hopes.isfinite(), (now.hopes + hopes) / 2, hopes),
    )


def bounded(curvatures: Tensor, home: StudentT, narrowest: float) -> Tensor:
    """`[..., D, D]`, with sds from `narrowest` to `_WIDEST` times those of `home`."""
    values, vectors = torch.linalg.eigh(home.factor.T @ curvatures @ home.factor)
    roots = values.abs().sqrt().clamp(1 / _WIDEST, 1 / narrowest)
    root = (
        torch.linalg.solve(home.factor.T, torch.eye(len(home.mean)).double()) @ vectors * roots[..., None, :]
    )
    return root @ root.mT


def _newton_step(curvatures: Tensor, gradients: Tensor, free: Tensor) -> Tensor:
    among_free = torch.where(free[:, :, None] & free[:, None], curvatures, torch.eye(free.shape[1]))
    return torch.linalg.solve_ex(among_free, gradients * free).result.nan_to_num(0.0, 0.0, 0.0)


def _axes(factors: Tensor) -> Tensor:
    """Rows that are one sd long and conjugate, under the curvatures with these Cholesky `factors`."""
    return torch.linalg.solve_triangular(factors, torch.eye(factors.shape[-1]).to(factors), upper=False)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
