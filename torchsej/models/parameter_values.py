"""Check the value that a user gives for a parameter."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.models.priors.prior import bounds


def checked_value(name: str, given: Any, support: constraints.Constraint) -> Tensor:
    """A number, an array or a tensor as float64 `[N]`, if it is finite and inside `support`."""
    if isinstance(given, Tensor) and given.is_complex():
        raise ValueError(f"Parameter {name} must have a real dtype, not {given.dtype}.")
    try:
        if isinstance(given, Tensor):
            value = given.double()
        else:
            value = torch.tensor(given.tolist() if hasattr(given, "tolist") else given, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"Parameter {name} must be a number or a tensor, not {given!r}.") from None
    if value.ndim > 1 or value.numel() == 0:
        raise ValueError(f"Parameter {name} must be a number or have shape [N], not {list(value.shape)}.")
    value = value.reshape(-1)
    if not value.is_meta and (outside := ~(support.check(value) & value.isfinite())).any():
        low, high = bounds(support)
        raise ValueError(
            f"Parameter {name} = {float(value.detach()[outside][0]):g} is outside its support: "
            f"it must be finite and between {low:g} and {high:g}."
        )
    return value
