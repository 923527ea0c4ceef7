"""Merton's jump diffusion (Jacquier, Polson and Sokolov, 2.1). Parameters are per year."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from torchsej.models.conjugate import PREDICTIVE_TERMS, ConjugateJumps, ConjugateKernel, Location, Scale
from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.laws.regimes import brownian_priors
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import LEAST_VARIANCE, Scaling
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.jump_diffusions import MertonForm

# The likelihood sums this many Poisson terms, which leave out 3e-8 of the mass at the largest mean.
_TERMS, _LARGEST_MEAN = 32, 10


class Merton(ConjugateJumps):
    """Independent returns: a diffusion plus a Poisson number of normal jumps. Parameters are per year.

        y = (mu - sigma^2 / 2 - jump_rate k) dt + sigma sqrt(dt) Z + the sum of Poisson(jump_rate dt) jumps

    A jump has mean `jump_mean` and sd `jump_sd`, and `k = exp(jump_mean + jump_sd^2 / 2) - 1`, so that
    E[exp(y)] = exp(mu dt). The likelihood is exact but for over 31 jumps a period, which have a probability
    under 3e-8 while `jump_rate dt <= 10`. A higher rate has zero likelihood.
    """

    deterministic = plain_returns = True

    def default_priors(self) -> dict[str, Distribution]:
        return brownian_priors() | normal_jumps.poisson_priors(self.dt)

    def supports(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(("sigma", "jump_rate", "jump_sd"), constraints.nonnegative)

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {f"at most {_LARGEST_MEAN} jumps a period on average": p.jump_rate * self.dt <= _LARGEST_MEAN}

    def prepare(self, p: Params) -> Params:
        variance = (p.sigma**2).clamp(min=LEAST_VARIANCE)
        drift = p.mu - variance / 2 - p.jump_rate * normal_jumps.mean_price_jump(p)
        return p.replace(variance=variance, drift=drift)

    def initial(self, p: Params, noise: Noise) -> State:
        return State()

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return normal_jumps.with_jumps(p, state, noise.poisson(p.jump_rate * self.dt), noise)

    def observation(self, p: Params, state: State) -> Normal:
        return Normal(p.drift * self.dt + state.jump, torch.sqrt(p.variance * self.dt))

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Integrate the jumps out, which leaves nothing to draw."""
        mixture = self._mixture(p, normal_jumps.poisson_head(p.jump_rate * self.dt, _TERMS), y)
        return State(mixture.expected()), mixture.log_density

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        """With no state, every particle has the same guess, so a rough one does as well as any."""
        return normal_jumps.heavy_tailed(y - p.drift * self.dt, p.variance * self.dt)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {
            "volatility": torch.sqrt(p.variance + p.jump_rate * normal_jumps.mean_square_jump(p)),
            "diffusion_volatility": torch.sqrt(p.variance),
        }

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self._long_run_volatilities(p, State())

    def risk_neutral(self) -> RiskNeutral:
        return MertonForm(self)

    def _scaling(self, p: Params) -> Scaling:
        return Scaling(p.sigma**2, normal_jumps.SIZE_POWERS)

    def _mixture(self, p: Params, counts: normal_jumps.Counts, y: Tensor) -> normal_jumps.JumpMixture:
        return normal_jumps.JumpMixture(p, counts, y - p.drift * self.dt, p.variance * self.dt)

    # Particle learning

    def predictive(self, p: Params, state: State, y: Tensor, noise: Noise) -> normal_jumps.JumpMixture:
        return self._mixture(
            p, normal_jumps.poisson_sampled(p.jump_rate * self.dt, PREDICTIVE_TERMS, noise), y
        )

    def propagate(self, p: Params, state: State, diffusive: Tensor, noise: Noise) -> tuple[State, State]:
        return state, State(return_sum=diffusive, return_squares=diffusive**2)

    def kernels(self, p: Params, s: State) -> dict[str, ConjugateKernel]:
        years = s.periods * self.dt
        mu = Location(years / p.variance, (s.return_sum + (p.mu - p.drift) * years) / p.variance)
        return {"mu": mu, "sigma": self._residuals(p, s)} | super().kernels(p, s)

    def complete_log_likelihood(self, p: Params, s: State) -> Tensor:
        return super().complete_log_likelihood(p, s) + self._residuals(p, s).log_likelihood(p.variance)

    def _residuals(self, p: Params, s: State) -> Scale:
        squares = s.return_squares / self.dt - p.drift * (2 * s.return_sum - p.drift * s.periods * self.dt)
        return Scale(s.periods, squares)
