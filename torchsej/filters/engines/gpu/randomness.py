"""The hashes of `cpu/randomness.py`, so that a particle has the same random bits on either kernel."""

import triton
import triton.language as tl


@triton.jit
def mix(key, counter):
    """Output number `counter` of the SplitMix64 generator that the uint64 `key` seeds."""
    z = key + tl.cast(counter + 1, tl.uint64) * 0x9E3779B97F4A7C15
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


@triton.jit
def shift_points(key, shifts, size, WORDS: tl.constexpr):
    """Store one step's `WORDS` shifts, and return the column of the points to start at."""
    draw = tl.arange(0, WORDS)
    tl.store(shifts + draw, (mix(key, draw + 1) >> 32).to(tl.int32))
    tl.debug_barrier()
    return ((mix(key, 0) >> 32) * size.to(tl.uint64) >> 32).to(tl.int32)
