"""The torch engine: eager tensors on any device, with gradients, and no host synchronisation in a step."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.engine import Settings, starting_log_weights
from torchsej.filters.engines.periods import Periods, one_by_one
from torchsej.filters.engines.points import spacings
from torchsej.filters.engines.torch.step import Resampled, Weights, propagate, resample, shaped
from torchsej.filters.gradients.checkpointing import checkpointed, in_float64
from torchsej.filters.gradients.first_order import first_order
from torchsej.filters.gradients.flat import Named, group_of, named, named_result, named_state, state_from
from torchsej.filters.look_ahead import NODE_DRAWS, Axis, interpolated, places_of, refinements, table_row
from torchsej.filters.results import FilterResult, FilterState, aligned, in_sequence
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import ScoredNoise, unvalidated_distributions
from torchsej.seeds import derive_seed, global_stream, make_generator
from torchsej.threads import available_threads, torch_threads

# Left to itself, the engine holds the whole graph if that is within the first figure, in bytes, and otherwise
# pieces of the second. It weighs the graph of a few periods, allowing so much for each node.
_WHOLE_GRAPH, _GRAPH_PIECE, _WEIGHED_PERIODS, _NODE_BYTES = 2**29, 2**27, 4, 1024
_SPACINGS = (spacings(16) % 1).tolist()


def needs_gradient(model: Model, p: Params, returns: Periods, state: FilterState | None) -> bool:
    """Whether autograd is on, and anything that the filter reads requires a gradient."""
    if not torch.is_grad_enabled():
        return False
    clouds = () if state is None else (state.log_weights, *state.values.values())
    return any(x.requires_grad for x in (returns.values, *p.values(), *clouds, *model.own_tensors().values()))


@dataclass(frozen=True)
class TorchEngine:
    """Runs a model's step as it is written, on the device of the returns.

    Attributes:
        lengths: for a batch, each row's periods. `returns` then has the rows as its second dimension.
    """

    model: Model
    dtype: torch.dtype
    lengths: tuple[int, ...] = ()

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
        log_weights = starting_log_weights(settings, p, state, self.dtype)
        differentiated = needs_gradient(self.model, p, returns, state)
        p = Params({name: value.to(self.dtype) for name, value in p.items()})
        table = self._table(returns)
        # One generator serves a call, so each part of a larger batch needs its own.
        if settings.keys is not None and settings.keys[0]:
            seed = derive_seed(seed, "part", int(settings.keys[0]))
        if state is None:
            state = self._initial(settings, p, table, log_weights, seed)
        else:
            state = replace(state, values=shaped(state.values, log_weights), log_weights=log_weights)
        ends = tuple(state.time + length for length in self.lengths)
        if not (held := self._held(settings, p, table, state) if differentiated else 0):
            return self._run(settings, p, table, state, seed, means, ends)

        pieces = []
        for piece in table.split(held):
            run = partial(
                self._run_named, settings, piece.kinds, state.carried, state.time, seed, means, ends
            )
            inputs = {("table", ""): piece.values, **named("p", p), **named_state(state)}
            outputs = checkpointed(self.model, run, inputs)
            state = state_from(outputs, state.carried, state.time + len(piece))
            increments, ess = outputs["increments", ""], outputs["ess", ""].detach()
            pieces.append(FilterResult(increments, ess, group_of(outputs, "means"), state))
        return in_sequence(pieces)

    @torch.no_grad()
    @unvalidated_distributions()
    def look_ahead_table(
        self, settings: Settings, p: Params, returns: Periods, axes: Sequence[Axis], nodes: State
    ) -> Tensor:
        """See `ParticleEngine.look_ahead_table`. Each node is a filter that takes one step."""
        size = math.prod(axis.nodes for axis in axes)
        equal = torch.zeros(size, NODE_DRAWS, dtype=self.dtype, device=returns.values.device)
        p = Params({name: value.to(self.dtype).expand(size, -1) for name, value in p.items()})
        before, rows = (
            Resampled(shaped(nodes, equal), equal, equal, equal),
            [equal.new_zeros(math.prod(axis.entries for axis in axes))],
        )
        left, right = (torch.from_numpy(matrix).to(equal) for matrix in refinements(axes))
        dates = list(one_by_one(self.model, p, self._table(returns), size))
        for time in reversed(range(len(dates))):
            generator = make_generator(time, "table", device=equal.device)
            noise = _CommonNoise(equal.shape, generator, self.dtype, equal.device)
            with self._module_stream(0, time, equal):
                values, log_weights = propagate(self.model, settings, before, dates[time], noise)
            later = interpolated(axes, rows[-1], places_of(axes, values))
            rows.append(table_row((log_weights + later).logsumexp(1), left, right))
        return torch.stack(rows[:0:-1])

    def _table(self, returns: Periods) -> Periods:
        """With values `[T, R, K]` and kinds `[T, R]`, for R series."""
        shape = len(returns), len(self.lengths) or 1
        return Periods(returns.values.to(self.dtype).reshape(*shape, -1), returns.kinds.reshape(shape))

    def _held(self, settings: Settings, p: Params, table: Periods, state: FilterState) -> int:
        """The periods between checkpoints, or 0 for none."""
        if settings.checkpoint is not None or len(table) <= 2 * _WEIGHED_PERIODS:
            return settings.checkpoint or 0
        saved: list[Tensor] = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.detach()), lambda x: x):
            self._run(replace(settings, ess_threshold=1), p, table[:_WEIGHED_PERIODS], state, 0, True, ())
        sizes = {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in saved}
        each = (sum(sizes.values()) + _NODE_BYTES * len(saved)) // _WEIGHED_PERIODS
        saved.clear()
        if each * len(table) <= _WHOLE_GRAPH:
            return 0
        return max(_GRAPH_PIECE // each, math.isqrt(len(table)) // 4, 1)

    def _initial(
        self, settings: Settings, p: Params, table: Periods, log_weights: Tensor, seed: int
    ) -> FilterState:
        noise = self._noise(log_weights, seed, -1)
        first = next(one_by_one(self.model, p, table[:1], len(log_weights)))
        with unvalidated_distributions(), self._module_stream(seed, -1, log_weights):
            values = shaped(self.model.initial(first.p, noise), log_weights)
        if noise.discrete and settings.resampling == "optimal-transport":
            raise ValueError(
                f"Optimal transport averages particles, but {self.model.name} has a discrete state. "
                "Use systematic or soft resampling."
            )
        itself = torch.arange(log_weights.shape[1], device=table.values.device).expand_as(log_weights)
        return FilterState(values, noise.scored(log_weights), itself, tuple(values), 0)

    def _run(
        self,
        settings: Settings,
        p: Params,
        table: Periods,
        state: FilterState,
        seed: int,
        means: bool,
        ends: tuple[int, ...],
    ) -> FilterResult:
        start, first_end = state.time, min(ends, default=math.inf)
        end = torch.tensor(ends, device=table.values.device)[:, None] if ends else None
        increments, ess, averages = [], [], []
        with unvalidated_distributions(), torch_threads(available_threads()):
            weights = Weights.of(state.log_weights)
            for period in one_by_one(self.model, p, table, len(state.log_weights)):
                if settings.truncate and state.time and state.time % settings.truncate == 0:
                    state = state.detach()
                    weights = Weights.of(state.log_weights)
                noise = self._noise(state.log_weights, seed, state.time)
                with self._module_stream(seed, state.time, state.log_weights):
                    before = resample(self.model, settings, state, weights, period, seed)
                    values, log_weights = propagate(self.model, settings, before, period, noise)
                after = FilterState(values, log_weights, before.ancestors, state.carried, state.time + 1)
                if end is not None and state.time >= first_end:
                    after = _unless(end <= state.time, state, after)
                state = after
                weights = Weights.of(state.log_weights)
                increments.append(weights.log_total - before.log_total + weights.top)
                ess.append(weights.ess)
                if means:
                    averages.append({name: weights.mean(x) for name, x in state.values.items()})
        by_name = {name: torch.stack([day[name] for day in averages], 1) for name in state.values if means}
        result = FilterResult(torch.cat(increments, 1), torch.cat(ess, 1), by_name, state)
        # Resampling stops part of the gradient, which is right for the first derivative alone.
        if settings.particles > 1 and settings.ess_threshold and settings.resampling != "optimal-transport":
            guarded = {name: first_order(x) for name, x in by_name.items()}
            result = replace(result, increments=first_order(result.increments), means=guarded)
        if end is None:
            return result
        return _padded(result, torch.arange(start, state.time, device=end.device) >= end)

    def _run_named(
        self,
        settings: Settings,
        kinds: np.ndarray,
        carried: tuple[str, ...],
        time: int,
        seed: int,
        means: bool,
        ends: tuple[int, ...],
        inputs: Named,
    ) -> Named:
        p, state = Params(group_of(inputs, "p")), state_from(inputs, carried, time)
        return named_result(
            self._run(settings, p, Periods(inputs["table", ""], kinds), state, seed, means, ends)
        )

    def _noise(self, like: Tensor, seed: int, time: int) -> ScoredNoise:
        return _StratifiedNoise(
            like, make_generator(seed, "torch", time, device=like.device), self.dtype, time
        )

    def _module_stream(self, seed: int, time: int, like: Tensor) -> AbstractContextManager[None]:
        """A network may draw from the global generator, as dropout does. The seed governs that too."""
        if not any(module.training for module in self.model.children()):
            return nullcontext()
        return global_stream(derive_seed(seed, "modules", time), like.device)


class WidenedEngine(TorchEngine):
    """Runs a float32 model in float64."""

    def advance(self, *given: Any, **options: Any) -> FilterResult:
        return in_float64(self.model, partial(super().advance, *given, **options))

    def look_ahead_table(self, *given: Any, **options: Any) -> Tensor:
        return in_float64(self.model, partial(super().look_ahead_table, *given, **options))


class _StratifiedNoise(ScoredNoise):
    """Spreads each draw evenly over a filter's particles, as the kernels do (see `points`)."""

    def __init__(self, like: Tensor, generator: torch.Generator, dtype: torch.dtype, time: int) -> None:
        super().__init__(like.shape, generator, dtype, like.device)
        # Each date starts elsewhere among the spacings, so that no two particles stay a fixed distance apart.
        self._turns = count(time)
        self._places = torch.arange(like.shape[1], dtype=dtype, device=like.device)

    def uniform(self) -> Tensor:
        shift = torch.rand(self.shape[0], 1, generator=self.generator, dtype=self.dtype, device=self.device)
        points = (self._places * _SPACINGS[next(self._turns) % len(_SPACINGS)]).frac_()
        return (points + shift).frac_().clamp_(min=torch.finfo(self.dtype).eps / 4)

    def normal(self) -> Tensor:
        return torch.erfinv(2 * self.uniform() - 1) * math.sqrt(2)


class _CommonNoise(ScoredNoise):
    """Gives every row the first one's uniforms and normals, so that their noise cancels between rows."""

    def uniform(self) -> Tensor:
        return super().uniform()[:1].expand(self.shape)

    def normal(self) -> Tensor:
        return super().normal()[:1].expand(self.shape)


def _unless(ended: Tensor, old: FilterState, new: FilterState) -> FilterState:
    """`new`, but for the rows whose series have `ended`."""
    return new.mapped(lambda x, y: torch.where(aligned(ended, x), y, x), old)


def _padded(result: FilterResult, past: Tensor) -> FilterResult:
    return replace(
        result,
        increments=result.increments.masked_fill(past, 0),
        ess=result.ess.masked_fill(past, 0),
        means={name: x.masked_fill(aligned(past, x), math.nan) for name, x in result.means.items()},
    )
