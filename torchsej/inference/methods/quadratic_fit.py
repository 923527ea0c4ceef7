"""The slope and curvature of a noisy function, by regression on its values or gradients around a point."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import torch
from torch import Tensor

_TOO_FEW = "Near its peak the likelihood is zero at most points. Use more particles."
_TOLERATED_BIAS = 0.5  # in a slope, which where the curvature is one moves the peak as far


def terms(dimension: int, degree: int) -> int:
    """How many coefficients a polynomial has."""
    return math.comb(dimension + degree, degree)


def plausible(log_values: Tensor) -> Tensor:
    """Which are not hopelessly far below the rest, as where a filter starts far from the data and is lost."""
    finite = log_values.isfinite()
    if not finite.any():
        return finite
    low, high = log_values[finite].quantile(log_values.new_tensor([0.25, 0.75]))
    return finite & (log_values > low - 4 * (high - low) - 4)


@dataclass(frozen=True)
class Surface:
    """`level + slope u - u curvature u / 2` near u = 0.

    Attributes:
        slope_error, curvature_error: the typical standard error of one of their entries.
        contradicted: whether the values show the gradients to be biased.
    """

    level: float
    slope: Tensor
    curvature: Tensor
    slope_error: float
    curvature_error: float
    contradicted: bool = False

    @classmethod
    def fit(cls, u: Tensor, values: Tensor) -> Self:
        """To `values` `[N]` at `u` `[N, D]`. Given enough points, cubic terms take up skewness."""
        u, values = u[kept := plausible(values)], values[kept]
        (size, dimension), radius = u.shape, float(u.square().mean().sqrt())
        if size < 2 * terms(dimension, 2):
            raise ValueError(_TOO_FEW)
        degree = 3 if size >= 5 * terms(dimension, 3) else 2
        powers = [c for k in range(degree + 1) for c in combinations_with_replacement(range(dimension), k)]
        design = torch.stack([(u[:, list(c)] / radius).prod(1) for c in powers], 1)
        offset = values.median()
        coefficients, errors = (x[:, 0] for x in _regression(design, (values - offset)[:, None]))

        linear, quadratic = slice(1, dimension + 1), slice(dimension + 1, terms(dimension, 2))
        upper = u.new_zeros(dimension, dimension)
        upper[tuple(torch.triu_indices(dimension, dimension))] = coefficients[quadratic]
        return cls(
            float(offset + coefficients[0]),
            coefficients[linear] / radius,
            -(upper + upper.T) / radius**2,
            float(errors[linear].mean()) / radius,
            float(errors[quadratic].mean()) / radius**2,
        )

    @classmethod
    def from_gradients(cls, u: Tensor, values: Tensor, gradients: Tensor) -> Self:
        """To `gradients` `[N, D]`, some of which are at u = 0. The values give the level, and a check."""
        kept = plausible(values) & gradients.isfinite().all(1)
        u, values, gradients = u[kept], values[kept], gradients[kept]
        away, radius = u.any(1), float(u.square().mean().sqrt())
        if away.sum() < 2 * (u.shape[1] + 1):
            raise ValueError(_TOO_FEW)
        # Skewness adds much the same to every gradient away from the centre, which a column takes up.
        design = torch.column_stack([torch.ones_like(values), away.double(), u / radius])
        coefficients, errors = _regression(design, gradients)
        # Each cross derivative is estimated twice, and one gradient may be far noisier than the other.
        second, precision = coefficients[2:] / radius, (radius / errors[2:]).square().clamp(max=1e100)
        curvature = -(second * precision + (second * precision).T) / (precision + precision.T)
        rest = values - u @ (coefficients[0] + coefficients[1]) + ((u @ curvature) * u).sum(1) / 2
        offset = rest.median()
        missed, doubts = (x[:, 0] for x in _regression(design, (rest - offset)[:, None]))
        return cls(
            float(offset + missed[0]),
            coefficients[0],
            curvature,
            float(errors[0].mean()),
            float((precision + precision.T).rsqrt().mean()),
            bool(
                (missed[2:].abs() > 4 * doubts[2:].hypot(radius * errors[1]) + _TOLERATED_BIAS * radius).any()
            ),
        )


def _regression(design: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients `[K, C]` of `design` `[N, K]` for each column of `data` `[N, C]`, and their errors.

    A filter that misses a crash is far too low, so rows with large misses count for little.
    """
    (size, count), weights = design.shape, torch.ones_like(data[:, :1])
    for _ in range(8):
        inverse = torch.linalg.pinv(design.T @ (weights * design), hermitian=True)
        coefficients = inverse @ (design.T @ (weights * data))
        misses = (data - design @ coefficients).abs() + 1e-300
        scatter = 1.48 * misses.median(0).values * math.sqrt(size / (size - count))
        weights = (2.5 * scatter / misses).amin(1, keepdim=True).clamp(max=1).square()
    return coefficients, scatter * inverse.diagonal().sqrt()[:, None]
