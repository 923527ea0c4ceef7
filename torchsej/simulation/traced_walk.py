"""All that a kernel needs to simulate paths: each step's graph, and the arrays that their leaves read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.simulation.noise import Streams
from torchsej.threads import torch_threads
from torchsej.tracing.draws import ExactNoise
from torchsej.tracing.function import Input, Shapes, Trace, Tracer
from torchsej.tracing.graph import Graph, UntraceableError
from torchsej.tracing.snapshot import Snapshot
from torchsej.tracing.tape import Slot

_MOST_TRACES = 32  # beyond which torch is sooner done than the compiler


class Move(NamedTuple):
    """One step: `function(p, state, noise, *numbers)` gives the fields of the state that it changes or adds.

    Steps with the same function share their compiled code, if it can take its `numbers` as tensors. Later
    walks of one model share the trace too, until the model or anything that the function reads has changed.
    """

    function: Callable[..., Mapping[str, Tensor]]
    numbers: tuple[float, ...] = ()


class Loop(NamedTuple):
    """What is compiled: a step, the scalars of the state that later steps read, and those to record."""

    graph: Graph
    carried: tuple[int, ...]
    recorded: tuple[int, ...]


class LoopStretch(NamedTuple):
    """So many `steps` of one loop from step number `first`, whose columns are the same throughout."""

    loop: Loop
    first: int
    steps: int


class Schedule(NamedTuple):
    """What is the same for all paths.

    Attributes:
        columns: float64 `[stretches, C]`.
        keys: see `Streams.keys`.
        slots: int64 `[steps]`, where in the record to write after each step, or -1.
        record: float64 `[slots, recorded scalars, paths]`, to be filled.
    """

    stretches: list[LoopStretch]
    columns: Tensor
    keys: Tensor
    slots: Tensor
    record: Tensor


class Chunk(NamedTuple):
    """Some paths from number `first` on, each array with a column for each. `state` is changed in place."""

    first: int
    state: Tensor
    parameters: Tensor
    counters: Tensor


class Kernel(Protocol):
    #: A chunk has a multiple of so many paths, and at most so many.
    lanes: int
    most_paths: int

    def run(self, schedule: Schedule, chunks: Sequence[Callable[[], Chunk]]) -> None: ...


@lru_cache(maxsize=8)
def _tracer_of(
    model: Model,
    layout: tuple[tuple[str, torch.Size], ...],
    weights: tuple[tuple[str, torch.Size], ...],
    numbers: int,
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Tracer, dict[Any, tuple[Trace, Snapshot]]]:
    """For parameters and weights of these shapes, with the traces that earlier walks have made by it."""
    p = Params({name: torch.empty(1, 1, *shape, device="meta") for name, shape in layout})
    return Tracer(model, p, (numbers,), device, dtype, ExactNoise), {}


class TracedWalk:
    """The `moves` of `walk` as graphs, traced in the dtype of `like`. Raises `UntraceableError`."""

    def __init__(
        self, model: Model, moves: Sequence[Move], p: Params, state: Mapping[str, Tensor], like: Tensor
    ) -> None:
        self._model, self._p, self._state = model, p, state
        #: Each move that differs from the one before, with the number of times that it is made.
        self._moves = [(move, len(list(same))) for move, same in groupby(moves)]
        self._numbers = max(1, *(len(move.numbers) for move, _ in self._moves))
        layout = tuple((name, x.shape[2:]) for name, x in p.items())
        weights = tuple((name, x.shape) for name, x in model.own_tensors().items())
        self._tracer, self._earlier = _tracer_of(
            model, layout, weights, self._numbers, like.device, like.dtype
        )
        self._shapes: Shapes = {name: tuple(x.shape[2:]) for name, x in state.items()}
        # The number of each leaf that reads a parameter, or a tensor on the tape.
        self._parameters: dict[Input, int] = {}
        self._taped: dict[Input, int] = {}
        self._known: dict[tuple[Move, int], Graph | None] = {}
        self._graphs = [self._graph_of(move) for move, _ in self._moves]

    @torch.no_grad()
    @torch_threads(1)
    def run(
        self,
        kernel: Kernel,
        covariates: Tensor,
        streams: Streams,
        at: Sequence[int],
        keep: Sequence[str] | None,
    ) -> State:
        """See `walk`."""
        rows, paths, device = len(streams.numbers), streams.paths, streams.numbers.device
        sizes = {name: math.prod(shape) for name, shape in self._shapes.items()}
        starts, kept = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False)), keep or sizes
        recorded = tuple(starts[name] + k for name in kept for k in range(sizes[name]))
        stretches, columns = self._stretches(recorded, covariates)
        slots = torch.full((at[-1],), -1, device=device)
        slots[torch.tensor(at) - 1] = torch.arange(len(at), device=device)
        padded = math.ceil(rows * paths / kernel.lanes) * kernel.lanes
        record = columns.new_empty(len(at), len(recorded), padded)
        keys = streams.keys(at[-1], max(1, *(len(graph.draws) for graph in self._graphs)))
        start = [x.reshape(*x.shape[:2], -1).expand(rows, paths, -1) for x in self._state.values()]
        parameters = [self._p[str(name)].flatten(1)[:, k].expand(rows) for name, k in self._parameters]

        def chunk(first: int) -> Chunk:
            numbers = torch.arange(first, min(first + kernel.most_paths, padded), device=device)
            row = numbers.clamp_(max=rows * paths - 1) // paths
            path = numbers - row * paths
            state, constants = (
                columns.new_zeros(k, len(row)) for k in (sum(sizes.values()), len(parameters))
            )
            for name, x in zip(self._state, start, strict=True):
                state[starts[name] : starts[name] + sizes[name]] = x[row, path].T
            for k, x in enumerate(parameters):
                constants[k] = x.index_select(0, row)
            return Chunk(first, state, constants, streams.counters(row, path))

        chunks = [partial(chunk, first) for first in range(0, padded, kernel.most_paths)]
        kernel.run(Schedule(stretches, columns, keys, slots, record), chunks)
        fields = record[..., : rows * paths].split([sizes[name] for name in kept], 1)
        return State(
            {
                name: x.mT.reshape(len(at), rows, paths, *self._shapes[name]).to(self._tracer.dtype)
                for name, x in zip(kept, fields, strict=True)
            }
        )

    def _graph_of(self, move: Move) -> Graph:
        """With the move's numbers as columns, or else, if its code needs Python's floats, as constants."""
        for attempt in (Move(move.function), move):
            if (key := (attempt, len(self._shapes))) not in self._known:
                try:
                    self._known[key] = self._traced(attempt, len(move.numbers))
                    self._known[attempt, len(self._shapes)] = self._known[key]  # with the fields that it adds
                except UntraceableError:
                    if attempt == move:
                        raise
                    self._known[key] = None
            if (graph := self._known[key]) is not None:
                return graph
        raise AssertionError("the last attempt gives a graph or raises")

    def _traced(self, move: Move, numbers: int) -> Graph:
        def step(p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
            changed = move.function(p, state, noise, *(move.numbers or y.unbind()[:numbers]))
            return state.replace(**changed), y.new_zeros(())

        if len(self._known) > _MOST_TRACES:
            raise UntraceableError(f"over {_MOST_TRACES} different steps")
        key = move, numbers, *self._shapes.items()
        found, snapshot = self._earlier.get(key, (None, None))
        if found is None or snapshot is None or not snapshot.still_holds():
            found = self._tracer.trace(step, self._shapes)
            if len(self._earlier) > _MOST_TRACES:
                _tracer_of.cache_clear()  # so that no tape grows without end
            self._earlier[key] = found, Snapshot(self._model, move.function)
        self._shapes, nodes = found.shapes, list(found.graph.nodes)
        for k, node in enumerate(nodes):
            if node.op == "input":
                source = found.inputs[int(node.value)]
                taped = isinstance(source[0], Slot)
                known = self._taped if taped else self._parameters
                number = known.setdefault(source, len(known)) + taped * (
                    self._numbers + len(self._model.covariates)
                )
                nodes[k] = node._replace(op="column" if taped else "parameter", value=number)
        return replace(found.graph, nodes=tuple(nodes))

    def _stretches(self, recorded: tuple[int, ...], covariates: Tensor) -> tuple[list[LoopStretch], Tensor]:
        """With their columns: a move's numbers, the covariates, and the values on the tape."""
        read = {int(x.value) for graph in set(self._graphs) for x in graph.nodes if x.op == "state"}
        stretches, numbers, first = list[LoopStretch](), list[Sequence[float]](), 0
        for graph, (move, count) in zip(self._graphs, self._moves, strict=True):
            loop, steps = Loop(graph, tuple(sorted(read)), recorded), 1 if self._model.covariates else count
            stretches += [LoopStretch(loop, k, steps) for k in range(first, first + count, steps)]
            numbers += [(*move.numbers, *[0.0] * (self._numbers - len(move.numbers)))] * (count // steps)
            first += count
        covariates = covariates[[x.first for x in stretches]]
        columns = [
            covariates.new_tensor(numbers, dtype=torch.float64),
            covariates,
            *self._from_tape(covariates),
        ]
        return stretches, torch.cat(columns, 1)

    def _from_tape(self, covariates: Tensor) -> Iterator[Tensor]:
        tape, weights, found = self._tracer.tape, self._model.own_tensors(), {}
        for slot, element in self._taped:
            assert isinstance(slot, Slot)
            if slot not in found and slot.dated:
                found[slot] = tape.dated([slot], weights, covariates)
            elif slot not in found:
                found[slot] = tape.undated([slot], weights, covariates.device).expand(len(covariates), -1)
            yield found[slot][:, element, None]
