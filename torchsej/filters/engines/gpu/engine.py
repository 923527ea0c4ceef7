"""The Triton engine: lays tensors out for the kernel, and launches one program for each filter."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from triton import next_power_of_2

from torchsej.filters.engines.engine import BatchEngine, Settings, series_of, starting_log_weights
from torchsej.filters.engines.gpu import program, table
from torchsej.filters.engines.gpu.source import LANES, step_function
from torchsej.filters.engines.periods import Periods
from torchsej.filters.engines.points import dimensions, lattices, shuffled_points
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.look_ahead import (
    BANDS,
    NODE_DRAWS,
    TABLE_STRETCH,
    Axis,
    LookAhead,
    geometry,
    refinements,
)
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params, State
from torchsej.observations.kinds import COMPLETE
from torchsej.seeds import derive_seed
from torchsej.tracing.gpu.compilation import Launch

_LEAST_TILE, _LARGEST_TILE = 128, 512


def tile_for(particles: int) -> int:
    """How many particles a program holds in registers at once. It goes by M alone, as results must."""
    return min(max(next_power_of_2(particles), _LEAST_TILE), _LARGEST_TILE)


class TritonEngine(BatchEngine):
    """Runs a traced model on the device of the returns."""

    def __init__(self, traced: TracedModel) -> None:
        self.traced = traced
        self._dimensions = max(1, *(dimensions(graph.draws) for graph in traced.graphs))
        self._draws = tuple(graph.draws if graph else () for graph in traced.by_kind)

    def advance_batch(
        self,
        settings: Settings,
        p: Params,
        batch: Sequence[Periods],
        state: FilterState | None,
        seeds: Sequence[int],
        means: bool,
    ) -> FilterResult:
        """See `BatchEngine.advance_batch`."""
        launch = self.filter_launch(settings, p, batch, state, seeds, means)
        launch.run(batch[0].values.device)
        filled = launch.arguments
        clouds = [filled[name][..., : filled["size"]] for name in ("fields", "log_weights", "ancestors")]
        by_date = filled["increments"], filled["ess"], filled["means"] if means else None
        return self.traced.result("triton", clouds, filled["time"] + filled["longest"], *by_date)

    @torch.no_grad()
    def filter_launch(
        self,
        settings: Settings,
        p: Params,
        batch: Sequence[Periods],
        state: FilterState | None,
        seeds: Sequence[int],
        means: bool,
    ) -> Launch:
        """`program.run_filters` with its arguments, among which are the arrays that it fills."""
        traced, device = self.traced, batch[0].values.device
        before = starting_log_weights(settings, p, state, torch.float32)
        (filters, size), days, rows = before.shape, max(map(len, batch)), len(traced.scalars)
        stride, time = math.ceil(size / LANES) * LANES, 0 if state is None else state.time
        ahead = settings.look_ahead or LookAhead(())
        shared = self._shared_arguments(p, Periods.concatenated(batch), ahead.axes)

        def new(value: float, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.full((filters, *shape), value, dtype=dtype, device=device)

        fields, log_weights = new(0, rows, stride), new(-math.inf, stride)
        log_weights[:, :size] = before
        if state is not None and traced.carried:
            fields[:, : traced.carried, :size] = traced.pack(state.values)
        series = torch.from_numpy(series_of(settings, filters, batch, seeds)).to(device)
        increments = new(-math.inf, days, dtype=torch.float64)
        if len(batch) > 1:
            increments.masked_fill_(torch.arange(days, device=device) >= series[:, 3:], 0)
        points = _on(device, shuffled_points, self._dimensions, size, stride)
        ordered = _on(device, lattices, self._dimensions, self._draws, size, stride) if ahead.axes else points
        entries = ahead.table[time - ahead.start :][:days].to(device).contiguous()
        arguments = {
            "series": series,
            "points": points,
            "lattices": ordered,
            "table": entries,
            "fields": fields,
            "log_weights": log_weights,
            "ancestors": new(0, stride, dtype=torch.int32),
            "increments": increments,
            "ess": new(0, days),
            "means": new(math.nan, days, rows * means),
            "floats": new(0, 2 + traced.carried, stride),
            "words": new(0, 2 * stride + shared["WORDS"], dtype=torch.int32),
            "time": time,
            "longest": days,
            "table_days": len(entries),
            "size": size,
            "stride": stride,
            "digits": math.ceil(math.log2(max(size, BANDS)) / 2),
            "ess_threshold": settings.resampling_level,
            "stratified": int(settings.resampling == "stratified"),
            "averaged": rows * means,
            "parameters_stride": shared["parameters"].shape[1],
            "lattices_stride": ordered.stride(0),
            "table_stride": entries.shape[1],
            "INITIAL": step_function(((COMPLETE, traced.initial),), not ahead.axes),
            "LOOKAHEAD": traced.lookahead and step_function(((COMPLETE, traced.lookahead),), True),
            "CARRIED": traced.carried,
            "TILE": tile_for(size),
        }
        return Launch(program.run_filters, filters, shared | arguments)

    def look_ahead_table(
        self, settings: Settings, p: Params, returns: Periods, axes: Sequence[Axis], nodes: State
    ) -> Tensor:
        """See `ParticleEngine.look_ahead_table`."""
        launch = self.table_launch(p, returns, axes, nodes)
        launch.run(returns.values.device)
        return launch.arguments["table"]

    @torch.no_grad()
    def table_launch(self, p: Params, returns: Periods, axes: Sequence[Axis], nodes: State) -> Launch:
        """`table.fill_table` with its arguments."""
        device, shared = returns.values.device, self._shared_arguments(p, returns, axes)
        states = self.traced.pack(nodes)[..., 0].T.float().repeat_interleave(NODE_DRAWS, 1).contiguous()
        stride, entries = states.shape[1], math.prod(axis.entries for axis in axes)
        keys = [derive_seed(first, "table") for first in range(0, len(returns), TABLE_STRETCH)]
        points = _on(device, lattices, self._dimensions, self._draws, NODE_DRAWS, stride)
        (left, right), most = refinements(axes), (table.ENTRIES.value, table.NODES.value)

        def zeros(dtype: torch.dtype, *shape: int) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        def padded(matrix: np.ndarray, shape: Sequence[int]) -> Tensor:
            margins = [(0, wanted - size) for wanted, size in zip(shape, matrix.shape, strict=True)]
            return torch.from_numpy(np.pad(matrix, margins)).contiguous().to(device)

        arguments = {
            "keys": torch.tensor(keys, device=device),
            "lattices": points,
            "states": states,
            "left": padded(left, most),
            "right": padded(right, most[::-1]),
            "table": zeros(torch.int16, len(returns), entries),
            "floats": zeros(torch.float32, len(keys), 2 + shared["FIELDS"], stride),
            "words": zeros(torch.int32, len(keys), shared["WORDS"]),
            "later": zeros(torch.int16, len(keys), entries),
            "days": len(returns),
            "stride": stride,
            "nodes_along": axes[0].nodes,
            "entries_along": axes[0].entries,
            "entries": entries,
            "lattices_stride": points.stride(0),
            "TILE": _LARGEST_TILE,
        }
        return Launch(table.fill_table, len(keys), shared | arguments)

    def _shared_arguments(self, p: Params, returns: Periods, axes: Sequence[Axis]) -> dict[str, Any]:
        """Those that both kernels take."""
        traced, device = self.traced, returns.values.device
        columns = traced.columns(returns.values).contiguous()
        return {
            "parameters": traced.parameters(p).contiguous(),
            "columns": columns,
            "columns_stride": columns.shape[1],
            "kinds": torch.from_numpy(returns.kinds).to(device),
            "geometry": _on(device, geometry, tuple(axes), traced.scalars),
            "STEP": step_function(tuple(traced.steps.items()), not axes),
            "FIELDS": len(traced.scalars),
            "WORDS": next_power_of_2(self._dimensions),
            "AXES": len(axes),
        }


@lru_cache(maxsize=32)
def _on(device: torch.device, make: Callable[..., np.ndarray], *arguments: Any) -> Tensor:
    """An array that a run needs on every date is sent to the device once."""
    array = make(*arguments)
    return torch.tensor(
        array.view(np.int32) if array.dtype == np.uint32 else array, device=device
    ).contiguous()
