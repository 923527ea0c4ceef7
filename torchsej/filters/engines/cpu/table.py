"""Fill the look-ahead table backwards in time, in numba, with the model's compiled step."""

import numpy as np

from torchsej.filters.engines.compilation import compiled_inner
from torchsej.filters.engines.cpu.arguments import Grid, Program, Series, TableStages, Workspace
from torchsej.filters.engines.cpu.driver import (
    call_flush,
    call_look,
    call_step,
    call_weigh,
)
from torchsej.filters.engines.cpu.randomness import mix, shift_points
from torchsej.filters.look_ahead import TABLE_DEPTH, TABLE_UNIT


@compiled_inner
def fill_table(
    program: Program,
    grid: Grid,
    space: Workspace,
    rows: TableStages,
    key: np.uint64,
    parameters: np.ndarray,
    lattices: np.ndarray,
    series: Series,
    table: np.ndarray,
) -> None:
    """Fill `table` `[dates, entries]` backwards from the last of `series`, which may go on beyond it.

    Every node has the same `program.particles` draws, so that their noise cancels between neighbours.
    """
    draws, stride, zero = program.particles, grid.states.shape[1], np.float32(0)
    moved, scratch, shifts = space.gathered, space.scratch, space.shifts
    weights, guided, inverse, sums = space.weights, space.guided, space.inverse, space.sums
    equal, log_weights, nodes, later = rows.log_weights[0], rows.log_weights[1], rows.nodes, rows.later
    before = call_flush(program.flush, (np.int32(-1),))
    for t in range(len(series.kinds) - 1, -1, -1):
        shift_points(mix(key, t), shifts, draws)
        kind = np.int64(series.kinds[t])
        given = parameters, scratch, lattices[kind], shifts, series.columns[t]
        call_step(program.steps[kind], (grid.states, moved, equal, log_weights, *given, zero, stride))
        top = call_look(program.look, (moved, grid.geometry, later, log_weights, guided, inverse, stride))
        call_weigh(program.weigh, (guided, weights, moved, sums, top, stride))
        for node in range(nodes.size):
            total = zero
            for draw in range(node * draws, (node + 1) * draws):
                total += weights[np.uint64(draw)]
            # A date that no node can explain favours none.
            below = max(np.log(total / draws), -TABLE_DEPTH) if top > -np.inf else 0.0
            nodes[node // nodes.shape[1], node % nodes.shape[1]] = below
        _multiply(nodes, grid.right, rows.half)
        _multiply(grid.left, rows.half, rows.entries)
        along = rows.entries.shape[1]
        for band in range(len(rows.entries)):
            for k in range(along):
                later[np.uint64(band * along + k)] = rows.entries[band, k] * np.float32(1 / TABLE_UNIT)
        for k in range(len(later) if t < len(table) else 0):
            table[t, k] = later[k]
    call_flush(program.flush, (before,))


@compiled_inner
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    """A product of small matrices, without the threads of a linear algebra library."""
    for i in range(len(left)):
        for k in range(right.shape[1]):
            product[i, k] = 0
        for j in range(len(right)):
            factor = left[i, j]
            if factor != 0:
                for k in range(right.shape[1]):
                    product[i, k] += factor * right[j, k]
