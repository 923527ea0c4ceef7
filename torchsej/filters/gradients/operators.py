"""A filter as one `torch.library` operator, for `torch.func.grad`, `torch.vmap` and `torch.compile`.

A filter checks its inputs' values and runs compiled code, and no transform can follow either. So under a
transform the whole call is one operator, whose inputs are the call's tensors and the model's weights. Its
backward pass is another, which runs the filter again under plain autograd.
"""

import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from torchsej.filters.gradients.first_order import forbid_second_derivative
from torchsej.filters.gradients.flat import group_of, named_result, named_state, result_from, state_from
from torchsej.filters.results import FilterResult, FilterState

#: A tensor's group, such as "params" or "means", and its name there.
Key = tuple[str, str]

_CALLS: "weakref.WeakValueDictionary[str, _Call]" = weakref.WeakValueDictionary()
_COMPILED: list["_Call"] = []  # compiled code holds only their handles, so they are kept alive here


def as_operator(
    pf: Any,
    returns: Any,
    params: Mapping[str, Any],
    seed: int | None,
    state: FilterState | None,
    levels: tuple[float, ...],
) -> FilterResult:
    """`pf(returns, params, ...)`, by way of the operators."""
    tensors = {("params", name): _tensor(x) for name, x in params.items()}
    tensors |= {("weights", f"model.{name}"): x for name, x in pf.model.own_tensors().items()}
    if isinstance(returns, Tensor | np.ndarray):
        tensors["returns", ""], returns = _tensor(returns), None
    elif isinstance(returns, list | tuple) and any(isinstance(x, Tensor) for x in returns):
        tensors |= {("series", str(k)): _tensor(x) for k, x in enumerate(returns)}
        returns = None
    if state is not None:
        tensors |= named_state(state)
    rest = None if state is None else (state.carried, state.time, state.zeros)
    drawn = torch.randint(2**31, (), device="cpu") if seed is None else torch.tensor(seed, device="cpu")
    if not torch.compiler.is_dynamo_compiling():
        call = _Call(pf, returns, tuple(tensors), rest, levels)
        outputs = _filter(call.handle, drawn, *tensors.values())
        return result_from(dict(zip(named_result(call.example), outputs, strict=True)), call.example)

    for x in tensors.values():
        torch._dynamo.mark_static(x)
    shapes = tuple(tuple(x.shape) for x in tensors.values())
    handle, names, engine, *last = _compiled_call(pf, returns, tuple(tensors), rest, levels, shapes)
    found = dict(zip(names, _filter(handle, drawn, *tensors.values()), strict=True))
    by_date, index = (found["increments", ""], found["ess", ""]), getattr(returns, "index", None)
    index = index if isinstance(returns, pd.Series | pd.DataFrame) else None
    like = FilterResult(*by_date, {}, state_from(found, *last), levels=levels, index=index, engine=engine)
    return result_from(found, like)


@dataclass(eq=False)
class _Call:
    """All of a call but its tensors. An operator finds it by its `handle`.

    Attributes:
        returns: the series, unless it is among the tensors.
        state: the `carried`, `time` and `zeros` of a state to go on from.
        example: the result of the first run, with tensors that have shapes alone.
    """

    pf: Any
    returns: Any
    inputs: tuple[Key, ...]
    state: tuple[Any, ...] | None
    levels: tuple[float, ...]
    example: Any = None

    def __post_init__(self) -> None:
        self.register("")

    def register(self, description: str) -> None:
        self.handle = f"{id(self)} {description}"
        _CALLS[self.handle] = self

    def run(self, seed: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        tensors = dict(zip(self.inputs, inputs, strict=True))
        returns = tensors.get(("returns", ""), list(group_of(tensors, "series").values()) or self.returns)
        options = {"seed": seed, "state": self.state and state_from(tensors, *self.state)}
        result = torch.func.functional_call(
            self.pf,
            group_of(tensors, "weights"),
            (returns, group_of(tensors, "params")),
            options | {"quantiles": self.levels},
        )
        outputs = named_result(result)
        if self.example is None:
            self.example = result_from({key: x.to("meta").detach() for key, x in outputs.items()}, result)
        elif [x.shape for x in outputs.values()] != [x.shape for x in named_result(self.example).values()]:
            raise ValueError(
                "Under vmap or torch.compile, the shapes of a filter's results cannot depend on the data. "
                "Drop the padding that all series have, and any gap from a deterministic model's series."
            )
        return list(outputs.values())


@torch.compiler.assume_constant_result
@temporarily_clear_interpreter_stack()
def _compiled_call(
    pf: Any, returns: Any, inputs: tuple[Key, ...], state: Any, levels: Any, shapes: Sequence[Any]
) -> tuple[Any, ...]:
    """A call's handle, the names of its results, its engine, and the `_Call.state` after it.

    The compiler needs the results' shapes, so the call is run once on made-up tensors.
    """
    call, weights = _Call(pf, returns, inputs, state, levels), pf.model.own_tensors()
    params, generator = pf.model.sample_prior(1, seed=0), torch.Generator().manual_seed(0)

    def made_up(group: str, name: str, shape: Any) -> Tensor:
        if group == "weights":
            return weights[name.removeprefix("model.")]
        if group == "params" and name in params:
            return params[name][0].expand(shape)
        return (0.01 + 0.01 * torch.rand(shape, generator=generator, device="cpu")).to(pf.device)

    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        call.run(0, [made_up(*key, shape) for key, shape in zip(inputs, shapes, strict=True)])
    outputs, last = named_result(call.example), call.example.state
    # The compiler's cache on disk goes by the handle, and an address can come again in another process.
    call.register(str([(key, *x.shape, x.dtype) for key, x in outputs.items()]))
    _COMPILED.append(call)
    zeros = () if returns is None else last.zeros  # which of a tensor's returns are zero is not known yet
    return call.handle, tuple(outputs), call.example.engine, last.carried, last.time, zeros


@cache
def _default_keys() -> tuple[Any, Any]:
    def keys() -> tuple[Any, Any]:
        return torch._C._dispatch_tls_local_include_set(), torch._C._dispatch_tls_local_exclude_set()

    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(keys).result()


@contextmanager
def _plain_dispatch() -> Iterator[None]:
    """Let torch work as on a new thread.

    Inside an operator it has autograd and vmap turned off, and under `torch.func.grad` saved-tensor hooks.
    """
    autograd: Any = torch._C._autograd
    refusal = autograd._saved_tensors_hooks_get_disabled_error_message()
    autograd._saved_tensors_hooks_enable()
    try:
        with torch._C._ForceDispatchKeyGuard(*_default_keys()):
            yield
    finally:
        if refusal is not None:
            autograd._saved_tensors_hooks_disable(refusal)


@torch.library.custom_op("torchsej::filter", mutates_args=())
def _forward(handle: str, seed: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    with _plain_dispatch(), torch.no_grad():
        outputs = _CALLS[handle].run(int(seed), [x.detach() for x in inputs])
    return [x.clone(memory_format=torch.contiguous_format) for x in outputs]


@torch.library.custom_op("torchsej::filter_backward", mutates_args=())
def _backward(handle: str, seed: Tensor, tensors: list[Tensor], needed: list[bool]) -> list[Tensor]:
    """`tensors` are the inputs and then the gradients in the outputs. Gives those in the `needed` inputs."""
    with _plain_dispatch(), torch.enable_grad():
        inputs = [x.detach().requires_grad_(need) for x, need in zip(tensors, needed, strict=False)]
        pairs = zip(_CALLS[handle].run(int(seed), inputs), tensors[len(needed) :], strict=True)
        used = [(x, g.detach()) for x, g in pairs if x.requires_grad and g.any()]
        wanted = [x for x in inputs if x.requires_grad]
        found: Sequence[Tensor] = [torch.zeros_like(x) for x in wanted]
        if used:
            outputs, upstream = zip(*used, strict=True)
            found = torch.autograd.grad(outputs, wanted, upstream, materialize_grads=True)
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


@_forward.register_fake
def _forward_shapes(handle: str, seed: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    call = _CALLS[handle]
    examples = named_result(call.example).values()
    return [torch.empty(x.shape, dtype=x.dtype, device=call.pf.device) for x in examples]


@_backward.register_fake
def _backward_shapes(handle: str, seed: Tensor, tensors: list[Tensor], needed: list[bool]) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, need in zip(tensors, needed, strict=False) if need]


def _one_by_one(operator: Callable[..., list[Tensor]]) -> Callable[..., Any]:
    """A rule for vmap, under which each member of the batch gets just what it would get alone."""

    def rule(info: Any, dims: Any, handle: str, seed: Tensor, tensors: list[Tensor], *rest: Any) -> Any:
        def member(k: int) -> list[Tensor]:
            pairs = zip([seed, *tensors], [dims[1], *dims[2]], strict=True)
            own_seed, *own = (x if dim is None else x.select(dim, k) for x, dim in pairs)
            return operator(handle, own_seed, own, *rest)

        outputs = [torch.stack(x) for x in zip(*map(member, range(info.batch_size)), strict=True)]
        return outputs, [0] * len(outputs)

    return rule


_forward.register_vmap(_one_by_one(_forward))
_backward.register_vmap(_one_by_one(_backward))


class _Filter(torch.autograd.Function):
    """Joins the two operators. `torch.func` does not take the formulas of `register_autograd`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(handle: str, seed: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(_forward(handle, seed, list(inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call = _CALLS[inputs[0]]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise NotImplementedError("A filter has no forward-mode derivative. Use grad, vjp or jacrev.")

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (seed, *inputs), needed = ctx.saved_tensors, list(ctx.needs_input_grad[2:])
        tensors = [*inputs, *upstream]
        found = iter(_backward(ctx.call.handle, seed, [x.detach() for x in tensors], needed))
        return (
            None,
            None,
            *forbid_second_derivative([next(found) if need else None for need in needed], tensors),
        )


@torch.compiler.allow_in_graph
def _filter(handle: str, seed: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    return _Filter.apply(handle, seed, *inputs)


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    plain = isinstance(value, int | float | list | tuple)
    return torch.as_tensor(value if plain else np.array(value), dtype=torch.float64)
