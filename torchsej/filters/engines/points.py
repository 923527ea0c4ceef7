"""The kernels' random bits: a fixed set of evenly spread points, shifted at random on every step.

Particle `i` takes `points[d, start + i] + shift[d]` modulo 2**32 for its draw `d`. The shifts are hashes
of (seed, filter, time, draw), so each particle's draws are independent and exactly uniform, which is all
that an unbiased likelihood needs, and nothing depends on threads or on how a series is cut up. Across
particles the draws are stratified, which lowers the variance, and a draw costs one load and one addition.
"""

import math
from functools import lru_cache

import numpy as np

_GENERATORS_TRIED = 128
_DIMENSION_WEIGHT = 0.3  # below 1, since a draw should be spread over the state before over the other draws


def dimensions(draws: tuple[str, ...]) -> int:
    """How many random words a particle uses for these draws. Normals come in pairs."""
    return len(draws) + draws.count("normal") % 2


@lru_cache(maxsize=32)
def shuffled_points(dimensions: int, particles: int, stride: int) -> np.ndarray:
    """uint32 `[1, dimensions, 3, 2 stride]`: multiples of the roots of the primes, shuffled, then repeated.

    Any `particles` consecutive columns hold each point once. Starting each step at a random column keeps
    two particles from staying a fixed distance apart. Each dimension's second and third rows have a half
    and a quarter as many points, for the draws that two or four particles share.
    """
    counts = particles, stride // 2, stride // 4
    orders = [np.resize(np.random.RandomState(0).permutation(n), 2 * stride) for n in counts]
    return (np.multiply.outer(spacings(dimensions), orders) % 1 * 2**32).astype(np.uint32)[None]


@lru_cache(maxsize=32)
def lattices(dimensions: int, draws: tuple[tuple[str, ...], ...], particles: int, stride: int) -> np.ndarray:
    """A `lattice` for the `draws` of each kind of date."""
    return np.stack([lattice(dimensions, laws, particles, stride) for laws in draws])


def lattice(dimensions: int, draws: tuple[str, ...], particles: int, stride: int) -> np.ndarray:
    """Points for sorted particles, in the same layout: any stretch of neighbours has evenly spread draws.

    The normals, which come first and are shared by four particles, have a lattice of their own.
    """
    normals = draws.count("normal") + draws.count("normal") % 2
    points = np.zeros((max(dimensions, 1), 3, 2 * stride), np.uint32)
    points[:normals, 2] = _rank_one(normals, math.ceil(particles / 4), 2 * stride)
    points[normals:, 0] = _rank_one(len(points) - normals, particles, 2 * stride)
    return points


def _rank_one(dimensions: int, count: int, length: int) -> np.ndarray:
    """`[dimensions, length]`: a lattice of `count` points, repeated.

    Each dimension's generator is the one that best suits the points' order and the dimensions before it
    (Sloan and Reztsov, 2002).
    """
    order, points = np.arange(count), np.empty((dimensions, length), np.uint32)
    candidates = np.flatnonzero(np.gcd(order, count) == 1)
    candidates = np.random.RandomState(0).permutation(candidates)[:_GENERATORS_TRIED]
    discrepancies = 2 * math.pi**2 * ((order / count) ** 2 - order / count + 1 / 6)
    product = 1 + discrepancies
    for row in points:
        best = min(candidates, key=lambda step: float(product @ discrepancies[order * step % count]))
        product *= 1 + _DIMENSION_WEIGHT * discrepancies[order * best % count]
        row[:] = np.arange(length) * best % count * 2**32 // count
    return points


def spacings(count: int) -> np.ndarray:
    """The roots of the first primes. The multiples of each lie evenly modulo 1, and unlike the others'."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < max(count, 1):
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes)
