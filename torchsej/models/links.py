"""How a measure of volatility follows a model's state: a link, plus an error that persists.

With `m` the measure as a volatility per year, `log m = link + error`, and

    error = persistence * (the last error) + (what the period's return explains) + noise * (a Student t).

Of an implied volatility's t shock, only a share is carried on, and the rest is gone by the next period.
Where a date has no value, the error keeps its expected value, and the next t is wider by the shocks unseen.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Beta, Distribution, LogNormal, Normal, StudentT, constraints

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.priors import Transformed, Truncated
from torchsej.models.risk_neutral.form import Affine

_PIVOT = math.log(0.2)  # the volatility at which the log-linear link has its level
_LEAST_VOLATILITY = 1e-6
_MEAN_ROOT = 1.3545  # of 1 + z**2, for a standard normal z
_BELOW_ONE = constraints.half_open_interval(0.0, 1.0)


class Link(ABC):
    """One measure of the wrapped `model`. It has the parameters `<name>_persistence` and `<name>_noise`."""

    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def priors(self) -> dict[str, Distribution]:
        """Those of the link's parameters."""

    @abstractmethod
    def supports(self) -> dict[str, constraints.Constraint]:
        """As for a model."""

    @abstractmethod
    def at(self, p: Params, state: State) -> Tensor:
        """The log of the volatility that the measure would show with no error."""

    @abstractmethod
    def shock(self, p: Params, z: Tensor) -> tuple[Tensor | float, Tensor]:
        """The centre and squared scale of the error's shock, given a return of `z` standard deviations."""

    @abstractmethod
    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The log volatility that a value of the series stands for, and the log of its derivative."""

    @abstractmethod
    def to_data(self, log_volatility: Tensor) -> Tensor:
        """The inverse of `from_data`."""

    def lasting(self, p: Params) -> Tensor | float:
        """The share of the error's t shock that is carried to the next period."""
        return 1.0

    def prepare(self, p: Params) -> Params:
        return p

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {}

    def volatility(self, p: Params, state: State) -> Tensor:
        return self.model.derived(p, state)["volatility"].clamp(min=_LEAST_VOLATILITY)


class Implied(Link):
    """An index of implied volatility, per year and in decimals, whose log is linear in the model's own.

    On a day with a large return of either sign the index rises, by `implied_convexity`, and moves more
    erratically, by `implied_burst`.
    """

    name = "implied"

    def priors(self) -> dict[str, Distribution]:
        return self._own_priors() | {
            "implied_persistence": Beta(8.0, 1.5),
            "implied_noise": LogNormal(-3.6, 0.7),
            "implied_burst": LogNormal(-1.5, 1.2),
            "implied_lasting": Beta(6.0, 1.5),
            "implied_convexity": Normal(0.0, 0.015),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        shares = {"implied_persistence": _BELOW_ONE, "implied_lasting": constraints.unit_interval}
        return shares | {"implied_burst": constraints.nonnegative}

    def lasting(self, p: Params) -> Tensor:
        return p.implied_lasting

    def at(self, p: Params, state: State) -> Tensor:
        intercept = p.implied_level + _PIVOT * (1 - p.implied_slope)
        return intercept + p.implied_slope * torch.log(self.volatility(p, state))

    def shock(self, p: Params, z: Tensor) -> tuple[Tensor | float, Tensor]:
        centre = p.implied_convexity * (torch.sqrt(1 + z * z) - _MEAN_ROOT)
        return centre, p.implied_noise**2 * (1 + p.implied_burst * z * z)

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log(value), -torch.log(value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(log_volatility)

    def _own_priors(self) -> dict[str, Distribution]:
        return {"implied_level": StudentT(4, 0.1, 0.3), "implied_slope": LogNormal(-0.1, 0.3)}


class AffineImplied(Implied):
    """The index as an affine model prices it, so that the link's parameters are the risk premia.

    The pricing formula leaves no slope to learn. The error therefore follows the return, by
    `implied_leverage`, where the index responds to it more than the model's variance does.

    Args:
        years: how far the index looks ahead.
    """

    def __init__(self, model: Model, form: Affine, years: float) -> None:
        super().__init__(model)
        self.form, self.years = form, years

    def priors(self) -> dict[str, Distribution]:
        """With no level of its own, the error carries all of the formula's misfit, which lasts for months.

        Its half-life is typically 23 periods, may be far shorter, and is at most 138. Were it free to be
        longer, the premia would be all but unidentified there and sharp elsewhere, and no proposal fits a
        posterior with such a funnel.
        """
        persistence = Transformed(LogNormal(-3.7, 1.4), [AffineTransform(0.995, -1.0)])
        return super().priors() | {"implied_persistence": Truncated(persistence, low=0.0)}

    def prepare(self, p: Params) -> Params:
        return p.replace(**self.loadings(p, self.years))

    def admissible(self, p: Params) -> dict[str, Tensor]:
        ranges = self.form.premium_ranges(p).items()
        return {f"{name} in range ({x.reason})": (x.low < p[name]) & (p[name] < x.high) for name, x in ranges}

    def at(self, p: Params, state: State) -> Tensor:
        return torch.log(self.variance(p, state)) / 2

    def shock(self, p: Params, z: Tensor) -> tuple[Tensor | float, Tensor]:
        centre, spread = super().shock(p, z)
        return centre + p.implied_leverage * z, spread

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
        """Under heavy tails a premium runs far off, so that small jumps can fit the index's daily moves."""
        premia: dict[str, Distribution] = {name: Normal(0.0, 5.0) for name in self.form.premia}
        return premia | {"implied_leverage": Normal(0.0, 0.02)}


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
            "realised_persistence": Beta(1.2, 4.0),
            "realised_noise": LogNormal(-1.6, 0.5),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(("realised_share", "realised_persistence"), _BELOW_ONE)

    def at(self, p: Params, state: State) -> Tensor:
        return p.realised_level + torch.log(self.volatility(p, state))

    def shock(self, p: Params, z: Tensor) -> tuple[Tensor | float, Tensor]:
        return torch.log(1 - p.realised_share + p.realised_share * z * z) / 2, p.realised_noise**2

    def from_data(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return torch.log(value / self.model.dt) / 2, -torch.log(2 * value)

    def to_data(self, log_volatility: Tensor) -> Tensor:
        return torch.exp(2 * log_volatility) * self.model.dt
