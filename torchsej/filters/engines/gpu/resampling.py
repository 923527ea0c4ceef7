"""Weighing, sorting and resampling inside one program, for up to 2**16 - 1 particles.

Whatever accumulates along the particles is a whole number, so no result depends on the threads' order.
"""

import triton
import triton.language as tl

from torchsej.filters.engines.gpu.randomness import mix


@triton.jit
def weigh(log_weights, largest, size, TILE: tl.constexpr):
    """The sums of the weights and of their squares, relative to the `largest` log weight."""
    total, squares = tl.full((TILE,), 0, tl.float32), tl.full((TILE,), 0, tl.float32)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        weight = tl.exp(tl.load(log_weights + i, i < size, float("-inf")) - largest)
        total += weight
        squares += weight * weight
    return tl.sum(total), tl.sum(squares)


@triton.jit
def weighted_sum(values, log_weights, largest, size, TILE: tl.constexpr):
    """A value of zero weight is ignored, even an infinite one."""
    total = tl.full((TILE,), 0, tl.float32)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        weight = tl.exp(tl.load(log_weights + i, i < size, float("-inf")) - largest)
        total += weight * tl.load(values + i, weight > 0, 0.0)
    return tl.sum(total)


@triton.jit
def tally(entries, inside, digit):
    """A one, in that one of an int64's four 16-bit counters which a digit of an entry's key selects."""
    return inside.to(tl.int64) << ((entries >> (16 + 2 * digit) & 3) * 16).to(tl.int64)


@triton.jit
def sort_by_keys(entries, spare, counts, digits, size, TILE: tl.constexpr):
    """A stable radix sort of `key << 16 | particle`, two bits at a time. Gives that array, then the other.

    `counts` is the sum of the entries' `tally` of the lowest digit.
    """
    for digit in range(digits):
        places = counts * 0x0001000100010000  # each counter becomes the sum of those below it
        following = tl.full((TILE,), 0, tl.int64)
        for first in range(0, size, TILE):
            i = first + tl.arange(0, TILE)
            entry = tl.load(entries + i, i < size, 0)
            one = tally(entry, i < size, digit)
            place = (places + tl.cumsum(one) - one) >> ((entry >> (16 + 2 * digit) & 3) * 16).to(tl.int64)
            tl.store(spare + (place & 0xFFFF), entry, i < size)
            places += tl.sum(one)
            following += tally(entry, i < size, tl.minimum(digit + 1, digits - 1))
        counts = tl.sum(following)
        entries, spare = spare, entries
        tl.debug_barrier()
    return entries, spare


@triton.jit
def count_offspring(
    ends, order, log_weights, largest, total, key, stratified, size, SORTED: tl.constexpr, TILE: tl.constexpr
):
    """Store in `ends` how many offspring the particles have, up to and including each one in `order`."""
    scale = size.to(tl.float32) / total * 4294967296.0  # a weight that is due one offspring counts 2**32
    before = tl.full((), 0, tl.int64)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        particle = tl.load(order + i, i < size, 0) & 0xFFFF if SORTED else i
        weight = tl.exp(tl.load(log_weights + particle, i < size, float("-inf")) - largest)
        share = (weight * scale).to(tl.int64)
        end = before + tl.cumsum(share)
        before += tl.sum(share)
        if stratified != 0:
            end += (mix(key, end >> 32) >> 32).to(tl.int64)
        else:
            end += (mix(key, 0) >> 32).to(tl.int64)
        tl.store(ends + i, (end >> 32).to(tl.int32), i < size)
    tl.debug_barrier()


@triton.jit
def parents_of(i, ends, order, size, SORTED: tl.constexpr):
    """By bisection. If rounding leaves the last offspring without a parent, it shares the one before's."""
    child = tl.minimum(i, tl.maximum(tl.load(ends + size - 1) - 1, 0))
    place, length = i * 0, size
    while length > 1:
        half = length >> 1
        place = tl.where(tl.load(ends + place + (half - 1)) <= child, place + half, place)
        length -= half
    return tl.load(order + place) & 0xFFFF if SORTED else place
