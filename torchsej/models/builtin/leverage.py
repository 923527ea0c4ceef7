"""Stochastic volatility with leverage and Student t errors (Omori, Chib, Shephard and Nakajima, 2007).

A return is `mu + exp(h / 2) sqrt(tau) z`, where `1 / tau` is a gamma variable that makes `sqrt(tau) z` a t of
unit variance. The shock that then moves `h` has correlation `rho` with `z`. Parameters are per period.
"""

import math

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Beta, Distribution, StudentT, constraints

from torchsej.models.builtin.stochastic_volatility import LOG_VARIANCE_FLOOR, StochasticVolatility
from torchsej.models.fields import Params, State
from torchsej.models.laws import skewed_t
from torchsej.models.noise import Noise
from torchsej.models.priors.prior import Transformed
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.heavy_tailed import LeverageForm


class StochasticVolatilityLeverage(StochasticVolatility):
    """SV with leverage and t errors, which is the model of stochvol's `svtlsample`.

        y            = mu + exp(log_variance / 2) sqrt(tau) Z
        log_variance = alpha + beta log_variance + sigma (rho Z + sqrt(1 - rho^2) W)

    `sqrt(tau) Z` is a Student t with `nu > 2` degrees of freedom and unit variance. Parameters are per
    period, and a date's `log_variance` is that of the coming return.
    """

    def default_priors(self) -> dict[str, Distribution]:
        rho = Transformed(Beta(2.0, 2.0), [AffineTransform(-1.0, 2.0)])
        return super().default_priors() | {"nu": skewed_t.degrees_of_freedom_prior(), "rho": rho}

    def supports(self) -> dict[str, constraints.Constraint]:
        return super().supports() | {"nu": constraints.greater_than(2.0)}

    def prepare(self, p: Params) -> Params:
        d = (p.nu + 1) / 2 - 1 / 3
        p = super().prepare(p)
        return p.replace(
            own_sd=p.sigma * torch.sqrt(1 - p.rho**2),
            log_peak=skewed_t.log_peak(p.nu) - torch.log1p(-2 / p.nu) / 2,
            gamma_centre=d,
            gamma_constant=(d - 1 / 6) * d.log() - d - torch.lgamma(d + 1 / 3) + math.log(2 * math.pi) / 2,
        )

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return state

    def observation(self, p: Params, state: State) -> StudentT:  # type: ignore[override]
        return StudentT(p.nu, p.mu, torch.exp(_floored(state) / 2) * torch.sqrt(1 - 2 / p.nu))

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        return self.moved(p, state, _normal_part(p, _error(p, state, y), noise.gamma((p.nu + 1) / 2)), noise)

    def moved(self, p: Params, state: State, z: Tensor, noise: Noise) -> State:
        """The next log-variance, given the normal part `z` of the return's error."""
        shock = p.sigma * p.rho * z + p.own_sd * noise.normal()
        return State(log_variance=p.alpha + p.beta * state.log_variance + shock)

    def simulate(self, p: Params, state: State, noise: Noise) -> tuple[State, Tensor]:
        z, variance = noise.normal(), torch.exp(_floored(state)) * (p.nu / 2 - 1) / noise.gamma(p.nu / 2)
        return self.moved(p, state, z, noise), p.mu + torch.sqrt(variance) * z

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """Integrate `tau` out of the density, and then draw it given the return.

        The gamma draw is the cube of a normal, with the ratio by which Marsaglia and Tsang (2000) accept it
        as a weight. That keeps the likelihood unbiased, and the draw smooth in the parameters.
        """
        error, x = _error(p, state, y), noise.normal()
        u = (x * torch.rsqrt(9 * p.gamma_centre)).clamp(min=1e-6 - 1)
        log_ratio = (
            p.gamma_constant + x * x / 2 + p.gamma_centre * (3 * torch.log1p(u) - u * (3 + u * (3 + u)))
        )
        z = _normal_part(p, error, p.gamma_centre * (1 + u) ** 3)
        return self.moved(p, state, z, noise), self.lookahead(p, state, y) + log_ratio

    def lookahead(self, p: Params, state: State, y: Tensor) -> Tensor:
        squares = _error(p, state, y) ** 2 * (1 / (p.nu - 2))
        return p.log_peak - _floored(state) / 2 - (p.nu + 1) / 2 * torch.log1p(squares)

    def risk_neutral(self) -> RiskNeutral:
        return LeverageForm(self)


def _floored(state: State) -> Tensor:
    return state.log_variance.clamp(min=LOG_VARIANCE_FLOOR)


def _error(p: Params, state: State, y: Tensor) -> Tensor:
    """`sqrt(tau) z`."""
    return (y - p.mu) * torch.exp(_floored(state) * -0.5)


def _normal_part(p: Params, error: Tensor, gamma: Tensor) -> Tensor:
    """`z`, from a gamma draw of shape `(nu + 1) / 2`: given the error, `1 / tau` is a multiple of that."""
    return error * torch.sqrt(2 * gamma / (p.nu - 2 + error**2))
