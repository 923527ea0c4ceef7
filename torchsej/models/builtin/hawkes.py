"""The self-exciting jump diffusions of Hainaut and Moraux (2018), whose equation numbers these are.

Double-exponential jumps arrive at a yearly `intensity`, at most one a period, and each raises it in
proportion to its size. A date's `intensity` is that at its close. Parameters are per year.
"""

from collections.abc import Mapping
from functools import reduce
from operator import add

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Beta, Distribution, LogNormal, Normal, constraints

from torchsej.models.builtin.switching import SwitchingGBM
from torchsej.models.fields import Params, State
from torchsej.models.laws.double_exponential import NoisyJump, absolute_moment, draw_jump, psi
from torchsej.models.laws.intensity import Intensity
from torchsej.models.laws.regimes import RegimeSwitching, brownian_priors, brownian_return, pick
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import Scaling, VolatilityScaled
from torchsej.models.priors.prior import Transformed, Truncated
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.switching import HawkesForm
from torchsej.models.threshold_parts import JumpParts, ThresholdParts

_MODULATED = ("mu", "sigma", "theta")

# No regime is proposed as if it fitted the return worse than this, relative to the best.
_GUESS_FLOOR = 1e-6


class SEJD(Model):
    """The self-exciting jump diffusion of Hainaut and Moraux (2018). Parameters are per year.

        jump      = J with probability min(intensity dt, 1), or else 0
        y         = (mu - sigma^2 / 2 - intensity E[exp(J) - 1]) dt + sigma sqrt(dt) Z + jump    (21)
        intensity = intensity + alpha (theta - intensity) dt + eta |jump|                       (22)

    J is exponential: with probability `p` it has the mean `1 / rho_plus`, and otherwise `1 / rho_minus`,
    which is negative. The first intensity is `theta`. The filter weighs with the jump integrated out, and
    then draws it given the return, by approximations that are good to about 0.2% of its size.
    """

    plain_returns = True
    regimes = 1

    def names(self, symbol: str) -> list[str]:
        """The names of `mu`, `sigma` or `theta`, one per regime."""
        return [symbol]

    def default_priors(self) -> dict[str, Distribution]:
        # The density of a rate must vanish at zero. Otherwise a series with few jumps leaves the variance of
        # a jump, and so that of every forecast, with an infinite mean.
        rate = LogNormal(4.1, 1.0)
        falling = Transformed(rate, [AffineTransform(0.0, -1.0)])
        return brownian_priors() | {
            "theta": LogNormal(1.6, 1.5),
            "alpha": LogNormal(2.8, 1.0),
            "eta": VolatilityScaled(LogNormal(5.5, 1.5)),
            "p": Beta(2.0, 2.0),
            "rho_plus": VolatilityScaled(Truncated(rate, low=1.0)),
            "rho_minus": VolatilityScaled(falling),
        }

    def supports(self) -> dict[str, constraints.Constraint]:
        may_vanish = dict.fromkeys((*self.names("theta"), "alpha", "eta"), constraints.nonnegative)
        # At rho_plus <= 1 the price has no mean.
        return may_vanish | {"rho_plus": constraints.greater_than(1), "rho_minus": constraints.less_than(0)}

    def prepare(self, p: Params) -> Params:
        # With long periods, alpha dt > 1 would carry the Euler step past theta, and below zero.
        pull = (p.alpha * self.dt).clamp(max=1)
        return p.replace(k=psi(p, 1.0, 0.0) - 1, jump_variance=absolute_moment(p, 2), pull=pull)

    def initial(self, p: Params, noise: Noise) -> State:
        return State(intensity=p.theta)

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        jumped, size = noise.bernoulli(self.jump_chance(state)), draw_jump(p, noise)
        return state.replace(jump_probability=jumped.to(size.dtype), jump=torch.where(jumped, size, 0.0))

    def observation(self, p: Params, state: State) -> Normal:
        diffusion = self._diffusion(p, state)
        return Normal(diffusion.loc + state.jump, diffusion.scale)  # (21), with the signed jump

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        return state.replace(intensity=self.next_intensity(p, state))

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Weigh with the jump integrated out, then draw it given the return."""
        residual, chance = self._residual(p, state, y), self.jump_chance(state)
        density = residual.density(chance)
        share = chance / density.clamp(min=1e-35)
        up, either, u = share * residual.up, share * (residual.up + residual.down), noise.uniform()
        neither = (1 - chance) * residual.without / density.clamp(min=1e-35)
        noise.chosen(torch.where(u < up, up, torch.where(u < either, share * residual.down, neither)))
        jump = torch.where(u < either, residual.draw(u < up, noise.uniform()), 0.0)
        # The indicator and not `either`: later returns speak to a smoother through the jump that was drawn.
        state = state.replace(jump_probability=(u < either).to(jump.dtype), jump=jump)
        return self.feedback(p, state, y, noise), residual.log_scale + torch.log(density)

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        """log p(y | state), exactly."""
        residual = self._residual(p, state, y)
        return residual.log_scale + torch.log(residual.density(self.jump_chance(state)))

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        sigma = self._in_regime(p, state).sigma
        return {"volatility": torch.sqrt(sigma**2 + p.jump_variance * state.intensity)}

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        state = self.long_run_mean(p)
        tails = {"left_tail_index": -p.rho_minus, "right_tail_index": p.rho_plus}
        return self._long_run_volatilities(p, state) | {"long_run_intensity": state.intensity} | tails

    def risk_neutral(self) -> RiskNeutral:
        return HawkesForm(self, self.names)

    def threshold_parts(self) -> ThresholdParts:
        """The switching GBM shares the drifts and rates, but its volatilities take in the jumps too."""
        gbm = SwitchingGBM(regimes=self.regimes)
        rates = list(gbm.rate_names.values())
        shared = dict(zip(gbm.names("mu") + rates, self.names("mu") + rates, strict=True))
        priors = {theirs: self.priors[ours] for theirs, ours in shared.items()}
        gbm = SwitchingGBM(regimes=self.regimes, periods_per_year=self.periods_per_year, priors=priors)
        jumps = JumpParts(self.names("theta"), self.jump_chance, self.next_intensity, gbm, shared)
        return ThresholdParts(self.names("mu"), self.names("sigma"), rates, jumps)

    def jump_chance(self, state: State) -> Tensor:
        """The probability of a jump in a period that opens in `state`."""
        return (state.intensity * self.dt).clamp(max=1)

    def next_intensity(self, p: Params, state: State) -> Tensor:
        """(22): the intensity at the close of a period with `state.jump`."""
        theta = self._in_regime(p, state).theta
        return state.intensity + p.pull * (theta - state.intensity) + p.eta * state.jump.abs()

    # In continuous time. `p` is from `bind`, and a state's fields are numbers or broadcast to `[N, M]`.

    def conditional_mean(self, p: Params, state: State, horizon: float | Tensor) -> State:
        """The mean of the intensity `horizon` years ahead."""
        return State(intensity=self._process(p).moments(*self._start(p, state), horizon)[0])

    def conditional_variance(self, p: Params, state: State, horizon: float | Tensor) -> State:
        """The variance of the intensity `horizon` years ahead."""
        return State(intensity=self._process(p).moments(*self._start(p, state), horizon)[1])

    def long_run_mean(self, p: Params) -> State:
        """The intensity's stationary mean. Infinite where `alpha <= eta E|J|`: it is explosive."""
        return State(intensity=self._process(p).long_run_moments()[0])

    def long_run_variance(self, p: Params) -> State:
        """The intensity's stationary variance, infinite where its mean is."""
        return State(intensity=self._process(p).long_run_moments()[1])

    def jump_count_probabilities(self, p: Params, state: State, horizon: float, max_count: int) -> Tensor:
        """`[N, M, max_count + 1]`: the probabilities of 0, 1, ... jumps within `horizon` years."""
        return self._process(p).count_probabilities(*self._start(p, state), horizon, max_count)

    def _scaling(self, p: Params) -> Scaling:
        powers = {"eta": -1, "rho_plus": -1, "rho_minus": -1}
        return Scaling(p[self.names("sigma")[0]] ** 2, powers, {"rho_plus": 1.0})

    def _process(self, p: Params) -> Intensity:
        theta = p.theta[..., None]
        return Intensity(p, torch.zeros_like(theta)[..., None], theta, torch.ones_like(theta))

    def _start(self, p: Params, state: State) -> tuple[Tensor, Tensor]:
        intensity = _field(p, state, "intensity")
        if not intensity.is_meta and not ((intensity >= 0) & intensity.isfinite()).all():
            raise ValueError("The state's intensity must be a number of jumps a year, zero or more.")
        return torch.ones_like(intensity)[..., None], intensity

    def _in_regime(self, p: Params, state: State) -> Params:
        """`p` with the `mu`, `sigma` and `theta` that hold in `state`."""
        return p

    def _diffusion(self, p: Params, state: State) -> Normal:
        """The return without its jump."""
        p = self._in_regime(p, state)
        return brownian_return(p.mu - state.intensity * p.k, p.sigma, self.dt)

    def _residual(self, p: Params, state: State, y: Tensor) -> NoisyJump:
        diffusion = self._diffusion(p, state)
        return NoisyJump(p, y - diffusion.loc, diffusion.scale)


class SSEJD(RegimeSwitching, SEJD):
    """The switching SEJD, in which a hidden Markov chain sets `mu`, `sigma` and `theta`.

    The chain is that of `switching-gbm`, and the filter draws the regime knowing the return.
    """

    def default_priors(self) -> dict[str, Distribution]:
        priors = super().default_priors()
        return self._switching_priors({symbol: priors.pop(symbol) for symbol in _MODULATED}) | priors

    def initial(self, p: Params, noise: Noise) -> State:
        state = super().initial(p, noise)
        return state.replace(intensity=self._in_regime(p, state).theta)

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return SEJD.transition(self, p, super().transition(p, state, noise), noise)

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Draw the regime knowing the return, and go on as the SEJD does."""
        guesses = self._regime_guesses(p, state, y)
        odds = [chance * g for chance, g in zip(self._switching_chances(p, state), guesses, strict=True)]
        total = reduce(add, odds)
        inverse = 1 / total
        regime = 1 + noise.categorical([x * inverse for x in odds])
        state, log_weight = super().step(p, self._enter(state, regime), y, noise)
        return state, log_weight + torch.log(total / pick(guesses, regime))

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        """log p(y | state), exactly."""
        terms = [
            torch.log(chance) + SEJD.lookahead(self, p, state.replace(regime=torch.full_like(p.k, i)), y)
            for i, chance in enumerate(self._switching_chances(p, state), 1)
        ]
        return reduce(torch.logaddexp, terms)

    def risk_neutral(self) -> RiskNeutral:
        return HawkesForm(self, self.names, self.generator)

    def _regime_guesses(self, p: Params, state: State, y: Tensor) -> list[Tensor]:
        """Nearly proportional to the density of `y` in each regime.

        The drift's small compensator is taken at the regime's theta and not at the particle's intensity.
        The special functions then need computing once a filter, and not for every particle and regime.
        """
        residuals = [
            self._residual(p, State(regime=torch.full_like(theta, i), intensity=theta), y)
            for i, theta in enumerate(self._each(p, "theta"), 1)
        ]
        top = reduce(torch.maximum, [residual.log_scale for residual in residuals])
        scales = [torch.exp(residual.log_scale - top) for residual in residuals]
        pairs = [(s * r.without, s * (r.up + r.down)) for s, r in zip(scales, residuals, strict=True)]
        floor = _GUESS_FLOOR * reduce(torch.maximum, [calm + jump for calm, jump in pairs]) + 1e-30
        chance = self.jump_chance(state)
        return [(1 - chance) * (calm + floor) + chance * (jump + floor) for calm, jump in pairs]

    def _scaling(self, p: Params) -> Scaling:
        regimes, jumps = super()._scaling(p), SEJD._scaling(self, p)
        return Scaling(
            regimes.variance, {**regimes.powers, **jumps.powers}, {**regimes.origins, **jumps.origins}
        )

    def _in_regime(self, p: Params, state: State) -> Params:
        return p.replace(**{symbol: pick(self._each(p, symbol), state.regime) for symbol in _MODULATED})

    def _process(self, p: Params) -> Intensity:
        theta = torch.stack(self._each(p, "theta"), -1)
        return Intensity(p, self.generator(p), theta, self.stationary_law(p))

    def _start(self, p: Params, state: State) -> tuple[Tensor, Tensor]:
        regime = torch.stack(list(self.indicators(_field(p, state, "regime")).values()), -1)
        if not regime.is_meta and not regime.any(-1).all():
            raise ValueError(f"The state's regime must be a whole number from 1 to {self.regimes}.")
        return regime, super()._start(p, state)[1]


def _field(p: Params, state: Mapping[str, Tensor], name: str) -> Tensor:
    if name not in state:
        raise ValueError(f"The state needs a value for {name}.")
    return torch.atleast_2d(torch.as_tensor(state[name], dtype=p.k.dtype, device=p.k.device))
