"""Record a model function as a graph of elementwise operations.

The function runs once under a dispatch mode, which belongs to its own thread and takes milliseconds. Equal
recordings share one `Trace`, so a model is compiled once, and again only if what it computes has changed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._python_dispatch import TorchDispatchMode

from torchsej.filters.fused.operations import OPERATIONS
from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise, unvalidated_distributions
from torchsej.seeds import global_stream

Function = Callable[[Params, State, Tensor, Noise], tuple[State, Tensor]]

_ROWS, _COLUMNS = 2, 3


class UntraceableError(ValueError):
    """The kernel cannot run this model; the message names the operation."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A graph from (parameters..., carried states..., y, draws...) to (fields..., log weight)."""

    module: fx.GraphModule
    parameters: int
    carried: int
    draws: tuple[str, ...]
    #: The names of the fields that the function returns, the carried ones first.
    fields: tuple[str, ...]


_TRACES: dict[tuple[Any, ...], Trace] = {}


class _PlaceholderNoise(Noise):
    """Hands out the graph's inputs as draws, and notes which kind each one is."""

    def __init__(self, inputs: Iterator[Tensor]) -> None:
        self.inputs, self.kinds = inputs, list[str]()

    def _draw(self, kind: str) -> Tensor:
        self.kinds.append(kind)
        return next(self.inputs)

    def uniform(self) -> Tensor:
        return self._draw("uniform")

    def normal(self) -> Tensor:
        return self._draw("normal")

    def exponential(self) -> Tensor:
        return self._draw("exponential")

    def gamma(self, shape: Tensor) -> Tensor:
        raise UntraceableError("noise.gamma")

    def poisson(self, mean: Tensor) -> Tensor:
        raise UntraceableError("noise.poisson")


class _Recorder(TorchDispatchMode):
    """Adds each operation on tensors to `graph`. A tensor that it has not seen before is a constant."""

    def __init__(self) -> None:
        super().__init__()
        self.graph, self.constants = fx.Graph(), dict[str, Tensor]()
        self._nodes: dict[int, fx.Node] = {}  # each node holds its tensor, so that no id is used twice
        self._varying: set[fx.Node] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing here is compiled by torch, and loading its compiler would take seconds

    def node_of(self, value: Any) -> Any:
        if isinstance(value, Tensor) and id(value) not in self._nodes:
            self.constants[name := f"constant_{len(self.constants)}"] = value
            self._note(value, self.graph.get_attr(name))
        return self._nodes[id(value)] if isinstance(value, Tensor) else value

    def add_inputs(self, inputs: Sequence[Tensor]) -> None:
        for number, value in enumerate(inputs):
            self._varying.add(self._note(value, self.graph.placeholder(f"input_{number}")))

    def _note(self, value: Any, node: fx.Node) -> fx.Node:
        node.meta["val"] = value
        for part in value if isinstance(value, list | tuple) else [value]:
            self._nodes[id(part)] = node
        return node

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        operands, options = fx.node.map_aggregate((args, kwargs or {}), self.node_of)
        if func is torch.ops.aten._local_scalar_dense.default:
            if operands[0] in self._varying:
                raise UntraceableError("a Python branch on a tensor's value")
            return result
        node = self._note(result, self.graph.call_function(func, operands, options))
        if self._varying.intersection(node.all_input_nodes):
            self._varying.add(node)
        return result


def _example(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float32, device="cpu")


def trace(function: Function, parameters: Sequence[str], carried: Sequence[str]) -> Trace:
    """Trace `function(p, state, y, noise)`, or raise `UntraceableError`."""
    fields: list[str] = []

    def flat(noise: Noise, *inputs: Tensor) -> list[Tensor]:
        p, state = Params(zip(parameters, inputs, strict=False)), inputs[len(parameters) : -1]
        result, log_weight = function(p, State(zip(carried, state, strict=True)), inputs[-1], noise)
        fields[:] = dict.fromkeys([*(carried if result else ()), *result])
        return [*(result[name] for name in fields), log_weight]

    def with_draws(*inputs: Tensor) -> list[Tensor]:
        return flat(_PlaceholderNoise(iter(inputs[len(shapes) :])), *inputs[: len(shapes)])

    shapes = [*[(_ROWS, 1)] * len(parameters), *[(_ROWS, _COLUMNS)] * len(carried), ()]
    counter, recorder = _PlaceholderNoise(iter(lambda: _example(_ROWS, _COLUMNS), None)), _Recorder()
    # In inference mode torch would not break its composite operations, such as `&`, into those we compile.
    with unvalidated_distributions(), torch.inference_mode(False), torch.no_grad(), global_stream(0):
        try:
            flat(counter, *starmap(_example, shapes))
            every_shape = shapes + [(_ROWS, _COLUMNS)] * len(counter.kinds)
            recorder.add_inputs(inputs := list(starmap(_example, every_shape)))
            with recorder:
                outputs = with_draws(*inputs)
            recorder.graph.output(list(map(recorder.node_of, outputs)))
            constants = repr([(x.dtype, x.tolist()) for x in recorder.constants.values()])
            key = str(recorder.graph), constants, len(parameters), tuple(counter.kinds), tuple(fields)
            if key in _TRACES:
                return _TRACES[key]
            module = fx.GraphModule(
                {name: x.clone() for name, x in recorder.constants.items()}, recorder.graph
            )
            module.graph.eliminate_dead_code()
            for node in module.graph.nodes:
                _check(module, node)
            # What leaves torch, as through numpy or `tolist`, is recorded as a constant without a word.
            others = [-x if x.ndim == 0 else x for x in starmap(_example, every_shape)]
            pairs = zip(fx.Interpreter(module).run(*others), with_draws(*others), strict=True)
            faithful = all(torch.allclose(recorded, direct, equal_nan=True) for recorded, direct in pairs)
        except (RuntimeError, IndexError) as error:
            reason = str(error).partition("\n")[0] or "a distribution with no inverse distribution function"
            raise UntraceableError(reason) from error
    if not faithful:
        raise UntraceableError("a value computed outside torch")
    return _TRACES.setdefault(key, Trace(module, len(parameters), len(carried), *key[-2:]))


def operation_name(node: fx.Node) -> str:
    """`exp` for a call of `aten.exp.default`."""
    target: Any = node.target
    return getattr(target, "overloadpacket", target).__name__


def _check(module: fx.GraphModule, node: fx.Node) -> None:
    if node.op == "call_function" and operation_name(node) not in (*OPERATIONS, "scalar_tensor"):
        raise UntraceableError(str(node.target))
    if (
        node.op == "call_function"
        and "bitwise" in operation_name(node)
        and node.meta["val"].dtype != torch.bool
    ):
        raise UntraceableError(f"{node.target} on integers")
    if node.op == "get_attr" and getattr(module, str(node.target)).numel() != 1:
        raise UntraceableError("a constant tensor of several elements")
