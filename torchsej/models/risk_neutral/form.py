"""The contract between a model's risk-neutral form and every pricer.

A form describes `x = log(S / F)`, the log of the price over its forward, so that `E[exp(x)] = 1`. As in
`Model`, parameters arrive as `[N, 1]` and states as `[N, M]`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, cast

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.variance_swap import VarianceDynamics


class PhysicalModel(Protocol):
    """What a form and the pricers read of the `Model` that it belongs to."""

    name: str
    periods_per_year: float

    @property
    def priors(self) -> Mapping[str, object]: ...

    def prepare(self, p: Params) -> Params: ...

    def transition(self, p: Params, state: State, noise: Noise) -> State: ...

    def observation(self, p: Params, state: State) -> Distribution: ...

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State: ...


@dataclass(frozen=True)
class Step:
    """A stretch of `years`, over which the log forward grows by `carry`.

    For a discrete form it lies within one period, from the share `start` of it to the share `end`.

    While a step is being compiled its numbers are tensors, so branch on `opens` and `closes`. A form that
    needs plain floats, as for `math.sqrt`, is compiled anew for each different step.
    """

    years: float
    carry: float
    start: float
    end: float

    @property
    def opens(self) -> bool:
        """Whether a period begins with this step."""
        return not isinstance(self.start, Tensor) and self.start == 0

    @property
    def closes(self) -> bool:
        return not isinstance(self.end, Tensor) and self.end == 1


@dataclass(frozen=True)
class Range:
    """The open interval that a risk premium must lie in, and why. At `singular` ends a moment explodes."""

    low: Tensor
    high: Tensor
    reason: str
    singular: bool = False


class RiskNeutral:
    """What `Model.risk_neutral` returns.

    A form may define `characteristic_function(p, state, u, years)`, which is E[exp(i u x)] as `[N, U]`, for
    complex `u` `[U]` with -1 < Im u <= 0 and one maturity. It is then priced by the transform methods.
    """

    #: The names of the risk premia. They arrive among the parameters, and are zero unless given.
    premia: ClassVar[tuple[str, ...]] = ()

    #: "continuous" needs short steps, "exact" takes any, and "discrete" follows the model's own periods.
    time: ClassVar[Literal["continuous", "exact", "discrete"]] = "continuous"

    def __init__(self, model: PhysicalModel) -> None:
        self.model = model

    def states(self) -> dict[str, Constraint]:
        """The fields of the state that prices depend on, each with the values it may take."""
        return {}

    def unused(self) -> list[str]:
        """Parameters that no price depends on, and that may be left out."""
        return []

    def may_vanish(self) -> list[str]:
        """Parameters that must be positive for a likelihood, but may be zero for a price."""
        return []

    def premium_ranges(self, p: Params) -> dict[str, Range]:
        """The admissible values of each premium that has limits."""
        return {}

    def change_measure(self, p: Params) -> Params:
        """The parameters under Q, from the physical ones and the premia. The methods below get these."""
        return p

    def shift_volatility(self, p: Params, state: State, shift: Tensor | float) -> tuple[Params, State] | None:
        """With today's yearly volatility higher by `shift`, and no lower than zero. It defines `state_vega`.

        By default it is held by a state `variance` or `log_variance`, or with no state by the parameter
        `sigma`. None means that the form has no such volatility.
        """
        unit, names = self.model.periods_per_year**-0.5 if self.time == "discrete" else 1.0, self.states()
        if "variance" in names:
            return p, state.replace(variance=shifted(state.variance.sqrt(), unit * shift) ** 2)
        if "log_variance" in names:
            sd = shifted(torch.exp(state.log_variance / 2), unit * shift)
            return p, state.replace(log_variance=2 * torch.log(sd))
        return (
            (p.replace(sigma=shifted(p.sigma, unit * shift)), state) if "sigma" in p and not names else None
        )

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        """The state after a step, and the change in x."""
        raise NotImplementedError(f"{type(self).__name__} must define advance.")

    def diffusion_variance(self, p: Params, state: State) -> Tensor:
        """The yearly variance of x without its jumps, for a barrier that is watched between the steps."""
        unit = self.model.periods_per_year if self.time == "discrete" else 1.0
        if "variance" in self.states():
            return unit * state.variance
        if "log_variance" in self.states():
            return unit * torch.exp(state.log_variance)
        if "sigma" in p and not self.states():
            return unit * p.sigma**2
        raise ValueError(
            f"To watch a barrier continuously, {type(self).__name__} must define diffusion_variance."
        )

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        """`[N, T, U]`: E[exp(z x)] at increasing `years` `[T]`, for complex `z` `[U]` with 0 <= Re z < 1.

        A numerical solution may be off by about `tolerance * (1 + |z|)`.
        """
        function = cast(Any, self).characteristic_function
        return torch.stack([function(p, state, -1j * z, t) for t in years], 1)

    def factors(self, state: State) -> list[Tensor | float]:
        """The functions of the state in which the mean variance is linear."""
        return [1.0, *(state[name] for name in self.states())]

    def variance_dynamics(self, p: Params) -> VarianceDynamics | None:
        """How the `factors` move on average. It gives the VIX in closed form, as a function of the state."""
        return None


class Affine(RiskNeutral):
    """A form that defines its own exact `transform`."""


def shifted(volatility: Tensor, shift: Tensor | float) -> Tensor:
    """The sum, kept positive."""
    return (volatility + shift).clamp(min=1e-8)
