"""The fused engine: packs tensors for the kernel and spreads the filters over threads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.cpu import codegen, twisting
from torchsej.filters.engines.cpu.arguments import (
    Grid,
    PerFilter,
    Program,
    Series,
    StateDraws,
    Twist,
    Workspace,
    aligned_zeros,
    empty_rows,
    workspace,
)
from torchsej.filters.engines.cpu.native import native
from torchsej.filters.engines.engine import BatchEngine, Settings, series_of, starting_log_weights
from torchsej.filters.engines.periods import Periods
from torchsej.filters.engines.points import dimensions, lattices, shuffled_points
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.look_ahead import NODE_DRAWS, TABLE_LEAD, TABLE_STRETCH, Axis, geometry, refinements
from torchsej.filters.results import FilterResult, FilterState, History
from torchsej.models.fields import Params, State
from torchsej.seeds import derive_seed
from torchsej.threads import torch_threads
from torchsej.tracing.cpu.spreading import spread
from torchsej.tracing.cpu.vectors import WIDTH
from torchsej.tracing.graph import Graph

_run_filters, _fill_table = native("driver", "run_filters"), native("table", "fill_table")
_NO_TWIST = Twist(np.zeros(0, np.float32), np.zeros((0,) * 4, np.uint32), np.zeros((0, 0), np.int16))
_NO_SAMPLE = StateDraws(np.zeros((0, 0, 2)), np.zeros((0, 0, 0), np.float32))


class Call(NamedTuple):
    """The arguments of `driver.run_filters` for N filters, with what makes a thread's workspace."""

    program: Program
    twist: Twist
    workspace: Callable[[], Workspace]
    points: np.ndarray
    series: Series
    time: int
    each: PerFilter
    sample: StateDraws = _NO_SAMPLE

    def arguments(self, space: Workspace) -> tuple[Any, ...]:
        return self.program, self.twist, space, self.points, self.series, self.time, self.each

    def run_rows(self, rows: np.ndarray) -> None:
        _run_filters(rows, *self.arguments(self.workspace()), self.sample)

    def run(self) -> None:
        filters, days = self.each.increments.shape
        spread(filters, self.program.particles * days, self.run_rows)


class FusedEngine(BatchEngine):
    """Runs a traced model on the CPU. Each loop is compiled when it is first needed.

    A step computes in floats of so many `bits`. What it reads and writes is float32 in either case.
    """

    def __init__(self, traced: TracedModel, bits: int = 32) -> None:
        self.traced, self.bits = traced, bits
        self.dimensions = max(1, *(dimensions(graph.draws) for graph in traced.graphs))
        self._steps = traced.by_kind
        self._draws = tuple(graph.draws if graph else () for graph in self._steps)

    @torch.no_grad()
    @torch_threads(1)
    def advance_batch(
        self,
        settings: Settings,
        p: Params,
        batch: Sequence[Periods],
        state: FilterState | None,
        seeds: Sequence[int],
        means: bool,
        run: Callable[[Call], None] = Call.run,
    ) -> FilterResult:
        """`advance` for one series and seed that the filters share, or for one of each to a filter."""
        traced, before = self.traced, starting_log_weights(settings, p, state, torch.float32)
        (filters, size), days, rows = before.shape, max(map(len, batch)), len(traced.scalars)
        stride, time = math.ceil(size / WIDTH) * WIDTH, 0 if state is None else state.time
        fields = aligned_zeros((filters, rows, stride))
        log_weights = aligned_zeros((filters, stride))
        log_weights[:, :size], log_weights[:, size:] = before.detach().numpy(), -np.inf
        if state is not None and traced.carried:
            fields[:, : traced.carried, :size] = traced.pack(state.values).detach().numpy()
        ancestors = np.zeros((filters, size + 1), np.uint32)
        increments, ess = np.full((filters, days), -np.inf), np.zeros((filters, days), np.float32)
        averages = np.full((filters, days * means, rows), np.nan, np.float32)
        history = np.zeros((filters, (days + 1) * settings.history, rows + 2, stride), np.float32)
        places = series_of(settings, filters, batch, seeds)
        hashed, keys, spans = places[:, 0].astype(np.uint64), places[:, 1].copy(), places[:, 2:].copy()
        if len(batch) > 1:
            increments[np.arange(days) >= spans[:, 1:]] = 0
        twist, points = _NO_TWIST, shuffled_points(self.dimensions, size, stride)
        if (ahead := settings.look_ahead) is not None:
            table = ahead.table.numpy()[time - ahead.start :][:days]
            sorted_points = lattices(self.dimensions, self._draws, size, stride)
            twist = Twist(geometry(ahead.axes, traced.scalars), sorted_points, table)
        program = self._program(settings, size, ahead.axes if ahead else ())
        series = self._series(Periods.concatenated(batch))
        clouds = fields, log_weights, ancestors
        each = PerFilter(
            hashed, keys, spans, self._parameters(p), *clouds, increments, ess, averages, history
        )
        sample = _NO_SAMPLE
        if wanted := settings.sample:
            draws = np.zeros((days, rows, wanted.size), np.float32)
            sample = StateDraws(np.ascontiguousarray(wanted.spans, np.float64), draws)
        run(Call(program, twist, partial(self._workspace, stride), points, series, time, each, sample))

        last = [torch.from_numpy(x[..., :size]) for x in (fields, log_weights, ancestors.view(np.int32))]
        by_date = torch.from_numpy(increments), torch.from_numpy(ess)
        result = traced.result(
            "fused", last, time + days, *by_date, torch.from_numpy(averages) if means else None
        )
        if wanted:
            result = replace(result, sample=traced.unpack(torch.from_numpy(sample.draws)))
        if not settings.history:
            return result
        kept = torch.from_numpy(history)[..., :size]
        return replace(
            result, history=History(kept[:, :, :-2], kept[:, :, -2], kept[:, 1:, -1].view(torch.int32))
        )

    def look_ahead_table(
        self, settings: Settings, p: Params, returns: Periods, axes: Sequence[Axis], nodes: State
    ) -> Tensor:
        """See `ParticleEngine.look_ahead_table`."""
        size, entries = math.prod(axis.nodes for axis in axes), math.prod(axis.entries for axis in axes)
        states = aligned_zeros((len(self.traced.scalars), size * NODE_DRAWS))
        states[: self.traced.carried] = self.traced.pack(nodes)[..., 0].T.numpy().repeat(NODE_DRAWS, 1)
        program, stride = self._program(settings, NODE_DRAWS, axes), states.shape[1]
        grid = Grid(geometry(axes, self.traced.scalars), states, *refinements(axes))
        given = self._parameters(p)[0], lattices(self.dimensions, self._draws, NODE_DRAWS, stride)
        series, table = self._series(returns), np.empty((len(returns), entries), np.int16)

        def fill(stretches: np.ndarray) -> None:
            for first in (stretches * TABLE_STRETCH).tolist():
                key, end = np.uint64(derive_seed(first, "table")), first + TABLE_STRETCH
                later = Series(*(x[first : end + TABLE_LEAD] for x in series))
                _fill_table(
                    program,
                    grid,
                    self._workspace(stride),
                    empty_rows(grid),
                    key,
                    *given,
                    later,
                    table[first:end],
                )

        spread(math.ceil(len(returns) / TABLE_STRETCH), TABLE_STRETCH * stride, fill)
        return torch.from_numpy(table)

    def _workspace(self, stride: int) -> Workspace:
        return workspace(len(self.traced.scalars), self.dimensions, stride)

    def _parameters(self, p: Params) -> np.ndarray:
        return np.ascontiguousarray(self.traced.parameters(p).detach().numpy())

    def _series(self, returns: Periods) -> Series:
        return Series(np.array(self.traced.columns(returns.values).detach().numpy()), returns.kinds.copy())

    def _program(self, settings: Settings, particles: int, axes: Sequence[Axis]) -> Program:
        def address(graph: Graph | None) -> int:
            return step_address(graph, bool(axes), self.bits)

        return Program(
            initial=address(self.traced.initial),
            lookahead=address(self.traced.lookahead),
            steps=tuple(map(address, self._steps)),
            flush=codegen.weigh_library(0).address("flush"),
            weigh=codegen.weigh_library(0).address("weigh"),
            weigh_and_average=codegen.weigh_library(len(self.traced.scalars)).address("weigh"),
            carried=self.traced.carried,
            particles=particles,
            ess_threshold=settings.resampling_level,
            stratified=int(settings.resampling == "stratified"),
            look=twisting.library(len(axes)).address("look") if axes else 0,
            keys=twisting.library(len(axes)).address("keys") if axes else 0,
        )


def step_address(graph: Graph | None, sorting: bool, bits: int) -> int:
    """The compiled loop of `graph` for a filter that sorts its particles or does not, or 0 for no graph."""
    if graph is None:
        return 0
    paired = not sorting and graph.draws.count("exponential") > 1
    return codegen.step_library(graph, paired, bits).address("step")
