"""All that a kernel needs of a model: its graphs, and the arrays that their leaves read."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.periods import Gap, blind_step
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.zero_returns import Step
from torchsej.observations.kinds import COMPLETE, MISSING, PARTIAL, STALE
from torchsej.tracing.function import Input, Shapes, Trace, Tracer
from torchsej.tracing.graph import Graph, UntraceableError
from torchsej.tracing.tape import Slot


class TracedModel:
    """A model's filter as graphs, for series with these `kinds` of dates. Raises `UntraceableError`.

    The model's constants are computed in `dtype`, which its weights must have while it is traced.

    Attributes:
        initial: gives the carried scalars, and reads the first date's columns.
        steps: by the kind of date. All report the same scalars, with NaN for one that a gap does not have.
        lookahead: the auxiliary filter's log weight, for complete dates.
        scalars: the names of the reported scalars, of which the first `carried` are the "state" leaves.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        p: Params,
        kinds: Collection[int] = (),
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.model, self._observed = model, len(observed_columns(model))
        y_shape = (1, 1, self._observed) if isinstance(model.observed, tuple) else ()
        tracer = Tracer(model, p, y_shape, next(iter(p.values())).device, dtype)
        self._dtype = dtype
        self._tape, traced = tracer.tape, tracer.trace
        # The number of each leaf.
        self._parameters: dict[Input, int] = {}
        self._columns: dict[Input, int] = {}
        self._sizes: dict[str | Slot, int] = {name: x[0].numel() for name, x in p.items()}

        initial = traced(lambda p, _, y, noise: (model.initial(p, noise), y.new_zeros(())), {})
        step = traced(settings.step_of(model), initial.shapes)
        self.carried_fields, self._shapes = tuple(initial.shapes), step.shapes
        self.carried = len(initial.graph.fields)
        examples = State(
            {name: torch.empty(0, 0, *shape, device="cpu") for name, shape in step.shapes.items()}
        )
        self.scalars = tuple(examples.components())
        self.steps, self.initial = {COMPLETE: self._numbered(step)}, self._numbered(initial)
        self.lookahead = None
        if settings.auxiliary:
            guess = traced(lambda p, x, y, _: (x, model.lookahead(p, x, y)), initial.shapes, {})
            self.lookahead = self._numbered(guess)
        for kind in sorted(set(kinds) - {COMPLETE}):
            other = _step_for(kind, model, step.shapes)
            self.steps[kind] = self._numbered(traced(other, initial.shapes, step.shapes))
        self._parameter_layout, self._column_layout = map(self._layout, (self._parameters, self._columns))
        try:
            self.columns(next(iter(p.values())).new_full((2, self._observed + len(model.covariates)), 0.3))
        except RuntimeError as error:
            raise UntraceableError("a function of the covariates that `torch.vmap` cannot run") from error

    @property
    def graphs(self) -> list[Graph]:
        return [self.initial, *self.steps.values(), *filter(None, [self.lookahead])]

    @cached_property
    def deterministic(self) -> bool:
        """Whether no draw reaches a carried scalar, or the weight of a complete period."""
        outputs = [(graph, graph.fields[: self.carried]) for graph in self.graphs]
        outputs += [(graph, (graph.log_weight,)) for graph in (self.initial, self.steps[COMPLETE])]
        return not any(graph.nodes[k].op == "draw" for graph, nodes in outputs for k in graph.needed(nodes))

    @property
    def by_kind(self) -> list[Graph | None]:
        """`steps`, each at the number of its kind."""
        return [self.steps.get(kind) for kind in (COMPLETE, MISSING, PARTIAL, STALE)]

    def parameters(self, p: Params, dtype: torch.dtype = torch.float32) -> Tensor:
        """`[N, P]`, for the "parameter" leaves: from `p` and from the model's weights."""
        (names, slots, places), first = self._parameter_layout, next(iter(p.values()))
        parts = [x if x.ndim == 2 else x.flatten(1) for x in map(p.__getitem__, names)]
        if slots:
            parts.append(self._tape.undated(slots, self._weights(), first.device)[None])
        rows = max(x.shape[0] for x in p.values())
        parts = [x if x.shape[0] == rows else x.expand(rows, -1) for x in parts or [first[:, :0]]]
        return _picked(torch.cat(parts, 1).to(dtype), places)

    def columns(self, returns: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """`[T, C]`, for the "column" leaves: `returns`, then what is computed from covariates."""
        table, (_, slots, places) = returns.to(dtype).reshape(len(returns), -1), self._column_layout
        if not slots:
            return table.contiguous()
        computed = self._tape.dated(slots, self._weights(), table[:, self._observed :].to(self._dtype))
        return torch.cat([table, _picked(computed, places).to(dtype)], 1)

    def pack(self, values: State) -> Tensor:
        """`[N, carried, M]`, from the carried fields."""
        fields = [values[name] for name in self.carried_fields]
        return torch.cat(
            [x[:, None] if x.ndim == 2 else x.flatten(2).mT for x in fields] or [torch.empty(0)], 1
        )

    def unpack(self, rows: Tensor) -> State:
        """Views `[N, X]` or `[N, X, d]` of `[N, scalars, X]`, where X runs over particles or dates."""
        fields, start = State(), 0
        for name, shape in self._shapes.items():
            size = math.prod(shape)
            fields[name] = rows[:, start : start + size].mT.unflatten(2, shape) if shape else rows[:, start]
            start += size
        return fields

    def result(
        self,
        engine: str,
        clouds: Sequence[Tensor],
        time: int,
        increments: Tensor,
        ess: Tensor,
        means: Tensor | None,
    ) -> FilterResult:
        """From the last `clouds`, which are fields `[N, scalars, M]`, log weights and ancestors, and from
        `means` `[N, T, scalars]`."""
        state = FilterState(self.unpack(clouds[0]), clouds[1], clouds[2], self.carried_fields, time)
        by_name = {} if means is None else dict(self.unpack(means.mT))
        return FilterResult(increments, ess, by_name, state, engine=engine)

    def pieces(self, whole: FilterResult, length: int) -> list[FilterResult]:
        """A run from the first date that has its `history`, as the runs of so many dates that make it up."""
        history, pieces = whole.history, []
        assert history is not None
        for first in range(0, whole.state.time, length):
            end = min(first + length, whole.state.time)
            clouds = history.scalars[:, end], history.log_weights[:, end], history.ancestors[:, end - 1]
            state = FilterState(self.unpack(clouds[0]), *clouds[1:], self.carried_fields, end)
            means = {name: x[:, first:end] for name, x in whole.means.items()}
            pieces.append(FilterResult(whole.increments[:, first:end], whole.ess[:, first:end], means, state))
        return pieces

    def _weights(self) -> dict[str, Tensor]:
        return {name: x.to(self._dtype) for name, x in self.model.own_tensors().items()}

    def _numbered(self, traced: Trace) -> Graph:
        """The graph, with the leaves that read parameters and the tape numbered as they are first used."""
        self._sizes.update(traced.sizes.items())
        nodes, given = list(traced.graph.nodes), self._observed + len(self.model.covariates)
        for k, node in enumerate(nodes):
            if node.op == "input":
                source = traced.inputs[int(node.value)]
                dated = isinstance(source[0], Slot) and source[0].dated
                known = self._columns if dated else self._parameters
                number = known.setdefault(source, len(known)) + dated * given
                nodes[k] = node._replace(op="column" if dated else "parameter", value=number)
        graph = traced.graph
        return Graph(tuple(nodes), graph.draws, graph.fields, graph.log_weight, graph.score)

    def _layout(self, wanted: Collection[Input]) -> tuple[list[str], list[Slot], list[int]]:
        """The parameters and slots that `wanted` come from, and their places among all those elements."""
        sources = dict.fromkeys(source for source, _ in wanted)
        names, slots = [x for x in sources if isinstance(x, str)], [x for x in sources if isinstance(x, Slot)]
        ordered: list[str | Slot] = [*names, *slots]
        starts = dict(zip(ordered, accumulate((self._sizes[x] for x in ordered), initial=0), strict=False))
        return names, slots, [starts[source] + element for source, element in wanted]


def _picked(table: Tensor, places: list[int]) -> Tensor:
    return table if places == list(range(table.shape[1])) else table[:, places].contiguous()


def _step_for(kind: int, model: Model, shapes: Shapes) -> Step:
    """The step of a period that is not complete."""

    def held(p: Params, state: State, y: Tensor, _: Noise) -> tuple[State, Tensor]:
        zeros = State({name: y.new_zeros(1, 1, *shape) for name, shape in shapes.items()})
        return zeros.replace(**model.when_stale(p, state)), y.new_zeros(())

    if kind == STALE:
        return held
    gap = Gap(torch.empty(0), everywhere=True, partial=kind == PARTIAL)
    return lambda p, state, y, noise: blind_step(model, p, state, y, gap, noise)
