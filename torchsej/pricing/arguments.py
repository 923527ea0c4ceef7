"""Numbers as users pass them to the pricers, checked once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.spelling import require_known

_LONGEST_LIST = 100_000  # of strikes or maturities: some ten times the options listed on the S&P 500


def numbers(name: str, given: Any) -> Tensor:
    """A float64 tensor from a number, list, array, Series or tensor."""
    try:
        if given is None:
            raise TypeError
        return given.double() if isinstance(given, Tensor) else torch.tensor(np.array(given, np.float64))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, not {given!r}.") from None


def positive(name: str, given: Any) -> Tensor:
    value = numbers(name, given)
    if (wrong := ~((value > 0) & value.isfinite())).any():
        unit = " of years" if name == "maturity" else ""
        raise ValueError(
            f"A {name} must be a positive number{unit}, not {float(value.detach()[wrong][0]):g}."
        )
    return value


def positive_list(name: str, given: Any) -> Tensor:
    value = positive(name, given)
    if value.ndim > 1 or not value.numel():
        raise ValueError(f"Give one {name} or a flat list of them, not shape {list(value.shape)}.")
    if value.numel() > _LONGEST_LIST:
        raise ValueError(
            f"The list of {name} values has {value.numel():,}, and the limit is {_LONGEST_LIST:,}. Price a "
            "coarser grid, and interpolate."
        )
    return value.reshape(-1)


def sign_of(kind: Any) -> Tensor:
    """1 for a call and -1 for a put, from one kind or an array of them."""
    kinds = np.asarray(kind, dtype=str)
    for name in np.unique(kinds):
        require_known("kind", str(name), ("call", "put"))
    return torch.tensor(np.where(kinds == "call", 1.0, -1.0))


def one_sign(kind: str) -> float:
    require_known("kind", str(kind), ("call", "put"))
    return float(sign_of(kind))
