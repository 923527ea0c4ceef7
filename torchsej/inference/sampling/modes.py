"""The posterior's known modes, and the importance proposal that is fitted to them.

Each mode has its own coordinates and its own mixture of multivariate t laws. A mode that holds little of the
mass still gets a share of the draws, so that it is there when later observations come to favour it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import (
    GaussianMixture,
    StudentT,
    distinct,
    even_normals,
    weighted_moments,
)
from torchsej.inference.sampling.target import Points
from torchsej.inference.sampling.weights import ess, flattened

#: Modes that are fewer sds apart than this are one.
APART = 3.0
#: Batches for which a new mode gets draws whatever its mass, since its first fit is poor.
TRIAL_BATCHES = 4
#: The log share of the mass below which a mode gets no more draws, and is left for a scout to follow.
_NEGLIGIBLE = -9.0
#: Draws go to modes by the root of their mass, as against 1 for the largest. A small one gets the first
#: figure at least, without which its fit decays, and one on trial gets the second.
_LEAST_SHARE, _TRIAL_SHARE = 0.25, 2.0
_MOST_MODES = 6
_FREEDOM = 12
#: Of a mode's draws, which go to the law that a regression gives. Twenty parameters need more draws without.
_AHEAD_SHARE = 0.4
_FLATTER_BY = 2.2  # times the ESS, for a fit; with 1, a distant mode was lost
_LEAST_COUNT = 0.01  # of an effective draw, below which a row is left out of a mixture's fit
_MOST_INFLUENCE = 0.1  # of one row on a fit; with no row left out, the log evidence is 0.07 lower
#: The wide copy of each law, which keeps a fit that is too narrow from confirming itself: its share of
#: the draws, and how many sds further out they lie.
_WIDE_SHARE, _WIDER_BY = 0.1, 1.5


@dataclass(frozen=True, eq=False)
class Mode:
    """A region of the posterior, as a normal `shape` and as the mixture of its `parts`, in `coordinates`.

    Attributes:
        log_share: the log of its share of the posterior's mass.
        ahead: the normal law that fits the log density at its rows, and so may lie well beyond them.
        trial: how many more batches it is kept for, whatever its mass.
        pivot: the parameters `[D]` at which the look ahead of its filters is made.
        found: the time at which a scout found it, or 0.
    """

    coordinates: Coordinates
    shape: StudentT
    parts: GaussianMixture | None = None
    log_share: float = 0.0
    trial: int = 0
    ahead: StudentT | None = None
    pivot: Tensor | None = None
    found: int = 0

    @property
    def centre(self) -> Tensor:
        return self.coordinates.inverse(self.shape.mean[None])[0]

    def shape_in(self, coordinates: Coordinates) -> StudentT:
        """The same shape in other coordinates, to first order."""
        mean = coordinates.forward(self.centre[None])
        ratio = (self.coordinates.slopes(self.shape.mean[None]) / coordinates.slopes(mean))[0]
        return StudentT(mean[0], self.shape.scale * ratio.outer(ratio), _FREEDOM)

    def distance(self, other: Self) -> float:
        """Between the centres, in the sds of the two together."""
        ours, theirs = self.shape, other.shape_in(self.coordinates)
        gap = ours.mean - theirs.mean
        return float(gap @ torch.linalg.solve_ex((ours.scale + theirs.scale) / 2, gap).result) ** 0.5

    def log_density(self, theta: Tensor, law: StudentT | None = None) -> Tensor:
        z = self.coordinates.forward(theta)
        return (law or self.shape).log_density(z) - self.coordinates.log_jacobian(z)


def mode_at(coordinates: Coordinates, mean: Tensor, covariance: Tensor, time: int) -> Mode:
    """A mode that was found at `time`, on trial."""
    shape, pivot = StudentT(mean, covariance, _FREEDOM), coordinates.inverse(mean[None])[0]
    return Mode(coordinates, shape, None, -math.inf, TRIAL_BATCHES, pivot=pivot, found=time)


def nearest(modes: Sequence[Mode], theta: Tensor) -> Tensor:
    """`[N]`, the number of the mode to which each row belongs."""
    if len(modes) == 1:
        return torch.zeros(len(theta), dtype=torch.long)
    return torch.stack([mode.log_density(theta) for mode in modes]).argmax(0)


def refitted(modes: Sequence[Mode], bounds: Tensor, points: Points, log_weights: Tensor) -> tuple[Mode, ...]:
    """Fit each mode to the weighted points nearest to it, largest first. With no modes, fit one to all."""
    alive = log_weights.isfinite()
    theta, heights, log_weights = (
        points.theta[alive],
        points.log_target()[alive],
        log_weights[alive].log_softmax(0),
    )
    if not modes:  # the rows may be copies, from a resampling
        theta, weights = distinct(theta, log_weights.exp().clamp(min=1e-300))
        fitted = [_fitted(None, bounds, theta, weights.log(), None)]
    else:
        owners = nearest(modes, theta)
        fitted = [
            _fitted(x, bounds, theta[own := owners == k], log_weights[own], heights[own])
            for k, x in enumerate(modes)
        ]
    kept: list[Mode] = []
    for mode in sorted((part for whole in fitted for part in _separated(whole)), key=lambda x: -x.log_share):
        if (mode.trial or mode.log_share > _NEGLIGIBLE) and all(x.distance(mode) > APART for x in kept):
            kept.append(mode)
    return tuple(kept[:_MOST_MODES])


def _fitted(
    before: Mode | None, bounds: Tensor, theta: Tensor, log_weights: Tensor, heights: Tensor | None
) -> Mode:
    """Weights that are too uneven to fit to are flattened, which moves the mode only part of the way."""
    dimension, log_share = theta.shape[1], float(log_weights.logsumexp(0))
    if before is not None and len(theta) < dimension + 2:
        return replace(before, log_share=log_share, parts=None)
    weights = fit_weights(log_weights, dimension)
    size, coordinates = 1 / float(weights.square().sum()), Coordinates.fit(bounds, theta, weights)
    z = coordinates.forward(theta)
    mean, covariance = weighted_moments(z, weights)
    if before is None:  # too few rows cannot span the space
        covariance = covariance + torch.diag(covariance.diagonal()) * max(1 - size / (2 * dimension), 0)
    elif (earlier := before.shape_in(coordinates).scale).isfinite().all():
        covariance = torch.lerp(covariance, earlier, 2 * dimension / (2 * dimension + size))
    weighty = weights > _LEAST_COUNT / size
    mixture = GaussianMixture.fit(z[weighty], weights[weighty] / weights[weighty].sum())
    parts = mixture if len(mixture.shares) > 1 else None
    mode = Mode(coordinates, StudentT(mean, covariance, _FREEDOM), parts, log_share)
    if before is None or heights is None:
        return mode
    ahead = mode.shape.regressed(z, heights + coordinates.log_jacobian(z), flattened(log_weights, len(z)))
    return replace(mode, trial=before.trial, ahead=ahead, pivot=before.pivot, found=before.found)


def fit_weights(log_weights: Tensor, dimension: int) -> Tensor:
    """Flattened until they are enough to fit a covariance to, and to an ESS well above their own.

    Much of their spread is the likelihood's noise, which says nothing of the posterior's shape.
    """
    return flattened(log_weights, max(10 + 3 * dimension, _FLATTER_BY * ess(log_weights)))


def _separated(mode: Mode) -> list[Mode]:
    """The parts of a mixture as modes of their own, once they have drifted well apart.

    With no mixture two humps cost three times as much, and with no separation half as much again.
    """
    if mode.parts is None:
        return [mode]
    pieces = [
        replace(mode, shape=law, parts=None, ahead=None, log_share=mode.log_share + math.log(share))
        for share, law in _laws(mode)
    ]
    apart = all(a.distance(b) > 2 * APART for k, a in enumerate(pieces) for b in pieces[:k])
    return pieces if apart else [mode]


def _laws(mode: Mode) -> list[tuple[float, StudentT]]:
    if (parts := mode.parts) is None:
        return [(1.0, mode.shape)]
    each = zip(parts.shares.tolist(), parts.means, parts.factors, strict=True)
    return [(share, StudentT(mean, factor @ factor.T, _FREEDOM)) for share, mean, factor in each]


@dataclass(frozen=True, eq=False)
class Component:
    """A t `law` that gets `count` draws, and that was fitted to a `share` of the posterior's mass."""

    law: StudentT
    count: int
    share: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """The law of one batch: for each mode, its coordinates and the components in them."""

    modes: tuple[tuple[Coordinates, tuple[Component, ...]], ...]

    @classmethod
    def over(cls, modes: Sequence[Mode], size: int) -> Self:
        """For about `size` draws."""
        top = max(mode.log_share for mode in modes)
        shares = [
            _TRIAL_SHARE if x.trial else max(math.exp((x.log_share - top) / 2), _LEAST_SHARE) for x in modes
        ]
        sizes = (size * share / sum(shares) for share in shares)
        return cls(tuple((x.coordinates, _components(x, each)) for x, each in zip(modes, sizes, strict=True)))

    @property
    def size(self) -> int:
        return sum(part.count for _, parts in self.modes for part in parts)

    def sample(self, seed: int) -> Tensor:
        """`[size, D]`, evenly spread, of which some may lie outside the prior's support."""
        counts = [part.count for _, parts in self.modes for part in parts]
        draws = iter(even_normals(self.size, len(self.modes[0][0].maps) + _FREEDOM, seed).split(counts))
        return torch.cat(
            [
                x.inverse(torch.cat([part.law.from_normals(next(draws)) for part in parts]))
                for x, parts in self.modes
            ]
        )

    @cached_property
    def stacked(self) -> list[tuple[Coordinates, StudentT, Tensor, Tensor]]:
        """For each mode: its coordinates, its K laws as one, and their log counts and shares `[K, 1]`."""
        found = []
        for coordinates, parts in self.modes:
            means, scales = (
                torch.stack([x.law.mean for x in parts]),
                torch.stack([x.law.scale for x in parts]),
            )
            figures = means.new_tensor([[math.log(x.count), x.share] for x in parts])
            found.append((coordinates, StudentT(means, scales, _FREEDOM), figures[:, :1], figures[:, 1:]))
        return found


def log_intensities(
    proposals: Sequence[Proposal], theta: Tensor, fitted_to: Tensor | None = None
) -> list[Tensor]:
    """For each proposal, the log of its `size` times its density, at rows inside the prior's support.

    A proposal is too dense at the very rows that it was fitted to, which would bias their weights and the
    evidence downwards. Give their weights as `fitted_to`, and each is left out of the fit in turn.
    """
    mapped: dict[tuple[str, ...], tuple[Tensor, Tensor]] = {}  # most proposals share their coordinates
    found = []
    for proposal in proposals:
        terms = []
        for coordinates, laws, log_counts, shares in proposal.stacked:
            if coordinates.maps not in mapped:
                mapped[coordinates.maps] = (z := coordinates.forward(theta)), coordinates.log_jacobian(z)
            z, log_jacobian = mapped[coordinates.maps]
            influence = None if fitted_to is None else (fitted_to / shares).clamp(max=_MOST_INFLUENCE)
            terms.append(log_counts + laws.log_density(z, influence) - log_jacobian)
        found.append(torch.cat(terms).logsumexp(0))
    return found


def _components(mode: Mode, size: float) -> tuple[Component, ...]:
    shape, mass = mode.shape, math.exp(mode.log_share) or math.inf  # a scout's find was fitted to no row
    widening = (1 + _WIDER_BY / math.sqrt(len(shape.mean))) ** 2
    others = [Component(replace(shape, scale=shape.scale * widening), math.ceil(_WIDE_SHARE * size), mass)]
    if mode.ahead is not None:
        others.append(Component(mode.ahead, math.ceil(_AHEAD_SHARE * size), mass))
    left = max(size - sum(x.count for x in others), 1)
    return *(Component(law, math.ceil(left * part), mass * part) for part, law in _laws(mode)), *others
