"""Square-root stochastic variance, without and with jumps in the return. Parameters are per year.

Heston's model is that of Lopes and Polson's Appendix B, and Merton-SV that of Jacquier, Polson and
Sokolov, 2.2. A period is one Euler step, and its return sees the variance with which it opens.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, StudentT, Uniform, constraints

from torchsej.models.conjugate import PREDICTIVE_TERMS, ConjugateJumps, ConjugateKernel, Location, Scale
from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import Scaling, VolatilityScaled, variance_floor
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.jump_diffusions import BatesForm, HestonForm


class Heston(Model):
    """Heston's model, by one Euler step a period. Parameters are per year.

        y        = (mu - variance / 2) dt + sqrt(variance dt) Z
        variance = variance + kappa (theta - variance) dt + sigma sqrt(variance dt) (rho Z + sqrt(1-rho^2) W)

    `mu` is the expected rate of return, and a date's `variance` is that of the coming return. The first is
    log-normal with the stationary mean and variance, and an sd of at most `3 theta`. It is floored at 1e-6,
    or at 1% of a very low `theta`, and the step overshoots where `kappa dt > 1`. The filter is fully adapted.
    """

    plain_returns = True

    def default_priors(self) -> dict[str, Distribution]:
        return {
            "mu": StudentT(4, 0.05, 0.3),
            "kappa": LogNormal(math.log(min(6.0, 0.25 / self.dt)), 1.0),  # Euler overshoots past 1 / dt
            "theta": LogNormal(-3.2, 2.0),
            "sigma": VolatilityScaled(LogNormal(-0.9, 1.2)),
            "rho": Uniform(-1.0, 1.0),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(("kappa", "theta", "sigma"), constraints.nonnegative)

    def prepare(self, p: Params) -> Params:
        return p.replace(drift=p.mu)

    def initial(self, p: Params, noise: Noise) -> State:
        return _from_log(p, noise.sample(_initial_log_variance(p)))

    def observation(self, p: Params, state: State) -> Normal:
        return self._diffusion(p, state)

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        return self._moved(p, state, self._shock(p, self.observation(p, state), y, noise))

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        return self.observation(p, state).log_prob(y)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {"volatility": torch.sqrt(state.variance)}

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        return self._long_run_volatilities(p, State(variance=p.theta))

    def risk_neutral(self) -> RiskNeutral:
        return HestonForm(self)

    def _scaling(self, p: Params) -> Scaling:
        return Scaling(p.theta, {"sigma": 1} | normal_jumps.SIZE_POWERS)

    def _diffusion(self, p: Params, state: State) -> Normal:
        """The return without its jumps."""
        return Normal((p.drift - state.variance / 2) * self.dt, torch.sqrt(state.variance * self.dt))

    def _shock(self, p: Params, law: Normal, y: Tensor, noise: Noise) -> Tensor:
        """The variance's shock times sqrt(variance dt), given that `y` came from `law`."""
        return p.rho * (y - law.loc) + torch.sqrt(1 - p.rho**2) * law.scale * noise.normal()

    def _change(self, p: Params, state: State, shock: Tensor) -> Tensor:
        return p.kappa * self.dt * (p.theta - state.variance) + p.sigma * shock

    def _moved(self, p: Params, state: State, shock: Tensor) -> State:
        variance = state.variance + self._change(p, state, shock)
        return state.replace(variance=variance.clamp(min=variance_floor(p.theta)))


def _initial_log_variance(p: Params) -> Normal:
    """A log-normal variance with the mean and sd of the stationary gamma law, which has no cheap draw.

    The sd is capped at three times the mean, since there is no stationary law as kappa falls to zero.
    """
    theta = p.theta.clamp(min=variance_floor(p.theta))
    spread = torch.log1p((p.sigma**2 / (2 * p.kappa * theta).clamp(min=1e-12)).clamp(1e-20, 9))
    return Normal(torch.log(theta) - spread / 2, torch.sqrt(spread))


def _from_log(p: Params, log_variance: Tensor) -> State:
    return State(variance=torch.exp(log_variance).clamp(min=variance_floor(p.theta)))


class Bates(Heston):
    """Heston's model plus a Poisson number of normal jumps in the return, with the drift compensated.

    There are `jump_rate` jumps a year, of mean `jump_mean` and sd `jump_sd`, and the drift is lower by
    `jump_rate (exp(jump_mean + jump_sd^2 / 2) - 1)`. The filter sums over no jump and one, and draws a
    weighted count for the rest. That is unbiased, but noisier where a period has several jumps.
    """

    def default_priors(self) -> dict[str, Distribution]:
        return super().default_priors() | normal_jumps.poisson_priors(self.dt)

    def supports(self) -> dict[str, constraints.Constraint]:
        return super().supports() | dict.fromkeys(("jump_rate", "jump_sd"), constraints.nonnegative)

    def prepare(self, p: Params) -> Params:
        return p.replace(drift=p.mu - p.jump_rate * normal_jumps.mean_price_jump(p))

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return normal_jumps.with_jumps(p, state, noise.poisson(p.jump_rate * self.dt), noise)

    def observation(self, p: Params, state: State) -> Normal:
        diffusion = self._diffusion(p, state)
        return Normal(diffusion.loc + state.jump, diffusion.scale)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Integrate the jumps out of the weight, then draw them to tell how much of `y` was diffusive."""
        diffusion, counts = self._diffusion(p, state), self._counts(p, noise)
        residual, variance = y - diffusion.loc, state.variance * self.dt
        mixture = normal_jumps.JumpMixture(p, counts, residual, variance)
        shock = self._shock(p, diffusion, y - mixture.draw(noise)[1], noise)
        # Through rho, the new variance says something of the jumps. A smoother needs them given it too.
        unexplained = (1 - p.rho**2).clamp(min=1e-6) * variance
        given_shock = normal_jumps.JumpMixture(p, counts, residual - p.rho * shock, unexplained)
        return self._moved(p, state, shock).replace(**given_shock.expected()), mixture.log_density

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        mean = (p.jump_rate * self.dt).clamp(min=1e-12)
        some = -torch.expm1(-mean)
        counts: normal_jumps.Counts = [(0, -mean), (mean / some, torch.log(some))]
        residual = y - self._diffusion(p, state).loc
        return normal_jumps.heavy_tailed_mixture(p, counts, residual, state.variance * self.dt)

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {
            "volatility": torch.sqrt(state.variance + p.jump_rate * normal_jumps.mean_square_jump(p)),
            "diffusion_volatility": torch.sqrt(state.variance),
        }

    def risk_neutral(self) -> RiskNeutral:
        return BatesForm(self)

    def _counts(self, p: Params, noise: Noise) -> normal_jumps.Counts:
        return normal_jumps.poisson_sampled(p.jump_rate * self.dt, 2, noise)


class MertonSV(Bates, ConjugateJumps):
    """Bates' model with rho = 0."""

    def default_priors(self) -> dict[str, Distribution]:
        return {name: prior for name, prior in super().default_priors().items() if name != "rho"}

    def prepare(self, p: Params) -> Params:
        return super().prepare(p).replace(rho=torch.zeros_like(p.mu))

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """The variance moves regardless of the return, so the jumps need not be drawn."""
        mixture = self._mixture(p, state, self._counts(p, noise), y)
        state = self._moved(p, state, self._diffusion(p, state).scale * noise.normal())
        return state.replace(**mixture.expected()), mixture.log_density

    def _mixture(
        self, p: Params, state: State, counts: normal_jumps.Counts, y: Tensor
    ) -> normal_jumps.JumpMixture:
        return normal_jumps.JumpMixture(
            p, counts, y - self._diffusion(p, state).loc, state.variance * self.dt
        )

    # Particle learning. The statistics take each variance before its floor, where the Euler step is exactly
    # a regression of the change on dt and v dt, with weight 1 / (v dt).

    def start(self, p: Params, noise: Noise) -> tuple[State, State]:
        log_variance = noise.sample(_initial_log_variance(p))
        return _from_log(p, log_variance), State(first_log_variance=log_variance)

    def predictive(self, p: Params, state: State, y: Tensor, noise: Noise) -> normal_jumps.JumpMixture:
        counts = normal_jumps.poisson_sampled(p.jump_rate * self.dt, PREDICTIVE_TERMS, noise)
        return self._mixture(p, state, counts, y)

    def propagate(self, p: Params, state: State, diffusive: Tensor, noise: Noise) -> tuple[State, State]:
        v = state.variance
        shock = torch.sqrt(v * self.dt) * noise.normal()
        change = self._change(p, state, shock)
        return self._moved(p, state, shock), State(
            return_over_v=diffusive / v + self.dt / 2,
            dt_over_v=self.dt / v,
            v_dt=v * self.dt,
            change=change,
            change_over_v=change / v,
            change_squares=change**2 / (v * self.dt),
        )

    def kernels(self, p: Params, s: State) -> dict[str, ConjugateKernel]:
        years, pull, precision = s.periods * self.dt, self._pull(p, s), p.sigma**-2
        theta_total = p.kappa * (s.change_over_v + p.kappa * years)
        return {
            "mu": Location(s.dt_over_v, s.return_over_v + (p.mu - p.drift) * s.dt_over_v),
            "kappa": Location(pull.weight * precision, pull.total * precision),
            "theta": Location(p.kappa**2 * s.dt_over_v * precision, theta_total * precision),
            "sigma": self._residuals(p, s),
        } | super().kernels(p, s)

    def complete_log_likelihood(self, p: Params, s: State) -> Tensor:
        returns = p.drift * (s.return_over_v - p.drift * s.dt_over_v / 2)
        first = _initial_log_variance(p).log_prob(s.first_log_variance)
        changes = self._residuals(p, s).log_likelihood(p.sigma**2)
        return super().complete_log_likelihood(p, s) + returns + first + changes

    def _pull(self, p: Params, s: State) -> Location:
        """The regression of the changes on (theta - v) dt, whose slope is kappa."""
        weight = p.theta * (p.theta * s.dt_over_v - 2 * s.periods * self.dt) + s.v_dt
        return Location(weight, p.theta * s.change_over_v - s.change)

    def _residuals(self, p: Params, s: State) -> Scale:
        pull = self._pull(p, s)
        return Scale(s.periods, s.change_squares - p.kappa * (2 * pull.total - p.kappa * pull.weight))
