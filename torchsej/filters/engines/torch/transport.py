"""Resampling by entropic optimal transport (Corenflos, Thornton, Deligiannidis and Doucet, 2021)."""

import torch
from torch import Tensor

from torchsej.models.fields import State

_ITERATIONS = 50  # enough, at the default softness, to keep the weighted mean within 1% of an sd


def transport(values: State, weights: Tensor, softness: float) -> State:
    """Equally weighted particles, each an average of the old ones near it. It takes O(M**2) time and memory.

    Distances are in the cloud's standard deviations, and `softness` weighs the plan's entropy against their
    mean square. The gradient is that of Sinkhorn's iterations as they are run.
    """
    if not values:
        return values
    columns = [value.reshape(*weights.shape, -1) for value in values.values()]
    x = torch.cat(columns, 2).double().nan_to_num(0.0, 0.0, 0.0)
    source = weights.double()[..., None] + 1e-30
    source = source / source.sum(1, keepdim=True)
    # Unweighted: on a crash day the weighted sd is near zero, and in its units the iterations would stall.
    centred = x - x.mean(1, keepdim=True)
    z = centred * (centred.square().mean(1, keepdim=True) + 1e-60).rsqrt()
    squares = z.square().sum(2, keepdim=True)
    kernel = ((2 * z @ z.mT - squares - squares.mT) / softness).clamp(-100, 0).exp()

    target = torch.ones_like(source)
    for _ in range(_ITERATIONS):
        scale = source / (kernel @ target)
        target = 1 / (kernel @ scale)
    moved = (target * (kernel @ (scale * x))).split([column.shape[2] for column in columns], 2)
    return State(
        {name: new.reshape(old.shape).to(old) for (name, old), new in zip(values.items(), moved, strict=True)}
    )
