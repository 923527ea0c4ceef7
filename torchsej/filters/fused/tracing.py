"""Record a model function as a graph of elementwise operations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from torchsej.filters.fused.operations import OPERATIONS
from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise, unvalidated_distributions

Function = Callable[[Params, State, Tensor, Noise], tuple[State, Tensor]]

_ROWS, _COLUMNS = 2, 3


class UntraceableError(ValueError):
    """The kernel cannot run this model; the message names the operation."""


@dataclass(frozen=True)
class Trace:
    """A graph from (parameters..., carried states..., y, draws...) to (fields..., log weight)."""

    module: fx.GraphModule
    parameters: int
    carried: int
    draws: tuple[str, ...]
    #: The names of the fields that the function returns, the carried ones first.
    fields: tuple[str, ...]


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
    counter = _PlaceholderNoise(iter(lambda: _example(_ROWS, _COLUMNS), None))
    with unvalidated_distributions(), torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        try:
            flat(counter, *starmap(_example, shapes))
            every_shape = shapes + [(_ROWS, _COLUMNS)] * len(counter.kinds)
            module = make_fx(with_draws)(*starmap(_example, every_shape))
            # What leaves torch, as through numpy or `tolist`, is recorded as a constant without a word.
            others = [-x if x.ndim == 0 else x for x in starmap(_example, every_shape)]
            pairs = zip(module(*others), with_draws(*others), strict=True)
            faithful = all(torch.allclose(recorded, direct, equal_nan=True) for recorded, direct in pairs)
        except (RuntimeError, IndexError) as error:
            depends_on_data = "_local_scalar_dense" in str(error) or "data-dependent" in str(error)
            reason = (
                "a Python branch on a tensor's value" if depends_on_data else str(error).partition("\n")[0]
            )
            raise UntraceableError(
                reason or "a distribution with no inverse distribution function"
            ) from error
    module.graph.eliminate_dead_code()
    for node in module.graph.nodes:
        _check(module, node)
    if not faithful:
        raise UntraceableError("a value computed outside torch")
    return Trace(module, len(parameters), len(carried), tuple(counter.kinds), tuple(fields))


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
