"""How a measure of volatility follows a model's state: a link, plus an error that persists.

With `m` the measure as a volatility per year, `log m = link + error`, and

    error = persistence * (the last error) + (what the period's return explains) + noise * (a Student t).

Where a date has no value, the error keeps its expected value, and the next t is wider by the shocks unseen.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LogNormal, Normal, StudentT, constraints

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine

#: The degrees of freedom of the errors. Such tails keep one wild value from dragging the state with it.
DEGREES = 5.0
LOG_PEAK = math.lgamma((DEGREES + 1) / 2) - math.lgamma(DEGREES / 2) - math.log(DEGREES * math.pi) / 2
_PIVOT = math.log(0.2)  # the volatility at which a log-linear link has its level
_LEAST_VOLATILITY = 1e-6


class Link(ABC):
    """One measure of the wrapped `model`, whose parameters all begin with the measure's `name`."""

    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def priors(self) -> dict[str, Distribution]: ...

    @abstractmethod
    def explained(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        """What the return `y` adds to the error, in a period whose state goes from `before` to `after`."""

    def supports(self) -> dict[str, constraints.Constraint]:
        return {f"{self.name}_persistence": constraints.half_open_interval(0.0, 1.0)}

    def prepare(self, p: Params) -> Params:
        return p

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {}

    def at(self, p: Params, state: State) -> Tensor:
        """The log of the volatility that the measure would show with no error."""
        slope = p[f"{self.name}_slope"]
        return p[f"{self.name}_level"] + _PIVOT * (1 - slope) + slope * torch.log(self.volatility(p, state))

    def volatility(self, p: Params, state: State) -> Tensor:
        return self.model.derived(p, state)["volatility"].clamp(min=_LEAST_VOLATILITY)

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The log volatility that a value of the series stands for, and the log of its derivative."""
        return torch.log(value), -torch.log(value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(log_volatility)

    def _line_priors(self) -> dict[str, Distribution]:
        return {f"{self.name}_level": StudentT(4, 0.0, 0.3), f"{self.name}_slope": LogNormal(-0.1, 0.3)}


class Implied(Link):
    """An index of implied volatility, per year and in decimals, by a log-linear link."""

    name = "implied"

    def priors(self) -> dict[str, Distribution]:
        return self._line_priors() | {
            "implied_persistence": Beta(8.0, 1.5),
            "implied_leverage": Normal(0.0, 0.03),
            "implied_noise": LogNormal(-3.5, 0.7),
        }

    def explained(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        return p.implied_leverage * y / math.sqrt(self.model.dt) / self.volatility(p, before)


class AffineImplied(Implied):
    """The index as an affine model prices it, so that the link's parameters are the risk premia.

    Args:
        years: how far the index looks ahead.
    """

    def __init__(self, model: Model, form: Affine, years: float) -> None:
        super().__init__(model)
        self.form, self.years = form, years

    def prepare(self, p: Params) -> Params:
        return p.replace(**self.loadings(p, self.years))

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {
            f"an admissible {name}, since {allowed.reason}": (allowed.low < p[name])
            & (p[name] < allowed.high)
            for name, allowed in self.form.premium_ranges(p).items()
        }

    def at(self, p: Params, state: State) -> Tensor:
        return torch.log(self.variance(p, state)) / 2

    def loadings(self, p: Params, years: float) -> dict[str, Tensor]:
        """The coefficient of each of the form's factors in the squared index for `years`."""
        dynamics = self.form.variance_dynamics(self.form.change_measure(p))
        assert dynamics is not None
        return {f"implied_loading_{k}": x for k, x in enumerate(dynamics.loadings(years))}

    def variance(self, loadings: Mapping[str, Tensor], state: State) -> Tensor:
        first, *others = (
            loadings[f"implied_loading_{k}"] * x for k, x in enumerate(self.form.factors(state))
        )
        return sum(others, first).clamp(min=_LEAST_VOLATILITY**2)

    def _line_priors(self) -> dict[str, Distribution]:
        return {name: StudentT(4, 0.0, 5.0) for name in self.form.premia}


class Realised(Link):
    """The variance that was realised within the period, in decimals and not per year.

    A range, or a sum of squared returns, is large when the period's own return is. The measure therefore
    follows a mean of the variance and the squared return, in which the return weighs `realised_share`.
    """

    name = "realised"

    def priors(self) -> dict[str, Distribution]:
        return self._line_priors() | {
            "realised_persistence": Beta(1.5, 4.0),
            "realised_share": Beta(2.0, 4.0),
            "realised_noise": LogNormal(-1.6, 0.5),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return super().supports() | {"realised_share": constraints.half_open_interval(0.0, 1.0)}

    def explained(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        squared = y * y / self.model.dt / self.volatility(p, before) ** 2
        return torch.log(1 - p.realised_share + p.realised_share * squared) / 2

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log(value / self.model.dt) / 2, -torch.log(2 * value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(2 * log_volatility) * self.model.dt
