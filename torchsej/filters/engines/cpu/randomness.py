"""The hashes that shift the kernel's fixed `points` at random on every step."""

import numpy as np

from torchsej.filters.engines.compilation import compiled_inner


@compiled_inner
def mix(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of the SplitMix64 generator that `key` seeds."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled_inner
def uniform(key: np.uint64, counter: int) -> float:
    """In [0, 1)."""
    return np.int64(mix(key, counter) >> np.uint64(32)) * 2.0**-32


@compiled_inner
def shift_points(key: np.uint64, shifts: np.ndarray, particles: int) -> int:
    """Fill `shifts` for one step, and return the column to start at."""
    for draw in range(len(shifts)):
        shifts[draw] = mix(key, draw + 1) >> np.uint64(32)
    return int(uniform(key, 0) * particles)
