"""`gradients.projection.project` for one filter, in numba."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsej.filters.engines.compilation import compiled
from torchsej.filters.gradients.projection import LEAST_SPREAD, RIDGE, Basis


def _summing(function: Callable[..., Any]) -> Any:
    """Compiled with fastmath reassociation, without which sums would not be vectorised."""
    return compiled(function, fastmath={"reassoc", "contract"}, no_cfunc_wrapper=True)


def projection_room(basis: Basis, particles: int) -> np.ndarray:
    """The `room` that `project` works in. Unlike numpy, torch begins an array at a cache line."""
    rows = len(basis.factors) + 3 * len(basis.powers) + 3
    return torch.zeros(rows, particles, dtype=torch.float64, device="cpu").numpy()


@_summing
def project(
    basis: Basis,
    states: np.ndarray,
    weights: np.ndarray,
    ahead: np.ndarray,
    slopes: np.ndarray,
    values: np.ndarray,
    room: np.ndarray,
) -> None:
    """Replace `slopes` `[d, stride]` and `values` by their fit. `ahead` is empty if there is no table."""
    (scalars, terms), size = basis.powers.shape, room.shape[1]
    design, rest = room[:terms], room[terms + 3 :]
    share, given, work = room[terms], room[terms + 1], room[terms + 2]
    z, data, tilt = rest[:scalars], rest[scalars : 2 * scalars], rest[2 * scalars :]
    for i in range(size):
        share[i], design[0, i] = weights[i], 1.0
    for j in range(scalars):
        for i in range(size):
            share[i] = share[i] if abs(states[j, i]) < np.inf else 0.0
    scale = 1 / _dot(share, design[0])
    for i in range(size):
        share[i], given[i] = share[i] * scale, values[i] if share[i] > 0 else 0.0
    value_squares = _dot(given, given)
    if not value_squares > 0:
        return

    units, smooth = np.empty(scalars), np.empty(scalars, np.bool_)
    for j in range(scalars):
        units[j], labels = _standardise(states[j], share, z[j])
        for i in range(size):
            data[j, i] = slopes[j, i] * units[j] if share[i] > 0 else 0.0
        smooth[j] = not labels and _dot(data[j], data[j]) != 0
    for k in range(1, terms):
        _multiply(design[basis.factors[k, 0]], z[basis.factors[k, 1]], design[k])
    gram, right = _gram(basis, design, share, work), np.empty(terms)
    if len(ahead):
        _multiply(share, ahead, work)
        for k in range(terms):
            right[k] = _dot(design[k], work)
        _solve(gram.copy(), right)
        for j in range(scalars):
            _slope(basis, j, right, design, tilt[j])
            for i in range(size):
                data[j, i] -= given[i] * tilt[j, i]

    normal = gram.copy()
    for k in range(terms):
        right[k] = _dot(design[k], given)
    for j in range(scalars):
        powers, lowered = basis.powers[j], basis.lowered[j]
        trust = value_squares / (_dot(data[j], data[j]) + RIDGE * value_squares)
        for k in range(terms if smooth[j] else 0):
            if powers[k]:
                right[k] += trust * powers[k] * _dot(design[lowered[k]], data[j])
                for m in range(terms):
                    normal[k, m] += trust * powers[k] * powers[m] * gram[lowered[k], lowered[m]]
    _solve(normal, right)
    if not abs(right.sum()) < np.inf:
        return

    given[:] = 0
    for k in range(terms):
        _add(right[k], design[k], given)
    for i in range(size):
        values[i] = share[i] * given[i]
    for j in range(scalars):
        if smooth[j]:
            _slope(basis, j, right, design, work)
            for i in range(size if len(ahead) else 0):
                work[i] += given[i] * tilt[j, i]
            scale = 1 / units[j]
            for i in range(size):
                slopes[j, i] = work[i] * share[i] * scale


@_summing
def _standardise(x: np.ndarray, share: np.ndarray, z: np.ndarray) -> tuple[float, bool]:
    """Fill `z`. Gives its unit, and whether the scalar takes several values, all whole numbers."""
    fractions, variance = 0, 0.0
    for i in range(len(z)):
        z[i] = x[i] if share[i] > 0 else 0.0
        fractions += z[i] != np.floor(z[i])
    mean = _dot(z, share)
    for i in range(len(z)):
        variance += share[i] * (z[i] - mean) ** 2
    spread, least = np.sqrt(variance), LEAST_SPREAD * abs(mean)
    unit = max(spread, least) if max(spread, least) > 0 else 1.0
    scale = 1 / unit
    for i in range(len(z)):
        z[i] = (z[i] - mean) * scale if share[i] > 0 else 0.0
    return unit, fractions == 0 and spread > least


@_summing
def _gram(basis: Basis, design: np.ndarray, share: np.ndarray, work: np.ndarray) -> np.ndarray:
    terms = len(design)
    gram = np.empty((terms, terms))
    for k in range(terms):
        weighted = False
        for m in range(terms):
            first = basis.products[k, m]
            if first < k * terms + m:
                gram[k, m] = gram[first // terms, first % terms]
                continue
            if not weighted:
                _multiply(design[k], share, work)
            gram[k, m], weighted = _dot(work, design[m]), True
    return gram


@_summing
def _slope(basis: Basis, scalar: int, coefficients: np.ndarray, design: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0
    for k in range(len(design)):
        if basis.powers[scalar, k]:
            _add(basis.powers[scalar, k] * coefficients[k], design[basis.lowered[scalar, k]], out)


@_summing
def _solve(normal: np.ndarray, right: np.ndarray) -> None:
    """In place, by Cholesky's factor, without the threads of a linear algebra library."""
    for k in range(len(right)):
        normal[k, k] += RIDGE * normal[k, k] + RIDGE**2
        for m in range(k + 1):
            rest = normal[k, m]
            for j in range(m):
                rest -= normal[k, j] * normal[m, j]
            normal[k, m] = np.sqrt(rest) if m == k else rest / normal[m, m]
        for j in range(k):
            right[k] -= normal[k, j] * right[j]
        right[k] /= normal[k, k]
    for k in range(len(right) - 1, -1, -1):
        for j in range(k + 1, len(right)):
            right[k] -= normal[j, k] * right[j]
        right[k] /= normal[k, k]


@_summing
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@_summing
def _multiply(x: np.ndarray, y: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(product)):
        product[i] = x[i] * y[i]


@_summing
def _add(factor: float, x: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * x[i]
