"""One filter's whole series, as one Triton program. It follows `cpu/driver.py`, draw for draw."""

import triton
import triton.language as tl

from torchsej.filters.engines.gpu.randomness import mix, shift_points
from torchsej.filters.engines.gpu.resampling import (
    count_offspring,
    parents_of,
    sort_by_keys,
    weigh,
    weighted_sum,
)
from torchsej.filters.engines.gpu.twisting import look, store_keys
from torchsej.tracing.gpu.compilation import kernel


@triton.jit
def weighable(log_weight):
    """NaN and infinity weigh nothing."""
    return tl.where(log_weight < float("inf"), log_weight, float("-inf"))


@triton.jit
def _move(STEP: tl.constexpr, given, source, fields, log_weights, offset, size, stride, TILE: tl.constexpr):
    """Step every particle, take `offset` from its log weight, and return the largest log weight."""
    largest = tl.full((TILE,), float("-inf"), tl.float32)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        before = tl.load(log_weights + i, i < size, 0.0) - offset
        after = weighable(before + STEP(*given, source, fields, i, i < size, stride))
        tl.store(log_weights + i, after, i < size)
        largest = tl.maximum(largest, after)
    tl.debug_barrier()
    return tl.max(largest)


@triton.jit
def _largest(log_weights, size, TILE: tl.constexpr):
    largest = tl.full((TILE,), float("-inf"), tl.float32)
    for first in range(0, size, TILE):
        i = first + tl.arange(0, TILE)
        largest = tl.maximum(largest, tl.load(log_weights + i, i < size, float("-inf")))
    return tl.max(largest)


@kernel
def run_filters(
    series, parameters, columns, kinds, points, lattices, geometry, table,
    fields, log_weights, ancestors, increments, ess, means, floats, words,
    time, longest, table_days, size, stride, digits, ess_threshold, stratified, averaged,
    parameters_stride, columns_stride, lattices_stride, table_stride,
    INITIAL: tl.constexpr, STEP: tl.constexpr, LOOKAHEAD: tl.constexpr, CARRIED: tl.constexpr,
    FIELDS: tl.constexpr, WORDS: tl.constexpr, AXES: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Advance `fields` `[N, FIELDS, stride]` and `log_weights` in place, from `time` on.

    `increments` and `ess` `[N, T]`, and `means` `[N, T, averaged]`, are left as they are from the date on
    which every particle has zero weight. `series` is `engine.series_of`. `floats` `[N, 2 + CARRIED, stride]`
    and `words` `[N, 2 stride + WORDS]` are room to work in.
    """
    n = tl.program_id(0).to(tl.int64)
    key = mix(tl.load(series + 4 * n).to(tl.uint64), tl.load(series + 4 * n + 1))
    place, days = tl.load(series + 4 * n + 2), tl.load(series + 4 * n + 3).to(tl.int32)
    columns += place * columns_stride
    kinds += place
    parameters += n * parameters_stride
    fields += n * FIELDS * stride
    log_weights += n * stride
    ancestors += n * stride
    guided = floats + n * (2 + CARRIED) * stride
    favours, gathered = guided + stride, guided + 2 * stride
    entries = words + n * (2 * stride + WORDS)
    spare, shifts = entries + stride, entries + 2 * stride

    if time == 0:
        first_points = points + shift_points(mix(key, -1), shifts, size, WORDS)
        start = (0, parameters, columns, first_points, shifts)
        largest = _move(INITIAL, start, fields, fields, log_weights, 0.0, size, stride, TILE)
    else:
        largest = _largest(log_weights, size, TILE)
    log_scale = tl.full((), 0, tl.float64)  # the likelihood of the last date, over the sum of the weights
    t = days * 0
    # A turn records one date and steps the next, so that a series in pieces is weighed by the same code.
    while (t <= days) & (largest > float("-inf")):
        total, squares = weigh(log_weights, largest, size, TILE)
        log_total = tl.log(total).to(tl.float64)
        if t > 0:
            cell = n * longest + t - 1
            tl.store(increments + cell, log_scale + log_total)
            tl.store(ess + cell, total * total / squares)
            for field in range(averaged):
                mean = weighted_sum(fields + field * stride, log_weights, largest, size, TILE) / total
                tl.store(means + cell * averaged + field, mean)
        # The first draws may have weights of their own.
        log_scale = tl.where(time + t > 0, -log_total, (largest - tl.log(size.to(tl.float32))).to(tl.float64))
        if t < days:
            day, kind, today = (
                mix(key, time + t),
                tl.load(kinds + t).to(tl.int32),
                columns + t * columns_stride,
            )
            source, drawn_from = fields, points + shift_points(mix(day, 0), shifts, size, WORDS)
            weighed, top = log_weights, largest
            if AXES > 0 or LOOKAHEAD is not None:
                highest = tl.full((TILE,), float("-inf"), tl.float32)
                for first in range(0, size, TILE):
                    i = first + tl.arange(0, TILE)
                    if AXES > 0:
                        row = table + t.to(tl.int64) * table_stride
                        favour = look(
                            fields, geometry, row, i, i < tl.where(t < table_days, size, 0), stride, AXES
                        )
                    else:
                        guess = LOOKAHEAD(
                            0, parameters, today, drawn_from, shifts, fields, fields, i, i < size, stride
                        )
                        favour = tl.where(kind == 0, guess, 0.0)
                    favoured = weighable(tl.load(log_weights + i, i < size, float("-inf")) + favour)
                    tl.store(favours + i, favour, i < size)
                    tl.store(guided + i, favoured, i < size)
                    highest = tl.maximum(highest, favoured)
                tl.debug_barrier()
                weighed, top = guided, tl.max(highest)
                total, squares = weigh(guided, top, size, TILE)

            if total * total < ess_threshold * size * squares:
                order, ends = entries, spare
                if AXES > 0:
                    counts = store_keys(
                        entries, fields, geometry, guided, top, total, size, stride, AXES, TILE
                    )
                    order, ends = sort_by_keys(entries, spare, counts, digits, size, TILE)
                    drawn_from = lattices + kind * lattices_stride
                count_offspring(
                    ends, order, weighed, top, total, mix(day, 1), stratified, size, AXES > 0, TILE
                )
                for first in range(0, size, TILE):
                    i = first + tl.arange(0, TILE)
                    parent = parents_of(i, ends, order, size, AXES > 0)
                    tl.store(ancestors + i, parent, i < size)
                    for k in tl.static_range(CARRIED):
                        tl.store(gathered + k * stride + i, tl.load(fields + k * stride + parent), i < size)
                    # What the particles were favoured by is taken out of their weights again.
                    if AXES > 0 or LOOKAHEAD is not None:
                        tl.store(log_weights + i, -tl.load(favours + parent), i < size)
                    else:
                        tl.store(log_weights + i, 0.0, i < size)
                tl.debug_barrier()
                log_scale += (top - largest).to(tl.float64) + tl.log(total / size).to(tl.float64)
                source, largest = gathered, tl.full((), 0, tl.float32)
            elif t == days - 1:
                for first in range(0, size, TILE):
                    i = first + tl.arange(0, TILE)
                    tl.store(ancestors + i, i, i < size)

            given = (kind, parameters, today, drawn_from, shifts)
            largest = _move(STEP, given, source, fields, log_weights, largest, size, stride, TILE)
            log_scale += largest.to(tl.float64)
        t += 1
