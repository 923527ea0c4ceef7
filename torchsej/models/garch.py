"""GARCH(1, 1) with normal shocks (Lopes and Polson, 2.3). Parameters are per period."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import count

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LogNormal, Normal, StudentT

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.discrete import GarchForm
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.stochastic_volatility import LOG_VARIANCE_FLOOR
from torchsej.seeds import derive_seed, resolve_seed

_MASS_DRAWS = 2**18


class Garch(Model):
    """The state is the variance of the coming return, which the returns so far determine.

    The prior is the product of the parameters' own, restricted to `alpha + beta < 1` and renormalised.
    """

    deterministic = plain_returns = True

    def default_priors(self) -> dict[str, Distribution]:
        return {
            "mu": StudentT(4, 0.05 * self.dt, 0.3 * self.dt),
            "omega": LogNormal(math.log(0.002 * self.dt), 2.5),
            "alpha": Beta(1.2, 6.0),
            "beta": Beta(4.0, 1.0),
        }

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {"alpha + beta < 1, for the variance to be stationary": _stationary(p)}

    def prepare(self, p: Params) -> Params:
        return p.replace(level=p.omega / (1 - p.alpha - p.beta))

    def initial(self, p: Params, noise: Noise) -> State:
        return State(variance=p.level)

    def observation(self, p: Params, state: State) -> Normal:
        return Normal(p.mu, torch.sqrt(state.variance.clamp(min=math.exp(LOG_VARIANCE_FLOOR))))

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
            if (kept := _stationary(draws)).sum() >= size:
                break
        return {name: value[kept][:size] for name, value in draws.items()}

    def log_prior(self, params: Mapping[str, Tensor]) -> Tensor:
        density = super().log_prior(params) - math.log(self._stationary_mass)
        fixed = {name: density.new_tensor(x) for name, x in self.priors.items() if isinstance(x, float)}
        return torch.where(_stationary({**fixed, **params}), density, -math.inf)

    @cached_property
    def _stationary_mass(self) -> float:
        """From all pairs of fixed draws, since a prior need have no distribution function. Good to 0.001."""
        draws = super().sample_prior(_MASS_DRAWS, seed=0)
        below = torch.searchsorted(draws["beta"].sort().values, 1 - draws["alpha"])
        mass = float(below.double().mean()) / _MASS_DRAWS
        if mass < 0.01:
            raise ValueError(
                f"The priors of alpha and beta give alpha + beta < 1, which {self.name} needs, a probability "
                f"of only {mass:.2g}. Move them towards smaller values."
            )
        return mass


def _stationary(params: Mapping[str, Tensor]) -> Tensor:
    return params["alpha"] + params["beta"] < 1
