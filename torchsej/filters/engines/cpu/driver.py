"""One filter's whole series, in numba, while its particles sit in cache.

The model's loops arrive as addresses, so this is compiled once for all models and cached on disk.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsej.filters.engines.compilation import compiled_inner
from torchsej.filters.engines.cpu.ancestors import (
    choose_ancestors,
    choose_sorted_ancestors,
    draw_sample,
)
from torchsej.filters.engines.cpu.arguments import PerFilter, Program, Series, StateDraws, Twist, Workspace
from torchsej.filters.engines.cpu.codegen import FLUSH_TYPE, STEP_TYPE, WEIGH_TYPE
from torchsej.filters.engines.cpu.randomness import mix, shift_points
from torchsej.filters.engines.cpu.twisting import KEYS_TYPE, LOOK_TYPE
from torchsej.filters.look_ahead import BANDS
from torchsej.observations.kinds import COMPLETE

_CACHED_DATES = 64


def _caller(function_type: Any, result: Any) -> Any:
    """A numba function of (address, arguments) that calls compiled code; a pointer is an array or an int."""

    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            passed = []
            for position, (kind, wanted) in enumerate(zip(arguments, function_type.args, strict=True)):
                value = builder.extract_value(values[1], position)
                if isinstance(kind, types.Array):
                    value = builder.bitcast(context.make_array(kind)(context, builder, value).data, wanted)
                elif isinstance(wanted, ir.PointerType):
                    value = builder.inttoptr(value, wanted)
                passed.append(value)
            returned = builder.call(builder.inttoptr(values[0], function_type.as_pointer()), passed)
            return context.get_dummy_value() if result is types.none else returned

        return result(address, arguments), emit

    return call


call_step: Any = _caller(STEP_TYPE, types.float32)
call_weigh: Any = _caller(WEIGH_TYPE, types.none)
call_flush: Any = _caller(FLUSH_TYPE, types.int32)
call_look: Any = _caller(LOOK_TYPE, types.float32)
call_keys: Any = _caller(KEYS_TYPE, types.none)


def _copy_words(_: Any, address: Any, array: Any, count: Any) -> Any:
    """Copy the first `count` 32-bit words of `array` to `address`, and give the address after them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[1]).data
        cgutils.raw_memcpy(builder, builder.inttoptr(values[0], source.type), source, values[2], 4)
        return builder.add(values[0], builder.mul(values[2], values[2].type(4)))

    return types.int64(types.int64, array, types.int64), emit


copy_words: Any = intrinsic(_copy_words)


@compiled_inner
def run_filter(
    program: Program,
    twist: Twist,
    space: Workspace,
    key: np.uint64,
    points: np.ndarray,
    series: Series,
    dates: tuple[int, int, int, int],
    n: int,
    each: PerFilter,
    sample: StateDraws,
) -> None:
    """Advance filter `n` in place.

    `dates` has the time of the call's first date, that date's place in `series`, and the first of the
    call's dates to take now and the one after the last.

    Resampling opens a step, so the cloud that is left is weighted. With a table and no means, only the last
    date that the table covers now gets an increment, which is the sum of those up to it. The others are zero.
    """
    increments, ess, means, history = each.increments, each.ess, each.means, each.history
    parameters, fields = each.parameters[n], each.fields[n]
    log_weights, ancestors = each.log_weights[n], each.ancestors[n]
    size, stride, zero = program.particles, len(log_weights), np.float32(0)
    gathered, scratch, shifts, keys = space.gathered, space.scratch, space.shifts, space.keys
    weights, guided, inverse, sums = space.weights, space.guided, space.inverse, space.sums
    (geometry, lattices, table), (columns, kinds), (time, place, first, end) = twist, series, dates
    bins, averaged, recorded = max(size // BANDS, 1) * BANDS, means.shape[1] > 0, history.shape[1] > 0
    shuffled, rows = np.int64(points.ctypes.data), np.int64(table.ctypes.data)
    observed = np.int64(columns.ctypes.data) + place * columns.strides[0]
    record = np.int64(history.ctypes.data) + n * history.strides[0]
    if time + first == 0:
        given = parameters, scratch, shuffled + 4 * shift_points(mix(key, -1), shifts, size), shifts, observed
        call_step(program.initial, (fields, fields, log_weights, log_weights, *given, zero, stride))
    if recorded and first == 0:
        copy_words(copy_words(record, fields, fields.size), log_weights, stride)
    largest = np.float32(-np.inf)
    for i in range(size):
        largest = max(largest, log_weights[i])
    call_weigh(program.weigh, (log_weights, weights, fields, sums, largest, stride))
    # The likelihood since the last increment, over the sum of the weights. The first draws may have weights.
    log_scale = -np.log(sums[0]) if time + first else largest - np.log(np.float64(size))

    for t in range(first, end):
        if largest == -np.inf:
            return
        day, source, top, twisted = mix(key, time + t), fields, zero, t < len(table)
        kind, y = np.int64(kinds[place + t]), observed + t * columns.strides[0]
        auxiliary = program.lookahead != 0 and kind == COMPLETE
        given = parameters, scratch, shuffled + 4 * shift_points(mix(day, 0), shifts, size), shifts, y
        if twisted:
            row = rows + t * table.strides[0]
            top = call_look(program.look, (fields, geometry, row, log_weights, guided, inverse, stride))
            call_weigh(program.weigh, (guided, weights, fields, sums, top, stride))
            top -= largest
        elif auxiliary:
            top = call_step(program.lookahead, (fields, fields, log_weights, guided, *given, largest, stride))
            call_weigh(program.weigh, (guided, weights, fields, sums, top, stride))
        if sums[0] * sums[0] < program.ess_threshold * size * sums[1]:
            if program.keys:
                total = np.float32(sums[0])
                call_keys(
                    program.keys, (fields, geometry, weights, scratch, keys, total, np.float32(bins), stride)
                )
                choose_sorted_ancestors(
                    space, sums[0], size, bins, mix(day, 1), program.stratified > 0, ancestors
                )
                lattice = np.int64(lattices.ctypes.data) + kind * lattices.strides[0]
                given = parameters, scratch, lattice, shifts, y
            else:
                choose_ancestors(weights, sums[0], size, mix(day, 1), program.stratified > 0, ancestors)
            for k in range(program.carried):
                for i in range(size):
                    gathered[k, i] = fields[k, ancestors[i]]
            # What the particles were favoured by is taken out of their weights again.
            if twisted:
                for i in range(size):
                    log_weights[i] = inverse[ancestors[i]]
            elif auxiliary:
                for i in range(size):
                    weights[i] = log_weights[ancestors[i]] - largest - guided[ancestors[i]]
                for i in range(size):
                    log_weights[i] = weights[i]
            else:
                for i in range(size):
                    log_weights[i] = zero
            source, largest, log_scale = gathered, zero, log_scale + top + np.log(sums[0] / size)
        elif recorded or t == end - 1:
            for i in range(size):
                ancestors[i] = i
        step = program.steps[kind]
        largest = call_step(step, (source, fields, log_weights, log_weights, *given, largest, stride))
        if recorded:
            following = copy_words(record + (t + 1) * history.strides[1], fields, fields.size)
            copy_words(copy_words(following, log_weights, stride), ancestors, size)
        if largest == -np.inf:
            return
        log_scale += largest
        if t + 1 < min(len(table), end) and not averaged:
            increments[n, t] = 0
            continue
        weigh = program.weigh_and_average if averaged else program.weigh
        call_weigh(weigh, (log_weights, weights, fields, sums, largest, stride))
        log_total = np.log(sums[0])
        increments[n, t], log_scale = log_scale + log_total, -log_total
        ess[n, t] = sums[0] * sums[0] / sums[1]
        for k in range(len(fields) if averaged else 0):
            means[n, t, k] = sums[2 + k] / sums[0]
        if len(sample.draws):
            draw_sample(weights, sums[0], size, fields, sample.spans[n, t], sample.draws[t])


@compiled_inner
def run_filters(
    rows: np.ndarray,
    program: Program,
    twist: Twist,
    space: Workspace,
    points: np.ndarray,
    series: Series,
    time: int,
    each: PerFilter,
    sample: StateDraws,
) -> None:
    """Run the filters in `rows`."""
    seeds, keys, spans, days = each.seeds, each.keys, each.spans, each.increments.shape[1]
    before = call_flush(program.flush, (np.int32(-1),))
    # All the filters take one stretch of the table after another, so that it stays in cache.
    length = _CACHED_DATES if len(twist.table) else max(days, 1)
    for first in range(0, days, length):
        for n in rows:
            dates = time, spans[n, 0], first, min(first + length, spans[n, 1])
            run_filter(program, twist, space, mix(seeds[n], keys[n]), points, series, dates, n, each, sample)
    call_flush(program.flush, (before,))
