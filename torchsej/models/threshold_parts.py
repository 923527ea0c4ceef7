"""What a model offers to be estimated by peaks over a threshold (Hainaut and Moraux, 2018, 3.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model


@dataclass(frozen=True)
class JumpParts:
    """Double-exponential jumps with `p`, `rho_plus` and `rho_minus`, whose intensity has `alpha` and `eta`.

    Attributes:
        levels: the names of the levels that the intensity reverts to, one for each regime.
        chance: the probability of a jump in a period that opens in a state.
        next_intensity: the intensity after a period. It must be linear in the intensity before.
        diffusion: a model without the jumps, which offers its own parts and has an exact filter.
        shared: the name here of each parameter of `diffusion` that means the same in both models.
    """

    levels: list[str]
    chance: Callable[[State], Tensor]
    next_intensity: Callable[[Params, State], Tensor]
    diffusion: Model
    shared: dict[str, str]


@dataclass(frozen=True)
class ThresholdParts:
    """The names of each regime's drift and volatility, calmest first, and of the rates between regimes."""

    drifts: list[str]
    volatilities: list[str]
    switching_rates: list[str]
    jumps: JumpParts | None = None


@runtime_checkable
class OffersThresholdParts(Protocol):
    """Any model with this method can be learned by the method `pot`."""

    def threshold_parts(self) -> ThresholdParts: ...
