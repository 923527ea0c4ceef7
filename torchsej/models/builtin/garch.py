"""GARCH(1, 1) with normal errors (Lopes and Polson, 2.3), and GJR-GARCH with skewed t errors.

The second is the model of Glosten, Jagannathan and Runkle (1993). Parameters are per period.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import count

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Beta,
    Distribution,
    LogNormal,
    Normal,
    StudentT,
    constraints,
)

from torchsej.models.builtin.stochastic_volatility import LOG_VARIANCE_FLOOR
from torchsej.models.fields import Params, State
from torchsej.models.laws import skewed_t
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.prior import Transformed
from torchsej.models.risk_neutral.discrete import GarchForm
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.heavy_tailed import SkewedGarchForm
from torchsej.seeds import derive_seed, global_stream, resolve_seed

_MASS_DRAWS = 2**16
#: `_stationary_mass` of the priors met so far. Each series of a book has a model of its own.
_MASSES: dict[tuple[object, ...], float] = {}


class Garch(Model):
    """GARCH(1, 1) with normal errors. Its likelihood is exact, and its parameters are per period.

        y        = mu + sqrt(variance) Z
        variance = omega + alpha (y - mu)^2 + beta variance

    A date's `variance` is that of the coming return; `arch` dates the same value one period later. The first
    is `omega / (1 - alpha - beta)`. The prior is the product of the parameters' own, restricted to
    `alpha + beta < 1` and renormalised. Priors with under 1% of their mass there are refused.
    """

    deterministic = plain_returns = True
    _condition = "alpha + beta < 1"

    def default_priors(self) -> dict[str, Distribution]:
        return {
            "mu": StudentT(4, 0.05 * self.dt, 0.3 * self.dt),
            "omega": LogNormal(math.log(0.002 * self.dt), 2.5),
            "alpha": Beta(1.2, 6.0),
            "beta": Beta(4.0, 1.0),
        }

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {f"{self._condition}, for the variance to be stationary": self._stationary(p)}

    def prepare(self, p: Params) -> Params:
        return p.replace(level=p.omega / (1 - self._response(p) - p.beta))

    def initial(self, p: Params, noise: Noise) -> State:
        return State(variance=p.level)

    def observation(self, p: Params, state: State) -> Distribution:
        return Normal(p.mu, _sd(state))

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        return State(variance=p.omega + p.alpha * (y - p.mu) ** 2 + p.beta * state.variance)

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        return self.observation(p, state).log_prob(y)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {"volatility": torch.sqrt(state.variance / self.dt)}

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self._long_run_volatilities(p, State(variance=p.level))

    def risk_neutral(self) -> RiskNeutral:
        return GarchForm(self)

    def sample_prior(self, size: int, seed: int | None = None) -> dict[str, Tensor]:
        seed, batch = resolve_seed(seed), math.ceil((1.2 * size + 30) / self._stationary_mass)
        for attempt in count():
            draws = super().sample_prior(batch, derive_seed(seed, attempt))
            if (kept := self._stationary(draws)).sum() >= size:
                break
        return {name: value[kept][:size] for name, value in draws.items()}

    def log_prior(self, params: Mapping[str, Tensor]) -> Tensor:
        density = super().log_prior(params) - math.log(self._stationary_mass)
        fixed = {name: density.new_tensor(x) for name, x in self.priors.items() if isinstance(x, float)}
        return torch.where(self._stationary({**fixed, **params}), density, -math.inf)

    def _response(self, p: Mapping[str, Tensor]) -> Tensor:
        """The mean weight of a squared error in the next variance. Infinite if a weight is negative."""
        return p["alpha"]

    def _stationary(self, p: Mapping[str, Tensor]) -> Tensor:
        return self._response(p) + p["beta"] < 1

    @cached_property
    def _stationary_mass(self) -> float:
        """From all pairs of fixed draws, since a prior need have no distribution function. Good to 0.002."""
        # A few seeded draws tell any two priors apart, which their text would not.
        key = type(self), *(x.numpy().tobytes() for x in self._persistence_draws(64).values())
        if (mass := _MASSES.get(key)) is None:
            draws = self._persistence_draws(_MASS_DRAWS)
            below = np.sort(draws["beta"].numpy()).searchsorted(np.sort(1 - self._response(draws).numpy()))
            mass = _MASSES[key] = float(below.mean()) / _MASS_DRAWS
        if mass < 0.01:
            raise ValueError(
                f"The priors give {self._condition}, which {self.name} needs, a probability "
                f"of only {mass:.2g}. Move those of alpha and beta towards smaller values."
            )
        return mass

    def _persistence_draws(self, size: int) -> dict[str, Tensor]:
        with global_stream(0):
            return {
                name: (x.sample((size,)) if isinstance(x, Distribution) else torch.full((size,), x))
                .cpu()
                .double()
                for name, x in self.priors.items()
                if name in ("alpha", "gamma", "beta")
            }


class Gjr(Garch):
    """GJR-GARCH with the skewed t errors E of Hansen (1994), which have mean 0 and variance 1.

        y        = mu + sqrt(variance) E
        variance = omega + (alpha + gamma [y < mu]) (y - mu)^2 + beta variance

    It is `arch`'s `GARCH(1, 1, o=1)` with `SkewStudent` errors, whose `eta` and `lambda` are `nu` and `skew`.
    The first variance is `omega / (1 - alpha - gamma / 2 - beta)`. The prior is restricted to where that is
    positive and `alpha + gamma` is not negative. The long-run volatility also allows for the skew.
    """

    _condition = "alpha + gamma >= 0 and alpha + gamma / 2 + beta < 1"

    def default_priors(self) -> dict[str, Distribution]:
        garch = super().default_priors()
        return {
            "mu": garch["mu"],
            "omega": garch["omega"],
            "alpha": Beta(1.0, 10.0),
            "gamma": Normal(0.05, 0.1),
            "beta": garch["beta"],
            "nu": skewed_t.degrees_of_freedom_prior(),
            "skew": Transformed(Beta(8.0, 8.0), [AffineTransform(-1.0, 2.0)]),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return {"nu": constraints.greater_than(2.0)}

    def prepare(self, p: Params) -> Params:
        mode, scale = skewed_t.standardised(p.nu, p.skew)
        return super().prepare(p).replace(mode=mode, scale=scale, log_peak=skewed_t.log_peak(p.nu))

    def observation(self, p: Params, state: State) -> Distribution:
        sd = _sd(state)
        return skewed_t.SkewedT(p.nu, p.mu + sd * p.mode, sd * p.scale, p.skew, p.log_peak)

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        weight = torch.where(y < p.mu, p.alpha + p.gamma, p.alpha)
        return State(variance=p.omega + weight * (y - p.mu) ** 2 + p.beta * state.variance)

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        persistence = p.alpha + p.gamma * skewed_t.downside_share(p.nu, p.skew) + p.beta
        return self._long_run_volatilities(p, State(variance=p.omega / (1 - persistence).clamp(min=0)))

    def risk_neutral(self) -> RiskNeutral:
        return SkewedGarchForm(self)

    def _response(self, p: Mapping[str, Tensor]) -> Tensor:
        return torch.where(p["alpha"] + p["gamma"] >= 0, p["alpha"] + p["gamma"] / 2, math.inf)


def _sd(state: State) -> Tensor:
    return torch.sqrt(state.variance.clamp(min=math.exp(LOG_VARIANCE_FLOOR)))
