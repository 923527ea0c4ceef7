"""The kernel of exact filters. Each has one particle, so the vector lanes run over parameter sets.

It works in float64, so that the likelihood is smooth enough for finite differences. No lane reads another,
and a row's result does not depend on the rows beside it.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from llvmlite import ir

from torchsej.filters.engines.engine import ADMISSIBLE, Settings
from torchsej.filters.engines.periods import Periods
from torchsej.filters.engines.traced_model import TracedModel
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params
from torchsej.observations.kinds import MISSING
from torchsej.tracing.cpu.jit import INDEX, compile_module, loop, new_module
from torchsej.tracing.cpu.spreading import spread
from torchsej.tracing.cpu.vectors import DOUBLE, Emitter, Vector
from torchsej.tracing.functions import OPERATIONS
from torchsej.tracing.graph import Graph, Node

_LANES = 8
# In a gap, a field that is only reported may be a random draw. It is given at the median of each draw.
_MEDIANS = {"uniform": 0.5, "normal": 0.0, "exponential": math.log(2)}


class _FilterLanes(Emitter):
    width, bits = _LANES, 64


@dataclass(frozen=True)
class LaneEngine:
    """Runs a traced model that is `deterministic`. Its states and means are float64."""

    traced: TracedModel

    @torch.no_grad()
    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Periods,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """See `Engine.advance`."""
        traced, days = self.traced, len(returns)
        parameters = _in_blocks(traced.parameters(p, torch.float64).detach().numpy())
        columns = np.ascontiguousarray(traced.columns(returns.values, torch.float64).detach().numpy())
        alive = p[ADMISSIBLE].numpy()[:, 0]
        start = np.zeros((len(alive), 1 + len(traced.scalars)))
        steps = [] if state is not None else [(traced.initial, 0, 1, False)]
        if state is not None:
            alive = alive & (state.log_weights.detach().numpy()[:, 0] > -np.inf)
            if traced.carried:
                start[:, 1 : 1 + traced.carried] = traced.pack(state.values).detach().numpy()[..., 0]
        start[~alive, 0] = -np.inf
        current = _in_blocks(start)
        recorded = start.shape[1] if means else 0 if settings.summed else 1
        record = np.empty((len(current), days, recorded, _LANES))
        changes = (returns.kinds[1:] != returns.kinds[:-1]).nonzero()[0] + 1
        for first, end in pairwise([0, *changes.tolist(), days]):
            graph = traced.steps[kind := returns.kinds[first]]
            steps.append((_without_weight(graph) if kind == MISSING else graph, first, end, True))
        scans = [(_compiled(graph), first, end - first, recorded * kept) for graph, first, end, kept in steps]
        sizes = current.shape[1], parameters.shape[1], columns.shape[1], days * recorded

        def run(blocks: np.ndarray) -> None:
            *own, kept = (x[blocks[0]].ctypes.data for x in (current, parameters, record))
            observed = columns.ctypes.data
            for scan, first, dates, rows in scans:
                dated = observed + first * columns.strides[0], kept + first * record.strides[1]
                scan(*own, *dated, len(blocks) * _LANES, dates * _LANES, rows, *sizes)

        spread(len(current), _LANES * days, run)
        last = _by_row(current, len(alive))
        increments = _by_row(record[:, :, 0], len(alive)) if recorded else last[:, :1]
        averages = _by_row(record[:, :, 1:], len(alive)) if means else None
        if averages is not None:
            averages[increments == -np.inf] = np.nan
        log_weights = np.where(last[:, :1] > -np.inf, 0.0, -np.inf)
        clouds = last[:, 1:, None], log_weights, np.zeros(log_weights.shape, np.int32)
        return traced.result(
            "fused",
            [torch.from_numpy(x) for x in clouds],
            days + (0 if state is None else state.time),
            torch.from_numpy(increments),
            torch.from_numpy((increments > -np.inf).astype(np.float32)),
            None if averages is None else torch.from_numpy(averages),
        )


def _in_blocks(rows: np.ndarray) -> np.ndarray:
    """`[blocks, K, lanes]` from `[N, K]`. The last row fills the spare lanes."""
    blocks = math.ceil(len(rows) / _LANES)
    return rows.take(np.arange(blocks * _LANES).reshape(blocks, _LANES), 0, mode="clip").swapaxes(1, 2).copy()


def _by_row(blocks: np.ndarray, rows: int) -> np.ndarray:
    """`[N, ...]` from `[blocks, ..., lanes]`."""
    ordered = blocks.transpose(0, -1, *range(1, blocks.ndim - 1)).copy()
    return ordered.reshape(len(blocks) * _LANES, *blocks.shape[1:-1])[:rows]


@cache
def _without_weight(graph: Graph) -> Graph:
    """A period with no observation weighs nothing, even if its draws are only made exact by a weight."""
    return replace(graph, nodes=(*graph.nodes, Node("constant")), log_weight=len(graph.nodes))


@cache
def _compiled(graph: Graph) -> Callable[..., None]:
    module = new_module()
    signature = ir.FunctionType(ir.VoidType(), [*[DOUBLE.as_pointer()] * 4, *[INDEX] * 7])
    _emit_scan(ir.Function(module, signature, "scan"), graph)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 7)
    return prototype(compile_module(str(module)).address("scan"))


def _emit_scan(function: ir.Function, graph: Graph) -> None:
    """Take each block of filters through some dates of one kind. `filters` and `dates` count lanes.

    `current` `[blocks, scalars, lanes]` has the log-likelihood so far and then the fields. `record`
    `[blocks, T, recorded, lanes]` gets nothing, each date's increment, or that and then the fields.
    """
    current, parameters, columns, record, filters, dates, recorded, *sizes = function.args
    scalars, parameter_count, column_count, records_a_block = sizes
    for array in function.args[:4]:
        array.add_attribute("noalias")  # so that LLVM computes once what depends on the parameters alone
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = _FilterLanes(builder)

    def moved(base: ir.Value, index: ir.Value, size: ir.Value) -> ir.Value:
        return builder.gep(base, [builder.mul(index, size)])

    def block(first: ir.Value, _: Sequence[Vector]) -> list[Vector]:
        own, constants = moved(current, first, scalars), moved(parameters, first, parameter_count)
        used = {int(node.value) for node in graph.nodes if node.op == "parameter"}
        loaded = {k: emitter.load(constants, INDEX(k * _LANES)) for k in sorted(used)}

        def date(index: ir.Value, _: Sequence[Vector]) -> list[Vector]:
            today = moved(columns, builder.udiv(index, INDEX(_LANES)), column_count)

            def leaf(node: Node) -> Vector:
                if node.op == "constant":
                    return emitter.constant(node.value)
                k = int(node.value)
                if node.op == "draw":
                    return emitter.constant(_MEDIANS[graph.draws[k]])
                if node.op == "column":
                    return emitter.splat(builder.load(builder.gep(today, [INDEX(k)])))
                return loaded[k] if node.op == "parameter" else emitter.load(own, INDEX((1 + k) * _LANES))

            values, total = graph.evaluate(OPERATIONS, leaf), emitter.load(own, INDEX(0))
            increment, fields = values[graph.log_weight], [values[k] for k in graph.fields]
            increment = ((increment < math.inf) & (total > -math.inf)).select(increment, -math.inf)
            for row, value in enumerate([total + increment, *fields]):
                emitter.store(value, own, INDEX(row * _LANES))
            kept = moved(moved(record, first, records_a_block), index, recorded)
            for place, rows in enumerate([[increment], fields]):
                with builder.if_then(builder.icmp_signed(">", recorded, INDEX(place))):
                    for row, value in enumerate(rows, place):
                        emitter.store(value, kept, INDEX(row * _LANES))
            return []

        return loop(emitter, dates, [], date)

    loop(emitter, filters, [], block)
    builder.ret_void()
