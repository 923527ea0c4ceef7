"""Refuse the second derivative of a filter, which autograd would otherwise get wrong without a word."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def forbid_second_derivative(
    gradients: Sequence[Tensor | None], sources: Sequence[Tensor | None]
) -> tuple[Tensor | None, ...]:
    """`gradients`, for a backward pass to return. Differentiating them in any of `sources` raises."""
    linked = [x for x in sources if x is not None and x.requires_grad]
    if not (linked and torch.is_grad_enabled()):
        return tuple(gradients)
    return tuple(None if x is None else _LastDerivative.apply(x, *linked) for x in gradients)


def first_order(result: Tensor) -> Tensor:
    """`result`, with a gradient that cannot be differentiated again."""
    return _FirstOrder.apply(result) if result.requires_grad else result


class _LastDerivative(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *_: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(
            "A particle filter has no second derivative: that of its gradient would estimate nothing. "
            "For standard errors use method='mle'. An exact filter has one with engine='torch', checkpoint=0."
        )


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor) -> Tensor:
        ctx.save_for_backward(result)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return forbid_second_derivative([gradient], [gradient, *ctx.saved_tensors])
