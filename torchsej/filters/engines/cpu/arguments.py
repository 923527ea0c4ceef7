"""What the functions in numba are given: named tuples of numbers and arrays."""

import math
from typing import NamedTuple

import numpy as np

_CACHE_LINE = 64


class Program(NamedTuple):
    """What is the same for every filter of a call. An address of 0 means that there is no such loop."""

    initial: int
    lookahead: int
    steps: tuple[int, ...]  # by the kind of date
    flush: int
    weigh: int
    weigh_and_average: int
    carried: int
    particles: int
    ess_threshold: float
    stratified: int
    look: int = 0
    keys: int = 0


class Series(NamedTuple):
    """`TracedModel.columns` and `Periods.kinds`. Batched series are concatenated."""

    columns: np.ndarray
    kinds: np.ndarray


class PerFilter(NamedTuple):
    """The arrays that have one row for each of N filters, over the T dates of a call.

    Attributes:
        seeds, keys: `[N]`, from which a filter's random numbers are hashed.
        spans: `[N, 2]`, the place in the `Series` of a filter's first date, and its number of dates.
        fields, log_weights, ancestors: the clouds, `[N, K, stride]`, `[N, stride]` and `[N, M + 1]`.
        increments, ess, means: `[N, T]`, and for the means `[N, T, K]` or `[N, 0, K]`. They are left as they
            are from the date on which every particle has zero weight.
        history: `[N, T + 1, K + 2, stride]` or empty: each date's fields, log weights and ancestors.
    """

    seeds: np.ndarray
    keys: np.ndarray
    spans: np.ndarray
    parameters: np.ndarray
    fields: np.ndarray
    log_weights: np.ndarray
    ancestors: np.ndarray
    increments: np.ndarray
    ess: np.ndarray
    means: np.ndarray
    history: np.ndarray


class StateDraws(NamedTuple):
    """The `spans` `[N, T, 2]` of `picking.draws_by_date`, and the `draws` `[T, K, size]`. T is 0 for none."""

    spans: np.ndarray
    draws: np.ndarray


class Twist(NamedTuple):
    """A `LookAhead`, whose `table` has a row for each of the first returns of a call.

    `lattices` has the points for sorted particles, by the kind of date.
    """

    geometry: np.ndarray
    lattices: np.ndarray
    table: np.ndarray


class Workspace(NamedTuple):
    """Arrays that a thread's filters use one after another."""

    gathered: np.ndarray
    scratch: np.ndarray
    weights: np.ndarray
    guided: np.ndarray
    inverse: np.ndarray
    shifts: np.ndarray
    sums: np.ndarray
    keys: np.ndarray
    shares: np.ndarray
    edges: np.ndarray


class Grid(NamedTuple):
    """A grid as the kernel reads it.

    `states` `[K, stride]` has the same number of copies of each node's state. `left` and `right` are the
    matrices of `look_ahead.refinements`.
    """

    geometry: np.ndarray
    states: np.ndarray
    left: np.ndarray
    right: np.ndarray


class TableStages(NamedTuple):
    """One date on its way from the `nodes`, through `half` the refinement, to `entries` and the table."""

    log_weights: np.ndarray
    nodes: np.ndarray
    half: np.ndarray
    entries: np.ndarray
    later: np.ndarray


def empty_rows(grid: Grid) -> TableStages:
    (across, bands), (nodes, along) = grid.left.shape, grid.right.shape
    shapes = (2, grid.states.shape[1]), (bands, nodes), (bands, along), (across, along)
    return TableStages(*(np.zeros(shape, np.float32) for shape in shapes), np.zeros(across * along, np.int16))  # type: ignore[call-arg]


def aligned_zeros(shape: int | tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Beginning on a cache line, so that no load or store of a vector straddles two."""
    size = math.prod(shape if isinstance(shape, tuple) else [shape]) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CACHE_LINE)


def workspace(fields: int, dimensions: int, stride: int) -> Workspace:
    gathered, scratch = aligned_zeros((fields, stride)), aligned_zeros((dimensions + 2, stride))
    weights, guided, inverse = aligned_zeros((3, stride))
    shifts, sums, keys = (
        np.zeros(dimensions, np.uint32),
        np.zeros(2 + fields),
        aligned_zeros(stride, np.uint32),
    )
    shares, edges = aligned_zeros((2, stride), np.uint64), aligned_zeros(stride, np.uint64)
    return Workspace(gathered, scratch, weights, guided, inverse, shifts, sums, keys, shares, edges)
