"""Priors whose scale follows the asset's own volatility, where that is far below a stock's.

A year without a jump says little about the size of jumps, so their prior decides it. Sizes that suit a stock
would then make up nearly all the risk of a pegged currency. A prior that is marked `VolatilityScaled` holds
as it is written while the model's volatility parameter is at least 5% a year. Below that, its draws shrink
with the volatility. This is a joint prior of the parameters, and it never looks at the data.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsej.models.fields import Params

_ORDINARY = 0.2  # the yearly volatility for which the default priors are written
_CALM = 0.05  # stocks, commodities and floating currencies stay above it, and so keep those priors

#: The least annual variance. It keeps a constant series' likelihood finite, and is below any peg's.
LEAST_VARIANCE = 1e-8
_EULER_FLOOR, _EULER_FLOOR_SHARE = 1e-6, 0.01


def variance_floor(level: Tensor) -> Tensor:
    """Where an Euler step that would go negative stops: 1e-6 a year, or 1% of a very low long-run `level`."""
    return (_EULER_FLOOR_SHARE * level).clamp(LEAST_VARIANCE, _EULER_FLOOR)


class VolatilityScaled(Distribution):
    """Marks a prior as following the volatility. On its own it is `base`, which holds at an ordinary one."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, base: Distribution) -> None:
        if not isinstance(base, Distribution) or isinstance(base, VolatilityScaled):
            raise ValueError("VolatilityScaled takes one plain distribution")
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)
        self.base = base

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint | None:
        return self.base.support

    @property
    def mean(self) -> Tensor:
        return self.base.mean

    @property
    def variance(self) -> Tensor:
        return self.base.variance

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)

    def cdf(self, value: Tensor) -> Tensor:
        return self.base.cdf(value)

    def icdf(self, value: Tensor) -> Tensor:
        return self.base.icdf(value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape)


@dataclass(frozen=True)
class Scaling:
    """How a model's parameters follow its volatility.

    Attributes:
        variance: per year, for each parameter set. It may depend on no parameter in `powers`.
        powers: by parameter, 1 if it is in the units of a return, and -1 if it is per unit of return.
        origins: by parameter, the value from which its size is measured, where that is not zero.
    """

    variance: Tensor
    powers: Mapping[str, int]
    origins: Mapping[str, Tensor | float] = field(default_factory=dict)

    @property
    def factor(self) -> Tensor:
        """One down to `_CALM`. It then falls with the variance, until it is the ratio to `_ORDINARY`."""
        variance = self.variance.nan_to_num(_ORDINARY**2).clamp(LEAST_VARIANCE, _ORDINARY**2)
        return torch.maximum(variance.sqrt() / _ORDINARY, variance / _CALM**2).clamp(max=1)

    def shrunk(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The parameters, from draws of their priors as these are written."""
        return self._times(draws, self.factor)

    def as_written(self, params: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        """The inverse of `shrunk`, and the log of its Jacobian."""
        return self._times(params, 1 / self.factor), -sum(self.powers.values()) * self.factor.log()

    def _times(self, values: Mapping[str, Tensor], factor: Tensor) -> dict[str, Tensor]:
        moved = dict(values)
        for name, power in self.powers.items():
            moved[name] = values[name] + (values[name] - self.origins.get(name, 0.0)) * (factor**power - 1)
        return moved


def marked_scaling(
    rule: Callable[[Params], Scaling | None], priors: Mapping[str, Any], params: Mapping[str, Tensor]
) -> Scaling | None:
    """A model's `rule` at these parameters, for those of them whose `priors` are `VolatilityScaled`."""
    if not (marked := [name for name, x in priors.items() if isinstance(x, VolatilityScaled)]):
        return None
    fixed = {name: params[marked[0]].new_tensor(x) for name, x in priors.items() if isinstance(x, float)}
    try:
        scaling = rule(_Inherited({**fixed, **params}))
    except _DroppedParameterError:
        return None
    return scaling and replace(scaling, powers={k: x for k, x in scaling.powers.items() if k in marked})


class _DroppedParameterError(Exception):
    """A user's subclass has done away with a parameter that its parent's rule reads."""


class _Inherited(Params):
    def __missing__(self, name: str) -> Tensor:
        raise _DroppedParameterError(name)
