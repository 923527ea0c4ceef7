"""The fused engine: packs tensors for the kernel and spreads the filters over threads."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engine import Settings, starting_log_weights
from torchsej.filters.fused import codegen, driver, twisting
from torchsej.filters.fused.jit import Library
from torchsej.filters.fused.randomness import lattice, shuffled_points
from torchsej.filters.fused.table import Grid, empty_rows, fill_table
from torchsej.filters.fused.tracing import UntraceableError, trace
from torchsej.filters.fused.vectors import WIDTH
from torchsej.filters.look_ahead import NODE_DRAWS, Axis, refinements
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.seeds import derive_seed
from torchsej.threads import available_threads, torch_threads

_STEPS_WORTH_A_THREAD = 30_000
# Threads fill the table in stretches of dates, each from this many returns beyond its end.
_TABLE_STRETCH, _TABLE_LEAD = 512, 96
_NO_TWIST = driver.Twist(np.zeros(0, np.float32), np.zeros((0, 0), np.int16))


class FusedEngine:
    """A model's step, compiled. Raises `UntraceableError` if it cannot be."""

    def __init__(self, model: Model, settings: Settings, parameters: Sequence[str]) -> None:
        if model.state_dict():
            raise UntraceableError("the weights of a torch module")
        self.parameters = tuple(parameters)
        initial = trace(lambda p, _, y, noise: (model.initial(p, noise), torch.zeros_like(y)), parameters, ())
        self.carried = initial.fields
        traces = {"initial": initial, "step": trace(settings.step_of(model), parameters, self.carried)}
        if settings.auxiliary:
            traces["lookahead"] = trace(
                lambda p, x, y, _: (State(), model.lookahead(p, x, y)), parameters, self.carried
            )
        self.fields = traces["step"].fields
        self.dimensions = max(map(codegen.dimensions, traces.values()))
        self._loops = tuple(traces.items()), (("weigh", 0), ("weigh_and_average", len(self.fields)))
        self._step_draws = traces["step"].draws

    def library(self, twisted: bool) -> Library:
        """The model's loops, which are compiled when they are first needed."""
        return codegen.build(*self._loops, not twisted or self._step_draws.count("exponential") < 2)

    @torch_threads(1)
    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """See `Engine.advance`."""
        before = starting_log_weights(settings, p, state, torch.float32)
        (filters, size), days = before.shape, len(returns)
        stride, time = math.ceil(size / WIDTH) * WIDTH, 0 if state is None else state.time
        fields = np.zeros((filters, len(self.fields), stride), np.float32)
        log_weights = np.empty((filters, stride), np.float32)
        log_weights[:, :size], log_weights[:, size:] = before.detach().numpy(), -np.inf
        if state is not None:
            for k, name in enumerate(self.carried):
                fields[:, k, :size] = state.values[name].detach().numpy()
        ancestors = np.zeros((filters, size + 1), np.uint32)
        increments, ess = np.full((filters, days), -np.inf), np.zeros((filters, days), np.float32)
        averages = np.full((filters, days * means, len(self.fields)), np.nan, np.float32)
        twist = _NO_TWIST
        points = shuffled_points(self.dimensions, size, stride)
        if (ahead := settings.look_ahead) is not None:
            points = np.stack([points[0], lattice(self.dimensions, self._step_draws, size, stride)])
            table = ahead.table.numpy()[time - ahead.start :][:days]
            twist = driver.Twist(twisting.geometry(ahead.axes, self.carried), table)
        program = self._program(settings, size, ahead.axes if ahead else ())
        keys = np.arange(filters) if settings.keys is None else settings.keys
        each = (keys, self._constants(p), fields, log_weights, ancestors, increments, ess, averages)
        key = np.uint64(derive_seed(seed, "fused"))
        observed = np.array(returns.detach().numpy(), np.float32)
        _spread(
            filters,
            size * days,
            lambda rows: driver.run_filters(
                rows, program, twist, self._workspace(stride), key, points, observed, time, each
            ),
        )

        values = State({name: torch.from_numpy(fields[:, k, :size]) for k, name in enumerate(self.fields)})
        parents = torch.from_numpy(ancestors.view(np.int32)[:, :size])
        after = FilterState(
            values, torch.from_numpy(log_weights[:, :size]), parents, self.carried, time + days
        )
        by_name = {name: torch.from_numpy(averages[..., k]) for k, name in enumerate(self.fields) if means}
        return FilterResult(torch.from_numpy(increments), torch.from_numpy(ess), by_name, after)

    def look_ahead_table(
        self, settings: Settings, p: Params, returns: Tensor, axes: Sequence[Axis], nodes: State
    ) -> Tensor:
        """See `ParticleEngine.look_ahead_table`."""
        size, entries = math.prod(axis.nodes for axis in axes), math.prod(axis.entries for axis in axes)
        states = np.zeros((len(self.fields), size * NODE_DRAWS), np.float32)
        for k, name in enumerate(self.carried):
            states[k] = nodes[name].numpy().repeat(NODE_DRAWS)
        program, stride = self._program(settings, NODE_DRAWS, axes), states.shape[1]
        grid = Grid(twisting.geometry(axes, self.carried), states, *refinements(axes))
        given = self._constants(p)[0], lattice(self.dimensions, self._step_draws, NODE_DRAWS, stride)
        observed, table = (
            np.array(returns.detach().numpy(), np.float32),
            np.empty((len(returns), entries), np.int16),
        )

        def fill(stretches: np.ndarray) -> None:
            for first in (stretches * _TABLE_STRETCH).tolist():
                key, end = np.uint64(derive_seed(first, "table")), first + _TABLE_STRETCH
                room, later = (self._workspace(stride), empty_rows(grid)), observed[first : end + _TABLE_LEAD]
                fill_table(program, grid, *room, key, *given, later, table[first:end])

        _spread(math.ceil(len(returns) / _TABLE_STRETCH), _TABLE_STRETCH * stride, fill)
        return torch.from_numpy(table)

    def _workspace(self, stride: int) -> driver.Workspace:
        return driver.workspace(len(self.fields), max(self.dimensions, 1), stride)

    def _constants(self, p: Params) -> np.ndarray:
        return torch.cat([p[name] for name in self.parameters], 1).detach().float().numpy()

    def _program(self, settings: Settings, particles: int, axes: Sequence[Axis]) -> driver.Program:
        address = self.library(bool(axes)).address
        return driver.Program(
            initial=address("initial"),
            lookahead=address("lookahead") if settings.auxiliary else 0,
            step=address("step"),
            flush=address("flush"),
            weigh=address("weigh"),
            weigh_and_average=address("weigh_and_average"),
            carried=len(self.carried),
            particles=particles,
            ess_threshold=settings.resampling_level,
            stratified=settings.resampling == "stratified",
            look=twisting.library(len(axes)).address("look") if axes else 0,
            keys=twisting.library(len(axes)).address("keys") if axes else 0,
        )


def _spread(filters: int, steps_each: int, run: Callable[[np.ndarray], None]) -> None:
    """Run all filters on torch's number of threads.

    Plain threads, since numba's `parallel` would load a second OpenMP runtime. The pieces are short, so
    that threads finish together and Ctrl-C is heard.
    """
    steps = filters * steps_each
    threads = max(1, min(available_threads(), filters, steps // _STEPS_WORTH_A_THREAD))
    turns = max(1, steps // (1000 * _STEPS_WORTH_A_THREAD * threads))
    pieces = np.array_split(np.arange(filters), min(filters, turns * threads))
    if threads == 1:
        for piece in pieces:
            run(piece)
        return
    list(_pool(threads, os.getpid()).map(run, pieces))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, "torchsej")
