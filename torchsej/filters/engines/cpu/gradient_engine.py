"""The fused engine with a backward pass.

The forward pass keeps the clouds at the start of each piece of the series. The backward pass takes the
pieces from last to first: it runs one again, recording every date's cloud, and then walks back through them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.cpu.arguments import PerFilter
from torchsej.filters.engines.cpu.backward import Adjoints, Upstream, walk_back
from torchsej.filters.engines.cpu.engine import Call, FusedEngine, step_address
from torchsej.filters.engines.cpu.projection import projection_room
from torchsej.filters.engines.engine import Settings, starting_log_weights
from torchsej.filters.engines.periods import Periods
from torchsej.filters.gradients.first_order import forbid_second_derivative
from torchsej.filters.gradients.projection import basis_for
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params
from torchsej.threads import torch_threads
from torchsej.tracing.adjoint import Layout, adjoint
from torchsej.tracing.cpu.spreading import spread
from torchsej.tracing.graph import Graph

_RECORDED_FLOATS = 2**19  # at a time on each thread, so that the clouds stay in cache
_BACKWARD_COST = 4  # in forward passes
_BY_DATE = "increments", "ess", "means"


class GradientEngine(FusedEngine):
    """Gives the fused engine's own results, joined to autograd's graph."""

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
        """See `FusedEngine.advance_batch`."""
        traced, pieces = self.traced, _Pieces(self, settings, run)
        plain = super().advance_batch(settings, p, batch, state, seeds, means, pieces.forward)
        fields, log_weights, increments, averages = _Filtered.apply(
            pieces,
            traced.parameters(p),
            traced.columns(Periods.concatenated(batch).values),
            traced.pack(state.values) if state is not None and traced.carried else None,
            None if state is None else starting_log_weights(settings, p, state, torch.float32),
        )
        clouds = fields, log_weights, plain.state.ancestors
        return traced.result(
            plain.engine, clouds, plain.state.time, increments, plain.ess, averages if means else None
        )


class _Filtered(torch.autograd.Function):
    """From the parameters, columns, first states and log weights to what the kernel has made of them."""

    @staticmethod
    def forward(ctx: Any, pieces: "_Pieces", *inputs: Tensor | None) -> tuple[Tensor, ...]:
        ctx.pieces, size = pieces, pieces.call.program.particles
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        each = pieces.call.each
        outputs = each.fields[..., :size], each.log_weights[:, :size], each.increments, each.means
        return tuple(map(torch.from_numpy, outputs))

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        with torch.no_grad(), torch_threads(1):
            found = ctx.pieces.backward(*(x if x is None else x.detach().numpy() for x in upstream), needed)
        gradients = [torch.from_numpy(x) if need else None for x, need in zip(found, needed, strict=True)]
        return None, *forbid_second_derivative(gradients, [*upstream, *ctx.saved_tensors])


class _Pieces:
    """One call of the kernel, cut into pieces of `length` dates."""

    def __init__(self, engine: FusedEngine, settings: Settings, run: Callable[[Call], None]) -> None:
        self.traced, self.bits, self.settings, self.run = engine.traced, engine.bits, settings, run
        #: For each piece, the carried scalars and the log weights before it.
        self.starts: list[tuple[np.ndarray, np.ndarray]] = []

    def forward(self, call: Call) -> None:
        self.call, each = call, call.each
        fields, lengths, days = each.fields, each.spans[:, 1], each.increments.shape[1]
        self.cloud_size = (fields.shape[1] + 2) * fields.shape[2]
        chosen = max(_RECORDED_FLOATS // self.cloud_size, 2 * math.isqrt(days))
        given = self.settings.checkpoint
        self.length = min(chosen if given is None else given or days, days)
        for first in range(0, days, self.length):
            self.starts.append((fields[:, : self.traced.carried].copy(), each.log_weights.copy()))
            by_date = {name: getattr(each, name)[:, first : first + self.length] for name in _BY_DATE}
            own = {name: np.ascontiguousarray(x) for name, x in by_date.items()}
            self.run(self._piece(first, slice(None), lengths, **own))
            for name, whole in by_date.items():
                whole[:] = own[name]
        #: Each filter's dates before its series ends or its likelihood is zero.
        self.days = np.minimum(lengths, np.logical_and.accumulate(np.isfinite(each.increments), 1).sum(1))

    def backward(
        self,
        fields: np.ndarray | None,
        log_weights: np.ndarray | None,
        increments: np.ndarray | None,
        means: np.ndarray | None,
        needed: Sequence[bool],
    ) -> tuple[np.ndarray, ...]:
        """From the gradients in the outputs of `_Filtered` to those in its inputs."""
        call, carried, size = self.call, self.traced.carried, self.call.program.particles
        (filters, scalars, stride), days = call.each.fields.shape, call.each.increments.shape[1]
        clouds = np.zeros((filters, scalars + 1, stride), np.float32)
        for place, given in ((np.s_[:, :-1, :size], fields), (np.s_[:, -1, :size], log_weights)):
            clouds[place] = 0 if given is None else given
        clouds[self.days < call.each.spans[:, 1]] = 0
        means = np.zeros((filters, 0, scalars), np.float32) if means is None else means
        reported = clouds[:, carried:-1].any() or means[..., carried:].any()
        by_parameter, totals = np.zeros(call.each.parameters.shape), self._totals(increments)
        wanted = call.each.parameters.shape[1] * needed[0], call.series.columns.shape[1] * needed[1]
        adjoints = self._adjoints(Layout(carried, *wanted, (scalars - carried) * bool(reported)))
        group, by_column = max(_RECORDED_FLOATS // (self.cloud_size * self.length), 1), {}

        def run(some: np.ndarray) -> None:
            own = by_column[some[0]] = np.zeros((len(call.series.columns), wanted[1]))
            space, room = call.workspace(), projection_room(adjoints.basis, size)
            shape = min(group, len(some)), self.length + 1, scalars + 2, stride
            history = torch.empty(shape, dtype=torch.float32, device="cpu").numpy()  # at a cache line
            for start in range(some[0], some[-1] + 1, group):
                rows = slice(start, min(start + group, some[-1] + 1))
                for first in reversed(range(0, days, self.length)):
                    piece, end = self._replayed(first, rows, history), first + self.length
                    own_totals = totals[rows, first : end + 1].copy()
                    own_totals[:, 0] *= first == 0  # otherwise that cloud is the last of the piece before
                    upstream = Upstream(own_totals, means[rows, first:end].copy(), clouds[rows])
                    walk_back(*piece.arguments(space), adjoints, upstream, room, by_parameter[rows], own)

        spread(filters, _BACKWARD_COST * size * days, run)
        columns = sum(by_column[row] for row in sorted(by_column))
        return by_parameter, np.asarray(columns), clouds[:, :carried, :size], clouds[:, -1, :size]

    def _totals(self, increments: np.ndarray | None) -> np.ndarray:
        """`Upstream.totals`. An increment is the log of its cloud's total weight over the previous one's."""
        filters, days = self.call.each.increments.shape
        totals, cut = np.zeros((filters, days + 1)), self.settings.truncate
        if increments is not None:
            totals[:, 1:] = own = np.where(np.arange(days) < self.days[:, None], increments, 0)
            times = self.call.time + np.arange(days)
            totals[:, :-1] -= own * ((times % cut > 0) | (times == 0)) if cut else own
        return totals

    def _adjoints(self, layout: Layout) -> Adjoints:
        def address(graph: Graph | None) -> int:
            return step_address(graph and adjoint(graph, layout), bool(self.call.program.keys), self.bits)

        steps = tuple(map(address, self.traced.by_kind))
        basis = basis_for(layout.carried if self.settings.projects else 0, self.call.program.particles)
        return Adjoints(address(self.traced.initial), steps, layout, basis, self.settings.truncate or 0)

    def _replayed(self, first: int, rows: slice, history: np.ndarray) -> Call:
        """Run the piece that begins at date `first` again, with its clouds recorded in `history`."""
        states, log_weights = (x[rows] for x in self.starts[first // self.length])
        count, (scalars, stride) = len(states), self.call.each.fields.shape[1:]
        fields = np.zeros((count, scalars, stride), np.float32)
        fields[:, : self.traced.carried] = states
        piece = self._piece(
            first,
            rows,
            self.days,
            fields=fields,
            log_weights=log_weights.copy(),
            ancestors=np.zeros_like(self.call.each.ancestors[rows]),
            increments=np.empty((count, self.length)),
            ess=np.empty((count, self.length), np.float32),
            means=np.empty((count, 0, scalars), np.float32),
            history=history[:count],
        )
        piece.run_rows(np.arange(count))
        return piece

    def _piece(self, first: int, rows: slice, days: np.ndarray, **written: np.ndarray) -> Call:
        """The call for some filters from date `first`, if their series have so many `days` in all."""
        call, each = self.call, PerFilter(*(x[rows] for x in self.call.each))
        spans = np.stack([each.spans[:, 0] + first, (days[rows] - first).clip(0, self.length)], 1)
        return call._replace(
            twist=call.twist._replace(table=call.twist.table[first : first + self.length]),
            time=call.time + first,
            each=each._replace(spans=spans, **written),
        )
