"""One filter's whole series, in numba, while its particles sit in cache.

The model's loops arrive as addresses, so this is compiled once for all models and cached on disk.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from torchsej.filters.fused.codegen import STEP_TYPE, WEIGH_TYPE
from torchsej.filters.fused.randomness import mix, shift_points, uniform


class Program(NamedTuple):
    """What is the same for every filter of a call. An address of 0 means that there is no such loop."""

    initial: int
    lookahead: int
    step: int
    weigh: int
    weigh_and_average: int
    carried: int
    particles: int
    ess_threshold: float
    stratified: bool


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


_step: Any = _caller(STEP_TYPE, types.float32)
_weigh: Any = _caller(WEIGH_TYPE, types.none)


@njit(cache=True, nogil=True, error_model="numpy")
def choose_ancestors(
    weights: np.ndarray, total: float, particles: int, key: np.uint64, stratified: bool, ancestors: np.ndarray
) -> None:
    """Systematic or stratified resampling in O(M), by counting offspring; `ancestors` has a spare slot."""
    last = particles - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    scale, position, offset = particles / total, 0.0, uniform(key, 0)
    for i in range(particles):
        ancestors[i] = 0
    # A particle marks the slot after its last child with its successor, who overwrites a childless one.
    if stratified:
        for i in range(last):
            position += weights[i] * scale
            ancestors[np.uint64(min(int(position + uniform(key, int(position))), particles))] = i + 1
    else:
        for i in range(last):
            offset += weights[i] * scale
            ancestors[np.uint64(min(int(offset), particles))] = i + 1
    parent = ancestors[0]
    for i in range(particles):
        parent = max(parent, ancestors[i])
        ancestors[i] = parent


@njit(cache=True, nogil=True, error_model="numpy")
def run_filter(
    program: Program,
    key: np.uint64,
    parameters: np.ndarray,
    points: np.ndarray,
    returns: np.ndarray,
    time: int,
    fields: np.ndarray,
    log_weights: np.ndarray,
    ancestors: np.ndarray,
    increments: np.ndarray,
    ess: np.ndarray,
    means: np.ndarray,
) -> None:
    """Advance `fields` `[K, stride]` and `log_weights` in place over `returns`, the first being at `time`.

    `increments` and `ess` `[T]`, and `means` `[T, K]` or `[0, K]`, are left as they are from the day on
    which every particle has zero weight. Resampling opens a step, so the cloud that is left is weighted.
    """
    size, stride, zero = program.particles, len(log_weights), np.float32(0)
    gathered, weights, guided = np.zeros_like(fields), np.zeros_like(log_weights), np.zeros_like(log_weights)
    shifts, sums = np.zeros(len(points), np.uint32), np.zeros(2 + len(fields))
    scratch = np.zeros((len(points) + 1, stride), np.float32)
    origin = np.int64(points.ctypes.data)  # an address, since a view a step costs atomic reference counts
    if time == 0:
        given = parameters, scratch, origin + 4 * shift_points(mix(key, -1), shifts, size), shifts, zero
        _step(program.initial, (fields, fields, log_weights, log_weights, *given, zero, stride))
    largest = np.float32(-np.inf)
    for i in range(size):
        largest = max(largest, log_weights[i])
    _weigh(program.weigh, (log_weights, weights, fields, sums, largest, stride))

    for t in range(len(returns)):
        if largest == -np.inf:
            return
        day, source, log_scale, top = mix(key, time + t), fields, -np.log(sums[0]), zero
        given = parameters, scratch, origin + 4 * shift_points(mix(day, 0), shifts, size), shifts, returns[t]
        if program.lookahead:
            top = _step(program.lookahead, (fields, fields, log_weights, guided, *given, largest, stride))
            _weigh(program.weigh, (guided, weights, fields, sums, top, stride))
        if sums[0] * sums[0] < program.ess_threshold * size * sums[1]:
            choose_ancestors(weights, sums[0], size, mix(day, 1), program.stratified, ancestors)
            for k in range(program.carried):
                for i in range(size):
                    gathered[k, i] = fields[k, ancestors[i]]
            if program.lookahead:  # the guess is taken out of the weights again
                for i in range(size):
                    weights[i] = log_weights[ancestors[i]] - largest - guided[ancestors[i]]
                for i in range(size):
                    log_weights[i] = weights[i]
            else:
                for i in range(size):
                    log_weights[i] = zero
            source, largest, log_scale = gathered, zero, log_scale + top + np.log(sums[0] / size)
        elif t == len(returns) - 1:
            for i in range(size):
                ancestors[i] = i
        largest = _step(program.step, (source, fields, log_weights, log_weights, *given, largest, stride))
        if largest > -np.inf:
            weigh = program.weigh_and_average if len(means) else program.weigh
            _weigh(weigh, (log_weights, weights, fields, sums, largest, stride))
            increments[t], ess[t] = log_scale + largest + np.log(sums[0]), sums[0] * sums[0] / sums[1]
            for k in range(len(fields) if len(means) else 0):
                means[t, k] = sums[2 + k] / sums[0]


@njit(cache=True, nogil=True)
def run_filters(
    rows: np.ndarray,
    program: Program,
    seed: np.uint64,
    points: np.ndarray,
    returns: np.ndarray,
    time: int,
    each: Any,
) -> None:
    """Run the filters in `rows`. `each` holds the arrays that have one row per filter."""
    keys, parameters, fields, log_weights, ancestors, increments, ess, means = each
    for n in rows:
        run_filter(
            program, mix(seed, keys[n]), parameters[n], points, returns, time,
            fields[n], log_weights[n], ancestors[n], increments[n], ess[n], means[n],
        )  # fmt: skip
