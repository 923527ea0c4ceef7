"""The log-normal stochastic volatility models of Lopes and Polson. Parameters are per period."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LogNormal, Normal, StudentT, constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import Scaling
from torchsej.models.risk_neutral.discrete import LogVarianceForm, LogVarianceJumpsForm
from torchsej.models.risk_neutral.form import RiskNeutral

# Without a floor, a constant series would drive the likelihood to infinity.
LOG_VARIANCE_FLOOR = -24.0
_EQUATIONS = "transition", "observation", "proposal_law"


class StochasticVolatility(Model):
    """Returns are normal given a log-variance that follows an AR(1) (Lopes and Polson, 2.1).

        log_variance = alpha + beta log_variance + sigma W
        y            = mu + exp(log_variance / 2) Z

    Parameters are per period, and a date's `log_variance` is that of its own return. The first has the
    stationary law, so `|beta| < 1`. A return's variance is at least exp(-24). The filter draws the
    log-variance near its mode given the return.
    """

    plain_returns = True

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
        return _LogVarianceNormal(p.mu, state.log_variance.clamp(min=LOG_VARIANCE_FLOOR))

    def propose(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor | float]:
        """Shift the draw to about the mode of the log-variance given `y`, so that an outlier is in reach.

        The mode is `mean - sigma**2 / 2 + W(exp(surprise))`, with Lambert's W. Any shift leaves the
        likelihood unbiased, so a rough W will do.
        """
        if any(getattr(type(self), name) is not getattr(StochasticVolatility, name) for name in _EQUATIONS):
            return super().propose(p, state, y, noise)  # a subclass has equations of its own
        mean, half = p.alpha + p.beta * state.log_variance, p.sigma**2 / 2
        surprise = torch.log(half * (y - p.mu) ** 2 + 1e-30) + half - mean
        excess = (surprise + 2.5).clamp(min=0)
        shift, z = excess**2 / ((excess + 7.5) * (p.sigma + 1e-6)) - p.sigma / 2, noise.normal()
        return State(log_variance=mean + p.sigma * (z + shift)), -shift * (z + shift / 2)

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        return normal_jumps.heavy_tailed(y - p.mu, _variance(p.alpha + p.beta * state.log_variance))

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self._long_run_volatilities(p, State(log_variance=p.level + p.spread**2 / 2))

    def risk_neutral(self) -> RiskNeutral:
        return LogVarianceForm(self)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {"volatility": math.sqrt(self.periods_per_year) * torch.exp(state.log_variance / 2)}


class StochasticVolatilityJumps(StochasticVolatility):
    """SV with at most one normal jump a period in the return (Lopes and Polson, 2.2).

    With probability `jump_prob`, the return of `sv` gains a normal of mean `jump_mean` and sd `jump_sd`. The
    filter integrates the jump out.
    """

    def default_priors(self) -> dict[str, Distribution]:
        return super().default_priors() | {"jump_prob": Beta(1.0, 30.0)} | normal_jumps.size_priors(self.dt)

    def supports(self) -> dict[str, constraints.Constraint]:
        return super().supports() | {"jump_sd": constraints.nonnegative}

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        state = super().transition(p, state, noise)
        count = noise.bernoulli(p.jump_prob).to(state.log_variance.dtype)
        return normal_jumps.with_jumps(p, state, count, noise)

    def observation(self, p: Params, state: State) -> Normal:
        return Normal(p.mu + state.jump, super().observation(p, state).scale)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Draw the log-variance blindly, and integrate the jump out."""
        state, counts = super().transition(p, state, noise), normal_jumps.at_most_one(p.jump_prob)
        mixture = normal_jumps.JumpMixture(p, counts, y - p.mu, _variance(state.log_variance))
        return state.replace(**mixture.expected()), mixture.log_density

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        variance = _variance(p.alpha + p.beta * state.log_variance)
        return normal_jumps.heavy_tailed_mixture(p, normal_jumps.at_most_one(p.jump_prob), y - p.mu, variance)

    def risk_neutral(self) -> RiskNeutral:
        return LogVarianceJumpsForm(self)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        jump_variance = p.jump_prob * normal_jumps.mean_square_jump(p) - (p.jump_prob * p.jump_mean) ** 2
        return {
            "volatility": torch.sqrt((torch.exp(state.log_variance) + jump_variance) / self.dt),
            "diffusion_volatility": super().derived(p, state)["volatility"],
        }

    def _scaling(self, p: Params) -> Scaling:
        level = (p.alpha / (1 - p.beta)).clamp(max=0)
        return Scaling(torch.exp(level) / self.dt, normal_jumps.SIZE_POWERS)


class _LogVarianceNormal(Normal):
    """Its density never takes the log of an exponential, which halves the work of a gradient."""

    def __init__(self, loc: Tensor, log_variance: Tensor) -> None:
        super().__init__(loc, torch.exp(log_variance / 2))
        self._mean, self._log_variance = loc, log_variance

    def expand(self, batch_shape: Any, _instance: Any = None) -> Normal:
        return Normal(self.loc, self.scale).expand(batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        squares = (value - self._mean) ** 2 * torch.exp(-self._log_variance)
        return -0.5 * (squares + self._log_variance + math.log(2 * math.pi))


def _variance(log_variance: Tensor) -> Tensor:
    return torch.exp(log_variance.clamp(min=LOG_VARIANCE_FLOOR))
