"""Keep only the inputs of a piece of a series, and run it again when its gradient is asked for.

`torch.utils.checkpoint` would keep every step's graph nodes, which over decades of days are gigabytes, or
else in its reentrant form would not serve `torch.autograd.grad`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsej.filters.gradients.first_order import forbid_second_derivative
from torchsej.filters.gradients.flat import Named
from torchsej.models.model import Model


def checkpointed(model: Model, run: Callable[[Named], Named], inputs: Named) -> Named:
    """`run(inputs)`, with gradients to the inputs and the model's weights. `run` must be repeatable."""
    piece = _Piece(model, run, list(inputs))
    outputs = _Recomputed.apply(piece, *inputs.values(), *piece.learned.values())
    return dict(zip(piece.output_names, outputs, strict=True))


def in_float64(model: Model, run: Callable[[], Any]) -> Any:
    """`run()`, while the model's weights are float64 copies through which gradients reach its own."""
    weights = {f"model.{name}": x.double() for name, x in model.own_tensors().items()}
    return torch.func.functional_call(_Caller(model), weights, (run,)) if weights else run()


class _Caller(nn.Module):
    """Lets `functional_call` swap the model's weights around any function."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, run: Callable[..., Any], *inputs: Any) -> Any:
        return run(*inputs)


class _Piece:
    """`run` as a function of a flat list: the inputs, then the weights that need a gradient."""

    def __init__(
        self, model: Model, run: Callable[[Named], Named], input_names: list[tuple[str, str]]
    ) -> None:
        self.model, self.run, self.input_names = model, run, input_names
        self.learned: Mapping[str, Tensor] = {k: x for k, x in model.own_tensors().items() if x.requires_grad}
        self.output_names: list[tuple[str, str]] = []

    @torch.enable_grad()
    def __call__(self, tensors: list[Tensor]) -> tuple[Tensor, ...]:
        inputs = dict(zip(self.input_names, tensors, strict=False))
        weights = {f"model.{name}": x for name, x in zip(self.learned, tensors[len(inputs) :], strict=True)}
        outputs = torch.func.functional_call(_Caller(self.model), weights, (self.run, inputs))
        self.output_names = list(outputs)
        return tuple(outputs.values())


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, piece: _Piece, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.piece = piece
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        outputs = piece([x.detach() for x in tensors])
        if any(x.requires_grad for x in outputs):
            raise ValueError(
                f"{piece.model.name} reads a tensor that needs a gradient but is not one of its attributes, "
                "so checkpointing would lose that gradient. Make it an attribute, or pass checkpoint=0."
            )
        return outputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        tensors = [x.detach().requires_grad_(need) for x, need in zip(ctx.saved_tensors, needed, strict=True)]
        pairs = [
            (x, g.detach())
            for x, g in zip(ctx.piece(tensors), gradients, strict=True)
            if g is not None and x.requires_grad
        ]
        if not pairs:
            return (None,) * (1 + len(tensors))
        outputs, upstream = zip(*pairs, strict=True)
        wanted = [x for x in tensors if x.requires_grad]
        found = iter(torch.autograd.grad(outputs, wanted, upstream, allow_unused=True))
        own = [next(found) if need else None for need in needed]
        return None, *forbid_second_derivative(own, [*gradients, *ctx.saved_tensors])
