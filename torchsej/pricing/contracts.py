"""The market and the contracts as users pass them, checked once, and the prices that come back."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import MOST_YEARS
from torchsej.spelling import require_known

_LONGEST_LIST = 100_000  # of strikes or maturities: some ten times the options listed on the S&P 500


@dataclass(frozen=True)
class Prices:
    """float64 `[N, maturities, strikes]`. `stderr` is the Monte Carlo error, and None from a transform."""

    price: Tensor
    stderr: Tensor | None = None


@dataclass(frozen=True)
class Greeks:
    """Each `[N, maturities, strikes]`. `sensitivities` is by state, physical parameter and premium.

    `stderr` holds the Monte Carlo error of each, and is None from a transform.
    """

    price: Tensor
    delta: Tensor
    gamma: Tensor
    sensitivities: dict[str, Tensor]
    stderr: "Greeks | None" = None


@dataclass(frozen=True)
class Market:
    """Today's `spot`, and by maturity `[T]` the `forward` and the `discount` factor."""

    spot: Tensor
    maturities: Tensor
    forward: Tensor
    discount: Tensor

    @classmethod
    def of(
        cls, spot: Any, maturities: Any, rate: Any, dividend: Any, device: torch.device | str = "cpu"
    ) -> Self:
        """A rate or a dividend yield is one number, or one for each maturity."""
        device = "cpu" if str(device) == "meta" else device
        years, level = positive_list("maturity", maturities).to(device), positive("spot", spot).to(device)
        if level.numel() != 1:
            raise ValueError(f"spot must be one number, not {level.numel()}.")
        if (longest := float(years.detach().max())) > MOST_YEARS:
            raise ValueError(
                f"A maturity of {longest:g} years is beyond the limit of {MOST_YEARS}. If it is in days, "
                "divide it by 365."
            )
        r, q = numbers("rate", rate).to(device), numbers("dividend", dividend).to(device)
        for name, value in (("rate", r), ("dividend", q)):
            if value.shape not in ((), (1,), years.shape) or not value.isfinite().all():
                raise ValueError(f"{name} must be a finite number, or one for each maturity.")
            if (value.abs() > 1).any():
                raise ValueError(f"{name} is a yearly decimal, and this one is over 100%. Write 4% as 0.04.")
        level = level.reshape(())
        return cls(level, years, level * torch.exp((r - q) * years), torch.exp(-r * years))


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
