"""The log-normal stochastic volatility model of Lopes and Polson. Parameters are per period."""

import math

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LogNormal, Normal, StudentT, constraints

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise

# Without a floor, a run of unchanged prices would drive the likelihood to infinity.
LOG_VARIANCE_FLOOR = -24.0


class StochasticVolatility(Model):
    """Returns are normal given a log-variance that follows an AR(1) (Lopes and Polson, 2.1)."""

    def default_priors(self) -> dict[str, Distribution]:
        return {
            "mu": StudentT(4, 0.05 * self.dt, 0.3 * self.dt),
            "alpha": StudentT(4, -0.5, 1.0),
            "beta": Beta(10.0, 1.5),
            "sigma": LogNormal(-1.5, 0.8),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return {"beta": constraints.interval(-1.0, 1.0), "sigma": constraints.nonnegative}

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {"|beta| < 1, for the log-variance to be stationary": p.beta.abs() < 1}

    def prepare(self, p: Params) -> Params:
        return p.replace(level=p.alpha / (1 - p.beta), spread=p.sigma / torch.sqrt(1 - p.beta**2))

    def initial(self, p: Params, noise: Noise) -> State:
        return State(log_variance=p.level + p.spread * noise.normal())

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return State(log_variance=p.alpha + p.beta * state.log_variance + p.sigma * noise.normal())

    def observation(self, p: Params, state: State) -> Normal:
        return Normal(p.mu, torch.exp(state.log_variance.clamp(min=LOG_VARIANCE_FLOOR) / 2))

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {"volatility": math.sqrt(self.periods_per_year) * torch.exp(state.log_variance / 2)}
