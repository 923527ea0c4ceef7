"""The market and the contracts as users pass them, checked once, and the prices that come back."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Option
from torchsej.spelling import require_known

_LONGEST_LIST = 100_000  # of strikes or maturities: some ten times the options listed on the S&P 500

EXERCISES = ("european", "american")
#: Cash dividends, in order: the years until each ex-dividend date, and the amount.
Cash = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Prices:
    """float64 `[N, maturities, strikes]`. `stderr` is the Monte Carlo error, and None from a transform."""

    price: Tensor
    stderr: Tensor | None = None


@dataclass(frozen=True)
class Greeks:
    """Each `[N, maturities, strikes]`. `sensitivities` is by state, physical parameter and premium.

    `vega` is the derivative in today's yearly volatility, and None if the model has none to move. `theta` is
    per year that passes, and `rho` is the derivative in the rate. `stderr` holds the Monte Carlo error of
    each, and is None from a transform.
    """

    price: Tensor
    delta: Tensor
    gamma: Tensor
    vega: Tensor | None
    theta: Tensor
    rho: Tensor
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
        cls,
        spot: Any,
        maturities: Any,
        rate: Any,
        dividend: Any,
        device: torch.device | str = "cpu",
        cash: Cash = (),
    ) -> Self:
        """A rate or a dividend yield is one number, or one for each maturity.

        The `cash` dividends up to a maturity are escrowed: their present value is taken out of the spot.
        """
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
                raise InputError(Option(name), " must be a finite number, or one for each maturity.")
            if (value.abs() > 1).any():
                raise ValueError(f"{name} is a yearly decimal, and this one is over 100%. Write 4% as 0.04.")
        level = level.reshape(())
        risky = level - sum(amount * torch.exp(-r * when) * (when <= years) for when, amount in cash)
        if (risky <= 0).any():
            raise ValueError("The cash dividends are worth more than the spot. Give each for one share.")
        return cls(level, years, risky * torch.exp((r - q) * years), torch.exp(-r * years))


def checked_cash(given: Any) -> Cash:
    """From a mapping of the years until each ex-dividend date to its amount."""
    if given is None:
        return ()
    if not hasattr(given, "items"):
        raise ValueError(f"cash_dividends must map each ex-dividend date to an amount, not be {given!r}.")
    pairs = numbers("cash_dividends", list(given.items())).reshape(-1, 2)
    if not (pairs.isfinite().all() and (pairs[:, 0] > 0).all() and (pairs[:, 1] >= 0).all()):
        raise ValueError("A cash dividend must lie in the future, and its amount cannot be negative.")
    return tuple(sorted((when, amount) for when, amount in pairs.tolist() if amount))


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
