"""Priors: truncation to a parameter's support, safe densities, and the text form that configs use."""

import math
from contextlib import suppress
from functools import partial
from inspect import getattr_static
from numbers import Real
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, TransformedDistribution, constraints

from torchsej.models.priors.calm import VolatilityScaled
from torchsej.models.priors.parser import TRANSFORMED, parse_prior

Prior = Distribution | float

_FAMILIES = (
    *("Beta", "Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma"),
    *("Laplace", "LogNormal", "Normal", "StudentT", "Uniform"),
)


def bounds(support: constraints.Constraint | None) -> tuple[float, float]:
    """The ends of a support, infinite where it has none."""
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


class Truncated(Distribution):
    """A scalar distribution that has `cdf` and `icdf`, restricted to `low..high` and renormalised."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, base: Distribution, low: float = -math.inf, high: float = math.inf) -> None:
        super().__init__(validate_args=False)
        base_low, base_high = bounds(base.support)
        self.base, self.low, self.high = base, max(low, base_low), min(high, base_high)
        if self.low >= self.high:
            raise ValueError(f"it has no mass between {low:g} and {high:g}")
        self._below = float(base.cdf(torch.tensor(low, dtype=torch.float64))) if low > base_low else 0.0
        above = float(base.cdf(torch.tensor(high, dtype=torch.float64))) if high < base_high else 1.0
        self._mass = above - self._below
        if self._mass < 1e-9:
            raise ValueError(f"it has no mass between {low:g} and {high:g}")
        self.icdf(torch.tensor(0.5, dtype=torch.float64))  # fail here, not at the first draw

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_density(self.base, value, self.support) - math.log(self._mass)

    def cdf(self, value: Tensor) -> Tensor:
        return (self.base.cdf(value.clamp(self.low, self.high)) - self._below) / self._mass

    def icdf(self, value: Tensor) -> Tensor:
        return self.base.icdf(self._below + self._mass * value).clamp(self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.icdf(torch.rand(tuple(sample_shape), dtype=torch.float64))


class Transformed(Distribution):
    """A scalar distribution under monotone transforms, with the support that these give it.

    torch's `TransformedDistribution` states the range of its last transform as its support, which for a
    shift is the whole line. It also loads sympy, which takes a third of a second.

    Attributes:
        affine: the shift and the scale, if the transforms amount to no more.
    """

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, base: Any, transforms: list[Transform]) -> None:
        super().__init__(validate_args=False)
        while isinstance(base, Transformed) or _is_plainly_transformed(base):
            base, transforms = base.base_dist, [*base.transforms, *transforms]
        if base.support is None or base.support.is_discrete or isinstance(base, VolatilityScaled):
            raise ValueError("only a plain, continuous distribution can be transformed")
        self.base_dist, self.affine = base, _shift_and_scale(distributions.ComposeTransform(transforms))
        self.transforms: list[Transform] = (
            [distributions.AffineTransform(*self.affine)] if self.affine else transforms
        )
        self._map = distributions.ComposeTransform(self.transforms)
        ends = self._map(torch.tensor(bounds(base.support), dtype=torch.float64)).tolist()
        self._rising = ends[0] < ends[1]
        self.low, self.high = sorted(float(f"{end:.14g}") for end in ends)  # 0.1 + 0.2 is to be 0.3
        if not (self._map.bijective and self.low < self.high):
            raise ValueError("its transform must be monotone, with a finite shift and a scale that is not 0")

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        before = self._map.inv(value)
        return log_density(self.base_dist, before) - self._map.log_abs_det_jacobian(before, value)

    def cdf(self, value: Tensor) -> Tensor:
        below = self.base_dist.cdf(self._map.inv(value))
        return below if self._rising else 1 - below

    def icdf(self, value: Tensor) -> Tensor:
        return self._map(self.base_dist.icdf(value if self._rising else 1 - value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._map(self.base_dist.sample(sample_shape).double()).clamp(self.low, self.high)

    def __repr__(self) -> str:
        return "TransformedDistribution()"  # as torch has it, and so as saved runs do


def _shift_and_scale(transform: Any) -> tuple[float, float] | None:
    """Of a transform that is affine, or the inverse or a composition of such ones."""
    if isinstance(transform, distributions.AffineTransform):
        loc, scale = (
            _shortest(x.reshape(())) if isinstance(x, Tensor) else x for x in (transform.loc, transform.scale)
        )
        return float(loc), float(scale)
    if isinstance(transform, distributions.ComposeTransform):
        shift, scale = 0.0, 1.0
        for part in map(_shift_and_scale, transform.parts):
            if part is None:
                return None
            shift, scale = part[0] + part[1] * shift, part[1] * scale
        return shift, scale
    if isinstance(transform.inv, distributions.AffineTransform) and (
        forward := _shift_and_scale(transform.inv)
    ):
        return (-forward[0] / forward[1], 1 / forward[1]) if forward[1] else None
    return None


def log_density(prior: Distribution, value: Tensor, support: constraints.Constraint | None = None) -> Tensor:
    """`prior.log_prob(value)`, but -inf and no error outside the open support."""
    if isinstance(prior, Truncated) and support is None:  # which makes this very test itself
        return prior.log_prob(value)
    low, high = bounds(prior.support if support is None else support)
    inside = (value > low) & (value < high)
    near = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low + 1), high - 1)
    return torch.where(inside, prior.log_prob(torch.where(inside, value, near)), -math.inf)


def with_true_support(name: str, prior: Distribution) -> Distribution:
    """`prior`, as a `Transformed` if it is a scalar `TransformedDistribution` that states no support."""
    if not _is_plainly_transformed(prior) or prior.batch_shape + prior.event_shape != ():
        return prior
    try:
        return Transformed(prior, [])
    except ValueError as error:
        raise ValueError(f"The prior of {name} cannot be used: {error}.") from None


def _is_plainly_transformed(prior: Distribution) -> bool:
    return getattr_static(type(prior), "support") is getattr_static(TransformedDistribution, "support")


def make_prior(name: str, given: object, support: constraints.Constraint) -> Prior:
    """Check what a user gave as the prior of `name`, and truncate it to the parameter's support."""
    prior = _parse(name, given) if isinstance(given, str) else given
    if isinstance(prior, Real) or (isinstance(prior, Tensor) and prior.numel() == 1):
        try:
            return float(prior)
        except OverflowError:
            return math.inf  # which is refused, as outside every support
    if not isinstance(prior, Distribution) or prior.batch_shape + prior.event_shape != ():
        raise ValueError(f"The prior of {name} must be a number or a scalar distribution, not {given!r}.")
    if isinstance(prior, VolatilityScaled):
        scaled = VolatilityScaled(_confined(name, prior.base, support))
        if bounds(scaled.support) != bounds(support):
            raise ValueError(f"The prior of {name} must cover all its support to be VolatilityScaled.")
        return scaled
    return _confined(name, prior, support)


def _confined(name: str, prior: Distribution, support: constraints.Constraint) -> Distribution:
    prior = with_true_support(name, prior)
    if prior.support is None or prior.support.is_discrete:
        raise ValueError(f"The prior of {name} must be continuous, or a number that fixes it.")
    (low, high), (prior_low, prior_high) = bounds(support), bounds(prior.support)
    if low <= prior_low and prior_high <= high:
        return prior
    try:
        return Truncated(prior, low, high)
    except (NotImplementedError, ValueError) as error:
        reason = str(error) or "it has no inverse distribution function to truncate it with"
        raise ValueError(
            f"The prior of {name} reaches outside its support {low:g}..{high:g}, and {reason}. "
            "Choose a prior that lies inside."
        ) from None


def _parse(name: str, text: str) -> Prior:
    with suppress(ValueError):
        return float(text)
    families: dict[str, Any] = {family: partial(_torch_family, family) for family in _FAMILIES}
    families |= {
        TRANSFORMED: Transformed,
        "TruncatedNormal": _truncated_normal,
        "VolatilityScaled": lambda base: VolatilityScaled(base),
    }
    try:
        return parse_prior(text, families)
    except ValueError as error:
        raise ValueError(f"Cannot read the prior of {name}, {text!r}: {error}") from None


def _torch_family(family: str, *numbers: Any, **named: Any) -> Distribution:
    if not all(isinstance(x, Tensor) and x.isfinite() for x in (*numbers, *named.values())):
        raise ValueError(f"the arguments of {family} must be finite numbers")
    getattr(distributions, family)(*numbers, **named, validate_args=True)  # even if the checks are turned off
    return getattr(distributions, family)(*numbers, **named)


def _truncated_normal(loc: Tensor, scale: Tensor, low: Any = -math.inf, high: Any = math.inf) -> Truncated:
    return Truncated(_torch_family("Normal", loc, scale), float(low), float(high))


def prior_text(prior: Prior) -> str | float:
    """The form that `make_prior` reads back; the `repr` of a distribution that has none."""
    if not isinstance(prior, Distribution):
        return prior
    if isinstance(prior, VolatilityScaled):
        return f"VolatilityScaled({prior_text(prior.base)})"
    if isinstance(prior, Transformed) and prior.affine:
        shift, scale = prior.affine
        shifted = f" {'-' if shift < 0 else '+'} {abs(shift)!r}" if shift else ""
        return f"{scale!r} * {prior_text(prior.base_dist)}{shifted}"
    if isinstance(prior, Truncated):
        if type(prior.base).__name__ != "Normal":
            return prior_text(prior.base)  # truncated again when read
        loc, sd = (_shortest(getattr(prior.base, key)) for key in ("loc", "scale"))
        return f"TruncatedNormal({loc}, {sd}, low={prior.low:g}, high={prior.high:g})"
    if type(prior).__name__ not in _FAMILIES:
        return repr(prior)
    arguments = ", ".join(f"{key}={_shortest(getattr(prior, key))}" for key in prior.arg_constraints)
    return f"{type(prior).__name__}({arguments})"


def is_written_as(prior: Prior, text: str | float | None) -> bool:
    """Whether `text` is the prior's text form or its `repr`."""
    return text in (prior_text(prior), repr(prior))


def _shortest(value: Tensor) -> str:
    return str(value.detach().cpu().numpy()[()])
