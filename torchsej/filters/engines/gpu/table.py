"""Fill the look-ahead table backwards in time, a stretch of dates to a program, like `cpu/table.py`."""

import triton.language as tl

from torchsej.filters import look_ahead
from torchsej.filters.engines.gpu.program import weighable
from torchsej.filters.engines.gpu.randomness import mix, shift_points
from torchsej.filters.engines.gpu.twisting import look
from torchsej.tracing.gpu.compilation import kernel

_DRAWS, _DEPTH = tl.constexpr(look_ahead.NODE_DRAWS), tl.constexpr(look_ahead.TABLE_DEPTH)
_STRETCH, _LEAD = tl.constexpr(look_ahead.TABLE_STRETCH), tl.constexpr(look_ahead.TABLE_LEAD)
_UNIT = tl.constexpr(look_ahead.TABLE_UNIT)
#: Powers of two that hold the nodes and the entries along any axis.
NODES, ENTRIES = tl.constexpr(16), tl.constexpr(64)


@kernel
def fill_table(
    keys, parameters, columns, kinds, lattices, geometry, states, left, right, table, floats, words, later,
    days, stride, nodes_along, entries_along, entries, columns_stride, lattices_stride,
    STEP: tl.constexpr, FIELDS: tl.constexpr, WORDS: tl.constexpr, AXES: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Fill `table` `[days, entries]`. `states` `[carried, stride]` has `_DRAWS` copies of each node's state.

    `left` `[ENTRIES, NODES]` and `right` `[NODES, ENTRIES]` are `look_ahead.refinements`, padded with zeros.
    A program has a key, a row of `later` that starts as zeros, `[2 + FIELDS, stride]` of `floats` and `WORDS`
    of `words`.
    """
    n = tl.program_id(0)
    key, start = tl.load(keys + n).to(tl.uint64), n * _STRETCH
    guided = floats + n * (2 + FIELDS) * stride
    sums, moved = guided + stride, guided + 2 * stride
    shifts = words + n * WORDS
    later += n * entries
    node, entry = tl.arange(0, NODES), tl.arange(0, ENTRIES)
    length = tl.minimum(days - start, _STRETCH + _LEAD)
    for back in range(length):
        t = length - 1 - back
        shift_points(mix(key, t), shifts, stride, WORDS)
        kind, today = tl.load(kinds + start + t).to(tl.int32), columns + (start + t) * columns_stride
        points = lattices + kind * lattices_stride
        highest = tl.full((TILE,), float("-inf"), tl.float32)
        for first in range(0, stride, TILE):
            i = first + tl.arange(0, TILE)
            log_weight = STEP(kind, parameters, today, points, shifts, states, moved, i, i < stride, stride)
            tl.debug_barrier()
            log_weight = weighable(log_weight) + look(moved, geometry, later, i, i < stride, stride, AXES)
            tl.store(guided + i, log_weight, i < stride)
            highest = tl.maximum(highest, log_weight)
        tl.debug_barrier()
        top = tl.max(highest)
        for first in range(0, stride // _DRAWS, TILE // _DRAWS):
            some = first + tl.arange(0, TILE // _DRAWS)
            draws = some[:, None] * _DRAWS + tl.arange(0, _DRAWS)[None, :]
            weights = tl.exp(tl.load(guided + draws, draws < stride, float("-inf")) - top)
            tl.store(sums + some, tl.sum(weights, 1), some * _DRAWS < stride)
        tl.debug_barrier()

        place = node[:, None] * nodes_along + node[None, :]
        on_grid = (node[None, :] < nodes_along) & (place * _DRAWS < stride)
        below = tl.maximum(tl.log(tl.load(sums + place, on_grid, 1.0) / _DRAWS), -_DEPTH)
        below = tl.where(top > float("-inf"), below, 0.0)  # a date that no node can explain favours none
        along = tl.load(right + node[:, None] * ENTRIES + entry[None, :])
        across = tl.load(left + entry[:, None] * NODES + node[None, :])
        refined = tl.dot(across, tl.dot(below, along, input_precision="ieee"), input_precision="ieee")
        cell = entry[:, None] * entries_along + entry[None, :]
        wanted, row = (entry[None, :] < entries_along) & (cell < entries), (refined / _UNIT).to(tl.int16)
        tl.store(later + cell, row, wanted)
        if t < _STRETCH:
            tl.store(table + (start + t).to(tl.int64) * entries + cell, row, wanted)
