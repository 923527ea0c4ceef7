"""Proposal densities fitted to weighted points `z` `[N, D]`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

#: EM ends after so many steps, or with one that gains less than this share of a component's penalty.
_MOST_EM_STEPS, _LEAST_EM_GAIN = 8, 0.05
_SOBOL_EDGE = 2.0**-31  # half of the points' resolution
_MOST_NARROWING = 0.3  # of a variance by leaving one row out, since a fit also keeps part of the one before
#: A regression's curvature is drawn to the law's own as if by so many rows. With more parameters than the
#: second figure, it leaves the correlations as they are.
_RIDGE, _MOST_CROSSED = 40.0, 32
#: It is trusted to change a variance by this factor, and to move the mean by so many sds.
_MOST_RESCALING, _LONGEST_STEP = 3.0, 2.5


def weighted_moments(z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and a positive definite covariance, under each row of `weights` `[..., N]` that sum to one."""
    mean = weights @ z
    centred = z.T.contiguous() - mean[..., None]  # torch is several times as fast along the long dimension
    covariance = (centred * weights[..., None, :]) @ centred.mT
    covariance.diagonal(0, -2, -1).mul_(1 + 1e-9).add_(1e-14 * mean**2 + 1e-40)
    return mean, covariance


def _spanning_covariance(z: Tensor, weights: Tensor) -> Tensor:
    """With a larger diagonal if the rows are too few to span the space."""
    covariance, size = weighted_moments(z, weights)[1], 1 / float(weights.square().sum())
    covariance.diagonal().mul_(1 + max(1 - size / (2 * z.shape[1]), 0))
    return covariance


def distinct(z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The different rows of positive weight, each with the total weight of its copies."""
    rows, copies = z[weights > 0].unique(dim=0, return_inverse=True)
    return rows, weights.new_zeros(len(rows)).index_add_(0, copies, weights[weights > 0])


def normals(count: int, dimension: int, generator: torch.Generator) -> Tensor:
    return torch.randn(count, dimension, generator=generator, dtype=torch.float64)


def even_normals(count: int, dimension: int, seed: int) -> Tensor:
    """Standard normal rows from scrambled Sobol points, which lie more evenly than independent ones."""
    points = SobolEngine(dimension, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    return torch.special.ndtri(points.clamp_(_SOBOL_EDGE, 1 - _SOBOL_EDGE))


def _inverse(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1], dtype=factor.dtype), upper=False)


def _squared_distances(z: Tensor, mean: Tensor, inverse: Tensor) -> Tensor:
    """Mahalanobis distances `[..., N]` from means `[..., D]`, by inverse Cholesky factors `[..., D, D]`."""
    return (inverse @ (z.T.contiguous() - mean[..., None])).square().sum(-2)


def _log_volume(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """K normals, with `shares` `[K]`, `means` `[K, D]` and Cholesky `factors` `[K, D, D]`."""

    shares: Tensor
    means: Tensor
    factors: Tensor

    @classmethod
    def fit(cls, z: Tensor, weights: Tensor, most: int = 4) -> Self:
        """Fit distinct points by EM with one, two or the `most` components, as Akaike's criterion prefers."""
        size, dimension = 1 / float(weights.square().sum()), z.shape[1]
        unknowns, z = (dimension + 1) * (dimension + 2) / 2, z.T.contiguous().T
        covariance, counts = _spanning_covariance(z, weights), size * weights
        best = cls._from_membership(z, counts, torch.ones_like(weights)[None], covariance)
        if (most := min(most, int(size / (3 * dimension + 10)))) < 2:
            return best
        # EM starts from slices along the direction of greatest skewness.
        white = torch.linalg.solve_triangular(best.factors[0], (z - best.means).T, upper=False)
        order = ((white @ (weights * white.square().sum(0))) @ white).numpy().argsort()
        rank = torch.empty_like(weights)
        rank[order] = weights[order].cumsum(0)
        to_beat = float(counts @ best.log_density(z))
        for components in sorted({2, most}):
            slices = (rank * components).long().clamp(max=components - 1)
            membership, height = torch.eye(components, dtype=z.dtype)[:, slices], -math.inf
            for _ in range(_MOST_EM_STEPS):
                rival = cls._from_membership(z, counts, membership, covariance)
                terms = rival._log_terms(z)
                top = terms.amax(0)
                membership = (terms - top).exp_()
                totals = membership.sum(0)
                membership, before, height = membership / totals, height, float(counts @ (top + totals.log()))
                if height - before < _LEAST_EM_GAIN * unknowns:
                    break
            if not height - to_beat > unknowns * (components - len(best.shares)):
                break
            best, to_beat = rival, height
        return best

    def refit(self, z: Tensor, weights: Tensor) -> Self:
        """One EM step, on these points."""
        weights = weights / weights.sum()
        counts, overall = weights / weights.square().sum(), _spanning_covariance(z, weights)
        return self._from_membership(z, counts, self._log_terms(z).softmax(0), overall)

    @classmethod
    def _from_membership(cls, z: Tensor, counts: Tensor, membership: Tensor, overall: Tensor) -> Self:
        """A small component would collapse onto its rows, so each is drawn to the `overall` covariance."""
        joint = (membership + 1e-12) * counts
        sizes = joint.sum(1)
        means, covariances = weighted_moments(z, joint / sizes[:, None])
        pull = (z.shape[1] / (z.shape[1] + sizes))[:, None, None]
        return cls(sizes / sizes.sum(), means, torch.linalg.cholesky(torch.lerp(covariances, overall, pull)))

    def with_tails(self) -> Self:
        """The same, with some of the mass spread wider. A chain sticks where its proposal is thin."""
        shares = torch.cat([0.85 * self.shares, 0.15 * self.shares])
        return type(self)(
            shares,
            self.means.repeat(2, 1),
            torch.cat([self.factors, (1 + 1.5 / math.sqrt(self.means.shape[1])) * self.factors]),
        )

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        return (
            self.means[chosen]
            + (self.factors[chosen] @ normals(count, self.means.shape[1], generator)[..., None])[..., 0]
        )

    def steps(self, count: int, generator: torch.Generator) -> Tensor:
        """Symmetric increments with the shape of the components, for a random walk."""
        return type(self)(self.shares, torch.zeros_like(self.means), self.factors).sample(count, generator)

    def log_density(self, z: Tensor) -> Tensor:
        return self._log_terms(z).logsumexp(0)

    def _log_terms(self, z: Tensor) -> Tensor:
        constants = self.shares.log() - _log_volume(self.factors) - z.shape[1] * math.log(2 * math.pi) / 2
        return constants[:, None] - _squared_distances(z, self.means, _inverse(self.factors)) / 2


@dataclass(frozen=True, eq=False)
class StudentT:
    """A multivariate t. With a covariance as its scale matrix, it is wider than what it was fitted to.

    For `log_density` alone it may be K laws at once, with a `mean` `[K, D]` and a `scale` `[K, D, D]`.
    """

    mean: Tensor
    scale: Tensor
    freedom: int = 6

    @cached_property
    def factor(self) -> Tensor:
        return torch.linalg.cholesky(self.scale)

    @cached_property
    def _whitening(self) -> Tensor:
        return _inverse(self.factor)

    @cached_property
    def _log_peak(self) -> Tensor:
        n, d = self.freedom, self.mean.shape[-1]
        constant = math.lgamma((n + d) / 2) - math.lgamma(n / 2) - d * math.log(n * math.pi) / 2
        return constant - _log_volume(self.factor)[..., None]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        radial = normals(count, self.freedom, generator)
        return self.from_normals(torch.cat([normals(count, len(self.mean), generator), radial], 1))

    def from_normals(self, draws: Tensor) -> Tensor:
        """A draw of this law from each row of `D + freedom` standard normals."""
        directions, radial = draws.split([len(self.mean), self.freedom], 1)
        return self.mean + radial.square().mean(1, keepdim=True).rsqrt() * directions @ self.factor.T

    def distances(self, z: Tensor) -> Tensor:
        """From the mean, in units of the scale."""
        return _squared_distances(z, self.mean, self._whitening).sqrt()

    def regressed(self, z: Tensor, heights: Tensor, weights: Tensor) -> Self:
        """The law whose normal best fits the log densities `heights` at weighted rows, by ridge regression.

        Moments stay among the rows that they are taken from, so refitting by them creeps up a slope and
        narrows as it goes. A regression reads the slope and the curvature (Salimans and Knowles, 2013).
        """
        u = torch.linalg.solve_triangular(self.factor, (z - self.mean).T, upper=False).T
        dimension, counts = u.shape[1], weights / weights.square().sum()
        i, j = torch.triu_indices(dimension, dimension)
        if dimension > _MOST_CROSSED:
            i = j = torch.arange(dimension)
        design, gaps = torch.cat([u, u[:, i] * u[:, j]], 1), heights + u.square().sum(1) / 2
        design, gaps = design - weights @ design, gaps - weights @ gaps
        ridge = torch.cat([u.new_ones(dimension), u.new_full((len(i),), _RIDGE)]).diag()
        terms = torch.linalg.solve_ex(
            design.T @ (counts[:, None] * design) + ridge, design.T @ (counts * gaps)
        ).result
        if not terms.isfinite().all():
            return self
        bend = u.new_zeros(dimension, dimension).index_put((i, j), terms[dimension:])
        precisions, axes = torch.linalg.eigh(torch.eye(dimension) - bend - bend.T)
        root = axes * precisions.clamp(1 / _MOST_RESCALING, _MOST_RESCALING).rsqrt()
        step = root.T @ terms[:dimension]
        root, step = self.factor @ root, step * (_LONGEST_STEP / step.norm()).clamp(max=1)
        return replace(self, mean=self.mean + root @ step, scale=root @ root.T)

    def refresh(self, z: Tensor, steps: Tensor, generator: torch.Generator) -> Tensor:
        """Crank-Nicolson moves of `z`, reversible under this law (Grumitt, Karamanis and Seljak, 2024).

        `steps` `[N, 1]` run from 0, which stays, through a random walk, to 1, a draw that forgets `z`.
        """
        (count, dimension), factor = z.shape, self.factor
        chi_square = normals(count, self.freedom + dimension, generator).square().sum(1)
        radius = ((self.freedom + _squared_distances(z, self.mean, self._whitening)) / chi_square).sqrt()[
            :, None
        ]
        innovation = radius * normals(count, dimension, generator) @ factor.T
        return self.mean + (1 - steps**2).sqrt() * (z - self.mean) + steps * innovation

    def log_density(self, z: Tensor, influence: Tensor | None = None) -> Tensor:
        """Given the rows' weights in the law's fit as `influence`, each is taken as left out of that fit."""
        n, d, log_peak = self.freedom, self.mean.shape[-1], self._log_peak
        squares = _squared_distances(z, self.mean, self._whitening)
        if influence is not None:  # by the formula of Sherman and Morrison
            rest = 1 - influence
            narrowing = (1 - influence * squares / rest).clamp(min=_MOST_NARROWING)
            squares, log_peak = squares / rest / narrowing, log_peak - (narrowing.log() - d * rest.log()) / 2
        return log_peak - (n + d) / 2 * (squares / n).log1p()
