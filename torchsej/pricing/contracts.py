"""Contracts as arrays, and the prices that come back."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.pricing.arguments import numbers

EXERCISES = ("european", "american")


@dataclass(frozen=True)
class Contracts:
    """Each field has an entry for each contract.

    Attributes:
        which: the place of its expiry among the `Expiries` that it is valued on.
        signs: 1 for a call, -1 for a put, and 0 for a contract that pays its underlying less the strike.
        payoffs: "european", "american" or "forward"; a payoff of `price_paths`; "variance" for a variance
            swap; or "vix" for a future or an option on the model's volatility index.
        continuous: whether its barrier is watched between the closes too.
        marks: its price in the market. This and the barrier are NaN where there is none.
    """

    which: Tensor
    strikes: Tensor
    signs: Tensor
    payoffs: np.ndarray
    barriers: Tensor
    continuous: Tensor
    marks: Tensor

    @classmethod
    def of(
        cls,
        which: Any,
        strikes: Any,
        signs: Any,
        payoffs: Any = "european",
        barriers: Any = math.nan,
        continuous: Any = False,
        marks: Any = math.nan,
    ) -> Self:
        """The arguments broadcast, and are then flattened."""
        given = (numbers("A term", x).cpu() for x in (which, strikes, signs, barriers, continuous, marks))
        which, strikes, signs, barriers, continuous, marks = map(
            torch.flatten, torch.broadcast_tensors(*given)
        )
        names = np.broadcast_to(np.asarray(payoffs, str), len(which))
        return cls(which.long(), strikes, signs, names, barriers, continuous.bool(), marks)

    def __len__(self) -> int:
        return len(self.which)

    def __getitem__(self, chosen: Tensor) -> Self:
        return type(self)(**{name: x[chosen.numpy()] for name, x in vars(self).items()})

    def are(self, *payoffs: str) -> Tensor:
        return torch.tensor(np.isin(self.payoffs, payoffs))


@dataclass(frozen=True)
class Prices:
    """float64 `[N, maturities, strikes]`. `stderr` is the Monte Carlo error, and None from a transform."""

    price: Tensor
    stderr: Tensor | None = None

    @classmethod
    def of(cls, replicates: Tensor) -> Self:
        """From an estimate and any replicates of it along the first dimension, as `controlled` gives them."""
        if len(replicates) == 1:
            return cls(replicates[0])
        return cls(replicates[0], torch.linalg.vector_norm((replicates[1:] - replicates[0]).detach(), dim=0))
