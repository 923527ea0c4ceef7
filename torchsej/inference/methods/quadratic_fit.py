"""The slope and curvature of a noisy function, by regression on its values around a point."""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import torch
from torch import Tensor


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
    """

    level: float
    slope: Tensor
    curvature: Tensor
    slope_error: float
    curvature_error: float

    @classmethod
    def fit(cls, u: Tensor, values: Tensor) -> Self:
        """To `values` `[N]` at `u` `[N, D]`. Given enough points, cubic terms take up skewness."""
        u, values = u[kept := plausible(values)], values[kept]
        (size, dimension), radius = u.shape, float(u.square().mean().sqrt())
        if size < 2 * terms(dimension, 2):
            raise ValueError("Near its peak the likelihood is zero at most points. Use more particles.")
        degree = 3 if size >= 5 * terms(dimension, 3) else 2
        powers = [c for k in range(degree + 1) for c in combinations_with_replacement(range(dimension), k)]
        design = torch.stack([(u[:, list(c)] / radius).prod(1) for c in powers], 1)
        offset, weights = values.median(), torch.ones_like(values)
        for _ in range(8):  # a filter that misses a crash is far too low, so large misses count for little
            inverse = torch.linalg.pinv(design.T @ (weights[:, None] * design), hermitian=True)
            coefficients = inverse @ (design.T @ (weights * (values - offset)))
            misses = (values - offset - design @ coefficients).abs() + 1e-300
            scatter = 1.48 * float(misses.median()) * math.sqrt(size / (size - len(powers)))
            weights = (2.5 * scatter / misses).clamp(max=1).square()

        linear, quadratic = slice(1, dimension + 1), slice(dimension + 1, terms(dimension, 2))
        upper = u.new_zeros(dimension, dimension)
        upper[tuple(torch.triu_indices(dimension, dimension))] = coefficients[quadratic]
        errors = scatter * inverse.diagonal().sqrt()
        return cls(
            float(offset + coefficients[0]),
            coefficients[linear] / radius,
            -(upper + upper.T) / radius**2,
            float(errors[linear].mean()) / radius,
            float(errors[quadratic].mean()) / radius**2,
        )
