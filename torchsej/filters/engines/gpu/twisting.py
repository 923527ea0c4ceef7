"""Read the look-ahead table, and give each particle its key to be sorted by, as `look_ahead.py` describes."""

import triton
import triton.language as tl

from torchsej.filters import look_ahead
from torchsej.filters.engines.gpu.resampling import tally

_UNIT, _SORTED_SDS = tl.constexpr(look_ahead.TABLE_UNIT), tl.constexpr(look_ahead.SORTED_SDS)
_BANDS, _BANDS_AN_SD = tl.constexpr(look_ahead.BANDS), tl.constexpr(look_ahead.BANDS_AN_SD)


@triton.jit
def _clamped(x, high):
    """From 0 to `high`, even for NaN, so that it is safe as an index."""
    return tl.where(x > 0, tl.where(x < high, x, high), 0.0)


@triton.jit
def _positions(fields, axis, i, inside, stride):
    """`Axis.positions`, for the five numbers at `axis` in `look_ahead.geometry`."""
    values = tl.load(fields + tl.load(axis).to(tl.int32) * stride + i, inside, 0.0) + tl.load(axis + 1)
    bits = values.to(tl.int32, bitcast=True).to(tl.float32)
    return _clamped(bits * tl.load(axis + 2) + tl.load(axis + 3), tl.load(axis + 4) - 1.0001)


@triton.jit
def _between(cell, share, inside):
    left = tl.load(cell, inside, 0).to(tl.float32)
    return left + share * (tl.load(cell + 1, inside, 0).to(tl.float32) - left)


@triton.jit
def look(fields, geometry, row, i, inside, stride, AXES: tl.constexpr):
    """The log probability in one date's `row` of the table at the particles `i`, or 0 if not `inside`."""
    along = _positions(fields, geometry, i, inside, stride)
    cell, share = row + along.to(tl.int32), along - tl.floor(along)
    if AXES == 1:
        entry = _between(cell, share, inside)
    else:
        across, width = (
            _positions(fields, geometry + 5, i, inside, stride),
            tl.load(geometry + 4).to(tl.int32),
        )
        cell += width * across.to(tl.int32)
        entry = _between(cell, share, inside)
        entry += (across - tl.floor(across)) * (_between(cell + width, share, inside) - entry)
    return entry * _UNIT


@triton.jit
def _mean_and_sd(fields, axis, log_weights, largest, total, size, stride, TILE: tl.constexpr):
    sums, squares = tl.full((TILE,), 0, tl.float32), tl.full((TILE,), 0, tl.float32)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        place = _positions(fields, axis, i, i < size, stride)
        term = tl.exp(tl.load(log_weights + i, i < size, float("-inf")) - largest) * place
        sums += term
        squares += term * place
    mean = tl.sum(sums) / total
    return mean, tl.sqrt(tl.maximum(tl.sum(squares) / total - mean * mean, 1e-6))


@triton.jit
def store_keys(
    entries,
    fields,
    geometry,
    log_weights,
    largest,
    total,
    size,
    stride,
    AXES: tl.constexpr,
    TILE: tl.constexpr,
):
    """Store `key << 16 | particle`, where keys are below max(M, BANDS). Returns `sort_by_keys`' counts."""
    width = (tl.maximum(size // _BANDS, 1) * (_BANDS if AXES == 1 else 1)).to(tl.float32)
    mean, sd = _mean_and_sd(fields, geometry, log_weights, largest, total, size, stride, TILE)
    if AXES == 2:
        middle, spread = _mean_and_sd(fields, geometry + 5, log_weights, largest, total, size, stride, TILE)
    counts = tl.full((TILE,), 0, tl.int64)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        along = _positions(fields, geometry, i, i < size, stride) - mean
        key = _clamped(along * (width / (_SORTED_SDS * sd)) + width / 2, width - 1)
        if AXES == 2:
            across = _positions(fields, geometry + 5, i, i < size, stride) - middle
            band = _clamped(across * (_BANDS_AN_SD / (spread + 0.05)) + (_BANDS - 1) / 2, _BANDS - 1.0)
            key = tl.floor(band) * width + tl.where(band.to(tl.int32) & 1 == 1, width - 1 - key, key)
        entry = key.to(tl.int32) << 16 | i
        tl.store(entries + i, entry, i < size)
        counts += tally(entry, i < size, 0)
    tl.debug_barrier()
    return tl.sum(counts)
