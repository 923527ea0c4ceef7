"""Trace one function of a model, from (parameters, state, observation, noise) to a state and a log weight."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import unvalidated_distributions
from torchsej.models.zero_returns import Step
from torchsej.tracing.draws import TracedNoise
from torchsej.tracing.graph import PRIMITIVES, Graph, Scalar, UntraceableError
from torchsej.tracing.recorder import Recorder
from torchsej.tracing.tape import TRACED_ROWS, Slot, Tape

#: The shape of one particle's value in each field: `()` for a scalar.
Shapes = dict[str, tuple[int, ...]]
#: A parameter's name or a tensor on the tape, and an element of it.
Input = tuple[str | Slot, int]

_CHECKED: set[Graph] = set()


@dataclass(frozen=True)
class Trace:
    """A graph whose "input" leaves have yet to be numbered as parameters or columns.

    Attributes:
        inputs: what each such leaf reads.
        sizes: the number of elements of each tensor on the tape.
    """

    graph: Graph
    shapes: Shapes
    inputs: list[Input]
    sizes: dict[Slot, int]


@dataclass(frozen=True)
class Tracer:
    """Traces functions of one model, on examples with the shapes of the parameters `p`.

    Attributes:
        y_shape: of a function's third argument. Its elements are the first columns, and then come covariates.
        tape: shared by all the traces.
    """

    model: Model
    p: Params
    y_shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype = torch.float32
    noise: type[TracedNoise] = TracedNoise
    tape: Tape = field(default_factory=Tape)

    def trace(self, function: Step, carried: Shapes, reported: Shapes | None = None) -> Trace:
        """The trace gives the `reported` fields, by default the `carried` ones and then all the others."""
        # In inference mode torch would not break composite operations, such as `&`, into those with rules.
        with unvalidated_distributions(), torch.inference_mode(False), torch.no_grad():
            try:
                found = _Example(self, (TRACED_ROWS, 4), (1, 2), 0.3).run(function, carried, reported)
                if found.graph in _CHECKED:
                    return found
                # What leaves torch, as through numpy or `tolist`, is recorded as a constant without a word.
                other = _Example(replace(self, tape=Tape()), (TRACED_ROWS, 5), (0, 0), 0.6)
                again = other.run(function, carried, reported)
            except (RuntimeError, IndexError) as error:
                raise UntraceableError(str(error).partition("\n")[0] or type(error).__name__) from error
        if _signature(again.graph) != _signature(found.graph):
            raise UntraceableError("a value computed outside torch, or from the number of particles")
        _CHECKED.add(found.graph)
        return found


def _signature(graph: Graph) -> list[int]:
    """Equal for graphs that differ only in the order of their nodes."""
    operations = {op: lambda *args, op=op: hash((op, *args)) for op in PRIMITIVES}
    hashes = graph.evaluate(operations, lambda leaf: hash(repr(leaf)))
    return [hashes[k] for k in (*graph.fields, graph.log_weight, graph.score)]


class _Example:
    """Inputs for `shape` `[N, M]` particles, near `value`, of which the one at `followed` is recorded."""

    def __init__(
        self, tracer: Tracer, shape: tuple[int, int], followed: tuple[int, int], value: float
    ) -> None:
        self.tracer, self.shape, self.followed, self.value = tracer, shape, followed, value
        self.model, self.recorder = tracer.model, Recorder(tracer.tape)
        self.builder, self.draws = self.recorder.builder, list[str]()
        self.named: list[tuple[str, int]] = []

    def run(self, function: Step, carried: Shapes, reported: Shapes | None) -> Trace:
        p, state, y = self._parameters(), State(), self._observation()
        for name, shape in carried.items():
            first = sum(x[0, 0].numel() for x in state.values())
            state[name] = self._leaves("state", first, (*self.shape, *shape))
        noise = self.tracer.noise(self._filled(self.shape), self._draw, self._unknown)
        with self.recorder:
            after, log_weight = function(p, state, y, noise)
            log_weight = torch.as_tensor(log_weight)
            if log_weight.ndim not in (0, 2):
                raise UntraceableError(f"log weights of shape {list(log_weight.shape)}")
            log_weight = log_weight + noise.log_weight
            fields = State(after).broadcast(self.shape)
        shapes = {name: tuple(x.shape[2:]) for name, x in fields.items()}
        for name, shape in carried.items():
            if shapes.get(name) != shape:
                raise UntraceableError(f"a step that drops or reshapes the state's {name}")
        shapes = carried | shapes if reported is None else reported
        scalars: list[Scalar | float] = []
        for name, shape in shapes.items():
            scalars += self._followed(fields[name]) if name in fields else [math.nan] * math.prod(shape)
        graph = self.builder.graph(scalars, self._followed(log_weight)[0], self._followed(noise.score)[0])
        return self._with_leaves_in_order(graph, shapes)

    def _with_leaves_in_order(self, graph: Graph, shapes: Shapes) -> Trace:
        """Leave out the draws and inputs that nothing reads."""
        nodes, draws, inputs = list(graph.nodes), list[str](), list[Input]()
        for k, node in enumerate(nodes):
            if node.op == "unknown":
                raise UntraceableError(self.builder.causes[int(node.value)])
            if node.op == "draw":
                nodes[k] = node._replace(value=len(draws))
                draws.append(self.draws[int(node.value)])
            elif node.op in ("named", "taped"):
                nodes[k] = node._replace(op="input", value=len(inputs))
                inputs.append((self.named if node.op == "named" else self.recorder.taped)[int(node.value)])
        sizes = {slot: element + 1 for slot, element in self.recorder.taped}
        return Trace(replace(graph, nodes=tuple(nodes), draws=tuple(draws)), shapes, inputs, sizes)

    def _parameters(self) -> Params:
        p, tape, rows = Params(), self.recorder.tape, self.shape[0]
        for name, given in self.tracer.p.items():
            p[name] = self._leaves("named", len(self.named), (rows, 1, *given.shape[2:]))
            self.named += [(name, k) for k in range(given[0].numel())]
        for name, weight in self.model.own_tensors().items():
            self.recorder.put_on_tape(weight, tape.weights.setdefault(name, tape.new_slot(dated=False)))
        tape.covariates = tape.covariates or [tape.new_slot(dated=True) for _ in self.model.covariates]
        for k, name in enumerate(self.model.covariates):
            p[name] = self._filled((rows, 1))
            column = self.builder.leaf("column", math.prod(self.tracer.y_shape) + k)
            self.recorder.put_on_tape(p[name], tape.covariates[k], column)
        return p

    def _observation(self) -> Tensor:
        y = self._filled(self.tracer.y_shape) - 0.5
        self.recorder.write(y, [self.builder.leaf("column", k) for k in range(y.numel())])
        return y

    def _filled(self, shape: tuple[int, ...]) -> Tensor:
        return torch.full(shape, self.value, dtype=self.tracer.dtype, device=self.tracer.device)

    def _leaves(self, op: str, first: int, shape: tuple[int, ...]) -> Tensor:
        """A tensor in which the followed particle has the leaves from number `first` on."""
        cells = np.full((*shape[:2], math.prod(shape[2:])), self.builder.other)
        row, particle = self.followed
        cells[row, particle % shape[1]] = [self.builder.leaf(op, first + k) for k in range(cells.shape[2])]
        self.recorder.write(x := self._filled(shape), cells)
        return x

    def _draw(self, law: str) -> Tensor:
        self.draws.append(law)
        return self._leaves("draw", len(self.draws) - 1, self.shape)

    def _unknown(self, cause: str, shape: tuple[int, ...]) -> Tensor:
        self.recorder.write(x := self._filled(shape), self.builder.unknown(cause))
        return x

    def _followed(self, x: Tensor) -> list[Scalar]:
        return list(np.ravel(self.recorder.read(x)[self.followed]))
