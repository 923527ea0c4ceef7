"""The backward pass over a piece of a series, in numba, from the clouds that the driver has recorded.

Each particle holds the gradients in its state and in its log weight. A step's adjoint takes them from a
particle to where it came from, with the draws made again from their counters. Resampling is undone by adding
them up over each parent's children, which is the estimator of Ścibior and Wood (2021).
"""

from typing import NamedTuple

import numpy as np

from torchsej.filters.engines.compilation import compiled, compiled_inner
from torchsej.filters.engines.cpu.arguments import PerFilter, Program, Series, Twist, Workspace
from torchsej.filters.engines.cpu.driver import (
    call_flush,
    call_look,
    call_step,
    call_weigh,
)
from torchsej.filters.engines.cpu.projection import project
from torchsej.filters.engines.cpu.randomness import mix, shift_points
from torchsej.filters.gradients.projection import Basis
from torchsej.tracing.adjoint import Layout


class Adjoints(NamedTuple):
    """The addresses of the adjoint graphs' loops, and what else is the same for every filter."""

    initial: int
    steps: tuple[int, ...]
    layout: Layout
    basis: Basis
    truncate: int


class Upstream(NamedTuple):
    """The gradients in what a piece gave, with a row for each filter.

    Attributes:
        totals: `[N, T + 1]`, in the log of each cloud's total weight, from the one before the piece on.
        means: `[N, T, K]` or `[N, 0, K]`.
        clouds: `[N, K + 1, stride]`, in the fields and then the log weights of the last cloud. They are
            replaced by those in the first.
    """

    totals: np.ndarray
    means: np.ndarray
    clouds: np.ndarray


@compiled
def walk_back(
    program: Program,
    twist: Twist,
    space: Workspace,
    points: np.ndarray,
    series: Series,
    time: int,
    each: PerFilter,
    adjoints: Adjoints,
    upstream: Upstream,
    room: np.ndarray,
    by_parameter: np.ndarray,
    by_column: np.ndarray,
) -> None:
    """Add to `by_parameter` `[N, P]` and `by_column`, after `driver.run_filters` has filled the history."""
    seeds, keys, spans, constants, history = each.seeds, each.keys, each.spans, each.parameters, each.history
    carried, parameters, columns, reported = adjoints.layout
    size, stride, zero, basis = program.particles, history.shape[3], np.float32(0), adjoints.basis
    fields, weight_row = history.shape[2] - 2, 2 * carried + parameters + columns
    rows = np.zeros((weight_row + 1 + reported, stride), np.float32)
    states, slopes, values = rows[:carried], rows[carried : 2 * carried], rows[weight_row]
    sums, dated = rows[2 * carried :][:parameters], rows[2 * carried + parameters : weight_row]
    others, spare = rows[weight_row + 1 :], np.zeros((2, stride), np.float32)
    shuffled, observed = np.int64(points.ctypes.data), np.int64(series.columns.ctypes.data)
    no_means, before = spare[0, :0], call_flush(program.flush, (np.int32(-1),))

    for n in range(len(spans)):
        key, (place, days), last = mix(seeds[n], keys[n]), spans[n], upstream.clouds[n]
        if days == 0:
            continue
        _copy(last[:carried], slopes)
        _copy(last[carried : carried + reported], others)
        _copy(last[fields:], rows[weight_row : weight_row + 1])
        sums[:] = 0
        for t in range(days - 1, -2 if time == 0 else -1, -1):  # the initial draws count as date -1
            cloud, date = history[n, t + 1], place + max(t, 0)
            total, averaged = upstream.totals[n, t + 1], t >= 0 and upstream.means.shape[1] > 0
            if total != 0 or averaged:
                means = upstream.means[n, t] if averaged else no_means
                _add_own(program, space, cloud, total, means, slopes, others, values)
            if t < 0:
                step, resampled = adjoints.initial, False
                draws = shuffled + 4 * shift_points(mix(key, -1), space.shifts, size)
            else:
                kind, parents, ancestors = series.kinds[date], history[n, t], cloud[-1].view(np.uint32)
                step, resampled = adjoints.steps[kind], _gather(parents, ancestors, size, states)
                draws = shuffled + 4 * shift_points(mix(mix(key, time + t), 0), space.shifts, size)
                if program.keys and (resampled or _was_due(program, twist, space, parents, t)):
                    draws = np.int64(twist.lattices.ctypes.data) + kind * twist.lattices.strides[0]
            given = (
                constants[n],
                space.scratch,
                draws,
                space.shifts,
                observed + date * series.columns.strides[0],
            )
            call_step(step, (rows, rows[carried:], spare[0], spare[1], *given, zero, stride))
            for k in range(columns):
                by_column[date, k] += _total(dated[k])
            if reported:
                others[:] = 0
            if resampled:
                for k in range(carried + 1):
                    _add_up(slopes[k] if k < carried else values, ancestors, size, spare[1])
            if t < 0 or time + t == 0:
                continue
            if adjoints.truncate and (time + t) % adjoints.truncate == 0:
                slopes[:], values[:] = 0, 0
            elif basis.interval and (time + t) % basis.interval == 0:
                _weigh(program, twist, space, parents, t)
                ahead = -space.inverse[: size if t < len(twist.table) else 0]
                project(basis, parents, space.weights, ahead, slopes, values, room)
        if time and upstream.totals[n, 0] != 0:
            _add_own(program, space, history[n, 0], upstream.totals[n, 0], no_means, slopes, others, values)
        for k in range(parameters):
            by_parameter[n, k] += _total(sums[k])
        last[:] = 0
        _copy(slopes, last[:carried])
        _copy(rows[weight_row : weight_row + 1], last[fields:])
    call_flush(program.flush, (before,))


@compiled_inner
def _add_own(
    program: Program,
    space: Workspace,
    cloud: np.ndarray,
    total: float,
    means: np.ndarray,
    slopes: np.ndarray,
    others: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add the gradients that come from this cloud's log total weight, and from its `means`."""
    size, weights, sums = program.particles, space.weights, space.sums
    largest = _largest(cloud[-2])
    call_weigh(program.weigh_and_average, (cloud[-2], weights, cloud, sums, largest, len(weights)))
    for i in range(size):
        values[i] += np.float32(total / sums[0]) * weights[i]
    for k in range(len(means)):
        factor, mean = np.float32(means[k] / sums[0]), np.float32(sums[2 + k] / sums[0])
        if factor != 0 and abs(mean) < np.inf:
            own = slopes[k] if k < len(slopes) else others[k - len(slopes)]
            for i in range(size):
                own[i] += factor * weights[i]
                values[i] += factor * weights[i] * (cloud[k, i] - mean) if weights[i] > 0 else np.float32(0)


@compiled_inner
def _weigh(program: Program, twist: Twist, space: Workspace, cloud: np.ndarray, t: int) -> None:
    """Fill `space` with the cloud's weights, times the look-ahead table if it covers date `t`."""
    logs, stride = cloud[-2], cloud.shape[1]
    if t < len(twist.table):
        given = cloud, twist.geometry, twist.table[t], logs, space.guided, space.inverse, stride
        logs, largest = space.guided, call_look(program.look, given)
    else:
        largest = _largest(logs)
    call_weigh(program.weigh, (logs, space.weights, cloud, space.sums, largest, stride))


@compiled_inner
def _was_due(program: Program, twist: Twist, space: Workspace, cloud: np.ndarray, t: int) -> bool:
    """Whether a sorted cloud was resampled, which may by chance have left each particle in its place."""
    _weigh(program, twist, space, cloud, t)
    return space.sums[0] * space.sums[0] < program.ess_threshold * program.particles * space.sums[1]


@compiled_inner
def _gather(cloud: np.ndarray, ancestors: np.ndarray, size: int, states: np.ndarray) -> bool:
    """Fill `states` with each particle's parent. Gives whether any has another place than its child."""
    moved = np.uint32(0)
    for i in range(size):
        moved |= ancestors[i] ^ np.uint32(i)
    if not moved:
        _copy(cloud, states)
        return False
    for k in range(len(states)):
        for i in range(size):
            states[k, i] = cloud[k, ancestors[i]]
    return True


@compiled_inner
def _add_up(gradients: np.ndarray, ancestors: np.ndarray, size: int, spare: np.ndarray) -> None:
    """Replace the children's `gradients` by their sums at their parents."""
    for i in range(size):
        spare[i], gradients[i] = gradients[i], 0
    for i in range(size):
        gradients[ancestors[i]] += spare[i]


@compiled_inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(target)):
        for i in range(target.shape[1]):
            target[k, i] = source[k, i]


@compiled_inner
def _largest(row: np.ndarray) -> np.float32:
    """Found among the floats' bits, put in the same order, since a loop over floats is not vectorised."""
    bits, largest = row.view(np.int32), np.int32(-(2**31))
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] ^ ((bits[i] >> 31) & 0x7FFFFFFF)))
    return np.int32(largest ^ ((largest >> 31) & 0x7FFFFFFF)).view(np.float32)


@compiled_inner
def _total(row: np.ndarray) -> float:
    total = 0.0
    for x in row:
        total += x
    return total
