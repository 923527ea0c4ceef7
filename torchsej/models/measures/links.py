"""How a measure of volatility follows a model's state.

With `m` the measure as a volatility per year, `log m = link + error`. The link is a function of the state at
the period's close, and the error is a Student t whose sd is `<name>_noise`.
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

_PIVOT = math.log(0.2)  # the volatility at which the log-linear link has its level
_LEAST_VOLATILITY = 1e-6


class Link(ABC):
    """One measure of the wrapped `model`. It has the parameter `<name>_noise`."""

    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def priors(self) -> dict[str, Distribution]:
        """Those of the link's parameters."""

    @abstractmethod
    def at(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        """The log volatility that the measure would show with no error, after a period with return `y`."""

    @abstractmethod
    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The log volatility that a value of the series stands for, and the log of its derivative."""

    @abstractmethod
    def to_data(self, log_volatility: Tensor) -> Tensor:
        """The inverse of `from_data`."""

    def supports(self) -> dict[str, constraints.Constraint]:
        return {}

    def prepare(self, p: Params) -> Params:
        return p

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {}

    def volatility(self, p: Params, state: State) -> Tensor:
        return self.model.derived(p, state)["volatility"].clamp(min=_LEAST_VOLATILITY)


class Implied(Link):
    """An index of implied volatility, per year and in decimals, whose log is linear in the model's own."""

    name = "implied"

    def priors(self) -> dict[str, Distribution]:
        return self._own_priors() | {"implied_noise": LogNormal(-2.3, 0.7)}

    def at(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        intercept = p.implied_level + _PIVOT * (1 - p.implied_slope)
        return intercept + p.implied_slope * torch.log(self.volatility(p, after))

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log(value), -torch.log(value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(log_volatility)

    def _own_priors(self) -> dict[str, Distribution]:
        return {"implied_level": StudentT(4, 0.1, 0.3), "implied_slope": LogNormal(-0.1, 0.3)}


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
        ranges = self.form.premium_ranges(p).items()
        return {f"{name} in range ({x.reason})": (x.low < p[name]) & (p[name] < x.high) for name, x in ranges}

    def at(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        return torch.log(self.variance(p, after)) / 2

    def loadings(self, p: Params, years: float) -> dict[str, Tensor]:
        """The coefficient of each of the form's factors in the squared index for `years`."""
        dynamics = self.form.variance_dynamics(self.form.change_measure(p))
        assert dynamics is not None
        return {f"implied_loading_{k}": x for k, x in enumerate(dynamics.loadings(years))}

    def variance(self, loadings: Mapping[str, Tensor], state: State) -> Tensor:
        """The squared index."""
        terms = [loadings[f"implied_loading_{k}"] * x for k, x in enumerate(self.form.factors(state))]
        return sum(terms[1:], terms[0]).clamp(min=_LEAST_VOLATILITY**2)

    def _own_priors(self) -> dict[str, Distribution]:
        """One index barely tells two premia apart, so heavy tails would let them run off together."""
        return {name: Normal(0.0, 5.0) for name in self.form.premia}


class Realised(Link):
    """The variance that was realised within the period, in decimals and not per year.

    A range, or a sum of squared returns, is large when the period's own return is. The measure therefore
    follows a mean of the variance and the squared return, in which the return weighs `realised_share`.
    """

    name = "realised"

    def priors(self) -> dict[str, Distribution]:
        return {
            "realised_level": StudentT(4, -0.1, 0.3),
            "realised_share": Beta(1.5, 2.5),
            "realised_noise": LogNormal(-1.35, 0.5),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return {"realised_share": constraints.half_open_interval(0.0, 1.0)}

    def at(self, p: Params, before: State, after: State, y: Tensor) -> Tensor:
        z = y * self.model.dt**-0.5 / self.volatility(p, before)
        stretch = torch.sqrt(1 - p.realised_share + p.realised_share * z * z)
        return p.realised_level + torch.log(self.volatility(p, after) * stretch)

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log(value / self.model.dt) / 2, -torch.log(2 * value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(2 * log_volatility) * self.model.dt
