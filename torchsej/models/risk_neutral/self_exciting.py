"""The self-exciting models under Q: A.5 of Fulop, Li and Yu (2015), with W and Z still correlated."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral import riccati, square_root
from torchsej.models.risk_neutral.complex_functions import exp, log1p
from torchsej.models.risk_neutral.form import Affine, Range, Step, shifted
from torchsej.models.risk_neutral.variance_swap import VarianceDynamics


class SelfExcitingForm(Affine):
    """`gamma_J` tilts the jumps' Lévy density by exp(-gamma_J x), and `gamma_V` prices v1's shocks."""

    premia = ("gamma_J", "gamma_V")

    def states(self) -> dict[str, constraints.Constraint]:
        return dict.fromkeys(("v1", "v2"), constraints.nonnegative)

    def unused(self) -> list[str]:
        return ["mu"]

    def may_vanish(self) -> list[str]:
        return ["eta"]

    def premium_ranges(self, p: Params) -> dict[str, Range]:
        reason = "the tilted jumps must have decaying tails, and the price a mean"
        return {
            "gamma_J": Range(1 - 1 / (p.mu_u * p.nu), 1 / (p.mu_d * p.nu), reason, singular=True),  # (A8)
            "gamma_V": square_root.premium_range(p.kappa1, p.sigma11),
        }

    def change_measure(self, p: Params) -> Params:
        a = 1 + p.gamma_J * p.omega * p.nu - p.gamma_J**2 * p.eta**2 * p.nu / 2
        p = self.model.prepare(p.replace(omega=(p.omega - p.gamma_J * p.eta**2) / a, eta=p.eta / a.sqrt()))
        return square_root.under_q(p, p.kappa1, p.theta1, p.sigma11)

    def variance_dynamics(self, p: Params) -> VarianceDynamics:
        v1 = [p.inflow, -p.kappa, p.sigma12 * p.mu_d]
        v2: list[Tensor | float] = [p.kappa2, 0.0, p.sigma2 * p.mu_d - p.kappa2]
        return VarianceDynamics([[0.0, 0.0, 0.0], v1, v2], [0.0, 1.0, 2 * (p.k - p.omega)])

    def shift_volatility(self, p: Params, state: State, shift: Tensor | float) -> tuple[Params, State]:
        """The diffusion and the jumps keep their shares of the variance."""
        volatility = torch.sqrt(state.v1 + p.jump_variance * state.v2).clamp(min=1e-8)
        factor = (shifted(volatility, shift) / volatility) ** 2
        return p, State(v1=state.v1 * factor, v2=state.v2 * factor)

    def diffusion_variance(self, p: Params, state: State) -> Tensor:
        return state.v1

    def advance(self, p: Params, state: State, step: Step, noise: Noise) -> tuple[State, Tensor]:
        """(A9) to (A11). The jumps fall at mid-step, on a clock that allows for their own excitation."""
        h = step.years
        decay = torch.exp(-p.kappa2 * h / 2)
        v2 = 1 + (state.v2 - 1) * decay
        clock = v2 * (h + p.sigma2 * p.mu_d * h**2 / 2)
        up, down = (mu * p.nu * noise.gamma(clock / p.nu) for mu in (p.mu_u, p.mu_d))
        lift = p.sigma12 / 2 * down
        v1, x = square_root.advance(p, state.v1 + lift, h, noise)
        return State(v1=v1 + lift, v2=1 + (v2 + p.sigma2 * down - 1) * decay), x + up - down - p.k * clock

    def transform(self, p: Params, state: State, z: Tensor, years: Tensor, tolerance: float) -> Tensor:
        """exp(A + B1 v1 + B2 v2). B1 and its share of A are Heston's. With k+ and k- the gamma exponents,

        B2' = k+(z) + k-(z - sigma12 B1 - sigma2 B2) - z k - kappa2 B2, and the rest of A' is kappa2 B2.
        """
        diffusion, scale_d = square_root.Exponents(p, z), p.mu_d * p.nu
        upward = -log1p(-z * p.mu_u * p.nu) / p.nu - z * p.k
        tilted = lru_cache(8)(lambda t: scale_d * (z - p.sigma12 * diffusion.b(t)))
        excitation, rate, kappa2 = (x.to(z.dtype) for x in (scale_d * p.sigma2, 1 / p.nu, p.kappa2))

        def rest(t: float, y: Tensor) -> Tensor:
            return torch.stack([upward - rate * log1p(tilted(t) - excitation * y[0]), kappa2 * y[0]])

        def exponent(t: Tensor, y: Tensor) -> Tensor:
            a, b1 = diffusion.at(t)
            return a + y[1] + b1 * state.v1[..., None] + y[0] * state.v2[..., None]

        loadings = torch.stack([1 + state.v2, torch.ones_like(state.v2)]) / (1 + z.abs())

        def weigh(t: float, y: Tensor) -> Tensor:
            return loadings * torch.exp(exponent(years.new_tensor([t]), y[:, :, None])[:, 0].real)

        linear, start = torch.stack([-kappa2, torch.zeros_like(kappa2)]), z.new_zeros(2, *upward.shape)
        return exp(exponent(years, riccati.solve(linear, rest, start, years.tolist(), weigh, tolerance)))
