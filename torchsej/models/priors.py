"""Priors: truncation to a parameter's support, safe densities, and the text form that configs use."""

import ast
import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, Normal, constraints

from torchsej.spelling import require_known

Prior = Distribution | float

_FAMILIES = (
    *("Beta", "Cauchy", "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "InverseGamma"),
    *("Laplace", "LogNormal", "Normal", "StudentT", "TruncatedNormal", "Uniform"),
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


def log_density(prior: Distribution, value: Tensor, support: constraints.Constraint | None = None) -> Tensor:
    """`prior.log_prob(value)`, but -inf and no error outside the open support."""
    low, high = bounds(prior.support if support is None else support)
    inside = (value > low) & (value < high)
    near = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low + 1), high - 1)
    return torch.where(inside, prior.log_prob(torch.where(inside, value, near)), -math.inf)


def make_prior(name: str, given: object, support: constraints.Constraint) -> Prior:
    """Check what a user gave as the prior of `name`, and truncate it to the parameter's support."""
    prior = _parse(name, given) if isinstance(given, str) else given
    if isinstance(prior, Real | Tensor) and torch.as_tensor(prior).numel() == 1:
        return float(prior)
    if not isinstance(prior, Distribution) or prior.batch_shape + prior.event_shape != ():
        raise ValueError(f"The prior of {name} must be a number or a scalar distribution, not {given!r}.")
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
    """Read a number or a form such as `Normal(0.07, 0.15)`. Nothing is evaluated."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("expected a number or a form such as Normal(0, 1)")
        require_known("distribution", call.func.id, _FAMILIES)
        build: Any = (
            _truncated_normal if call.func.id == "TruncatedNormal" else getattr(distributions, call.func.id)
        )
        return build(*map(_number, call.args), **{str(k.arg): _number(k.value) for k in call.keywords})
    except (SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot read the prior of {name}, {text!r}: {error}") from None


def _number(node: ast.expr) -> Tensor:
    return torch.tensor(float(ast.unparse(node)))  # in the dtype that the same call in Python would have


def _truncated_normal(
    loc: Tensor, scale: Tensor, low: float = -math.inf, high: float = math.inf
) -> Truncated:
    return Truncated(Normal(loc, scale), float(low), float(high))


def prior_text(prior: Prior) -> str | float:
    """The form that `make_prior` reads back; the `repr` of a distribution that has none."""
    if not isinstance(prior, Distribution):
        return prior
    if isinstance(prior, Truncated):
        if type(prior.base).__name__ != "Normal":
            return prior_text(prior.base)  # truncated again when read
        loc, scale = (_shortest(getattr(prior.base, key)) for key in ("loc", "scale"))
        return f"TruncatedNormal({loc}, {scale}, low={prior.low:g}, high={prior.high:g})"
    if type(prior).__name__ not in _FAMILIES:
        return repr(prior)
    arguments = ", ".join(f"{key}={_shortest(getattr(prior, key))}" for key in prior.arg_constraints)
    return f"{type(prior).__name__}({arguments})"


def _shortest(value: Tensor) -> str:
    return str(value.detach().cpu().numpy()[()])
