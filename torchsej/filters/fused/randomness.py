"""The kernel's random bits: a fixed set of evenly spread points, shifted at random on every step.

Particle `i` takes `points[d, start + i] + shift[d]` modulo 2**32 for its draw `d`. The shifts are hashes
of (seed, filter, time, draw), so each particle's draws are independent and exactly uniform, which is all
that an unbiased likelihood needs, and nothing depends on threads or on how a series is cut up. Across
particles the draws are stratified, which lowers the variance, and a draw costs one load and one addition.
"""

from functools import lru_cache

import numpy as np

from torchsej.filters.compilation import compiled


@lru_cache(maxsize=32)
def point_set(dimensions: int, particles: int, stride: int) -> np.ndarray:
    """uint32 `[dimensions, 3, 2 stride]`: multiples of the roots of the primes, shuffled, then repeated.

    Any `particles` consecutive columns hold each point once. Starting each step at a random column keeps
    two particles from staying a fixed distance apart. Each dimension's second and third rows have a half
    and a quarter as many points, for the draws that two or four particles share.
    """
    primes: list[int] = []
    candidate = 2
    while len(primes) < max(dimensions, 1):
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    counts = particles, stride // 2, stride // 4
    orders = [np.resize(np.random.RandomState(0).permutation(n), 2 * stride) for n in counts]
    return (np.multiply.outer(np.sqrt(primes), orders) % 1 * 2**32).astype(np.uint32)


@compiled
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that `key` seeds."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def uniform(key: np.uint64, counter: int) -> float:
    """In [0, 1)."""
    return np.int64(mix(key, counter) >> np.uint64(32)) * 2.0**-32


@compiled
def shift_points(key: np.uint64, shifts: np.ndarray, particles: int) -> int:
    """Fill `shifts` for one step, and return the column to start at."""
    for draw in range(len(shifts)):
        shifts[draw] = mix(key, draw + 1) >> np.uint64(32)
    return int(uniform(key, 0) * particles)
