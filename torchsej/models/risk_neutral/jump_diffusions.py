"""The models of Heston, Bates and Merton under Q. Normal jumps keep their law, and carry no premium."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.models.fields import Params, State
from torchsej.models.laws import normal_jumps
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral import square_root
from torchsej.models.risk_neutral.complex_functions import exp, expm1
from torchsej.models.risk_neutral.form import Affine, Range, Step
from torchsej.models.risk_neutral.variance_swap import VarianceDynamics


class HestonForm(Affine):
    """The volatility risk premium `gamma_V` turns kappa into `kappa + sigma * gamma_V`."""

    premia = ("gamma_V",)

    def states(self) -> dict[str, constraints.Constraint]:
        return {"variance": constraints.nonnegative}

    def unused(self) -> list[str]:
        return ["mu"]

    def premium_ranges(self, p: Params) -> dict[str, Range]:
        return {"gamma_V": square_root.premium_range(p.kappa, p.sigma)}

    def change_measure(self, p: Params) -> Params:
        return square_root.under_q(p, p.kappa, p.theta, p.sigma)

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        return VarianceDynamics([[0.0, 0.0], [p.inflow, -p.kappa]], [0.0, 1.0])

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        variance, x = square_root.advance(p, state.variance, step.years, noise)
        return State(variance=variance), x

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        return exp(self._exponent(p, state, z, years))

    def _exponent(self, p: Params, state: State, z: Tensor, years: Tensor) -> Tensor:
        a, b = square_root.Exponents(p, z).at(years)
        return a + b * state.variance[..., None]


class BatesForm(HestonForm):
    """Heston's form, and compensated jumps."""

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        return VarianceDynamics(super().variance_dynamics(p).drifts, [_jump_variance(p), 1.0])

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        state, x = super().advance(p, state, step, noise)
        return state, x + _jumps(p, step.years, noise)

    def _exponent(self, p: Params, state: State, z: Tensor, years: Tensor) -> Tensor:
        return super()._exponent(p, state, z, years) + _jump_exponent(p, z)[:, None] * years[:, None]


class MertonForm(Affine):
    """Only the drift changes."""

    time = "exact"

    def unused(self) -> list[str]:
        return ["mu"]

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        return VarianceDynamics([[0.0]], [p.sigma**2 + _jump_variance(p)])

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        sd = p.sigma * step.years**0.5
        return state, sd * (noise.normal() - sd / 2) + _jumps(p, step.years, noise)

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        return exp((p.sigma**2 * z * (z - 1) / 2 + _jump_exponent(p, z))[:, None] * years[:, None])


def _jumps(p: Params, years: float, noise: Noise) -> Tensor:
    mean = p.jump_rate * years
    jump = normal_jumps.with_jumps(p, State(), noise.poisson(mean), noise).jump
    return jump - mean * normal_jumps.mean_price_jump(p)


def _jump_variance(p: Params) -> Tensor:
    """What the jumps add to the drift of -2 x."""
    return 2 * p.jump_rate * (normal_jumps.mean_price_jump(p) - p.jump_mean)


def _jump_exponent(p: Params, z: Tensor) -> Tensor:
    moment = expm1(z * p.jump_mean + torch.square(z * p.jump_sd) / 2)
    return p.jump_rate * (moment - z * normal_jumps.mean_price_jump(p))
