"""The self-exciting models of Fulop, Li and Yu (2015), whose equation numbers these are.

Returns are a diffusion with variance `v1` plus variance-gamma jumps that arrive at rate `v2`. A downward
jump raises both. Parameters are per year, and theta2 is 1.
"""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, StudentT, Uniform, constraints

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import Scaling, VolatilityScaled, variance_floor
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.models.risk_neutral.self_exciting import SelfExcitingForm
from torchsej.spelling import require_known

_INTENSITY_FLOOR = 1e-6  # binds only if kappa2 dt > 1, where the Euler step (A3) can go negative


class SelfExciting(Model):
    """SE-M1, in which downward jumps excite both the variance and the jump intensity.

        y   = (mu - v1/2 - k v2) dt + sqrt(dt v1) w + jump_up + jump_down
        v1' = v1 + kappa1 (theta1 - v1) dt + sigma11 sqrt(dt v1) z - sigma12 jump_down
        v2' = v2 + kappa2 (1 - v2) dt - sigma2 jump_down
        jump_up   ~  Gamma(shape dt v2 / nu, scale mu_u nu)    mu_u = (sqrt(omega^2 + 2 eta^2/nu) + omega) / 2
        jump_down ~ -Gamma(shape dt v2 / nu, scale mu_d nu)    mu_d = mu_u - omega
        k = -log(1 - omega nu - eta^2 nu / 2) / nu

    The normals w and z have correlation `rho`, and parameters are per year. `mu` is the expected rate of
    return. `omega`, `eta` and `nu` are the jumps' drift, volatility and variance rate. The first return sees
    `v1 = theta1` and `v2 = 1`, and a date's state is that at its close. `v1` is floored at 1e-6, or at 1% of
    a very low `theta1`. The reported `volatility` is `sqrt(v1 + (eta^2 + omega^2 nu) v2)`, and
    `diffusion_volatility` is `sqrt(v1)`.

    The filter proposes the jump on the return's side from the return. Its weights are bounded, but grow
    noisier where the gamma's shape is above 5. Simulation uses exact gamma draws.

    Args:
        mixture: how the filter shares particles between "no large jump" and "today was a jump":
            "adaptive", near each particle's posterior odds, or the paper's "equal".
    """

    plain_returns = True
    #: Parameters that a restricted model holds at zero.
    dropped: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *, mixture: str = "adaptive", **options: Any) -> None:
        require_known("mixture", mixture, ("adaptive", "equal"))
        super().__init__(**options)
        self.mixture = mixture

    def default_priors(self) -> dict[str, Distribution]:
        priors = {
            "mu": StudentT(4, 0.05, 0.3),
            "kappa1": LogNormal(1.8, 1.0),
            "theta1": LogNormal(-3.2, 2.0),
            "sigma11": VolatilityScaled(LogNormal(-0.9, 1.2)),
            "rho": Uniform(-1.0, 1.0),
            "sigma12": VolatilityScaled(LogNormal(-0.9, 1.2)),
            "omega": VolatilityScaled(StudentT(3, -0.02, 0.08)),
            "eta": VolatilityScaled(LogNormal(-3.0, 1.3)),
            "nu": LogNormal(-0.9, 1.0),
            "kappa2": LogNormal(2.5, 0.8),
            "sigma2": VolatilityScaled(LogNormal(3.4, 1.0)),
        }
        return {name: prior for name, prior in priors.items() if name not in self.dropped}

    def supports(self) -> dict[str, constraints.Constraint]:
        may_vanish = ("kappa1", "theta1", "sigma11", "sigma12", "kappa2", "sigma2")
        return dict.fromkeys(may_vanish, constraints.nonnegative)

    def admissible(self, p: Params) -> dict[str, Tensor]:
        return {"1 - omega*nu - eta**2*nu/2 > 0, for the price to have a mean": p.mu_u * p.nu < 1}

    def prepare(self, p: Params) -> Params:
        p = p.replace(**dict.fromkeys(self.dropped, torch.zeros_like(p.mu)))
        root = torch.sqrt(p.omega**2 + 2 * p.eta**2 / p.nu)
        mu_u, mu_d = (root + p.omega) / 2, (root - p.omega) / 2  # (4), (5)
        k = -(torch.log1p(-mu_u * p.nu) + torch.log1p(mu_d * p.nu)) / p.nu  # the convexity term k(1)
        return p.replace(mu_u=mu_u, mu_d=mu_d, k=k, jump_variance=p.eta**2 + p.omega**2 * p.nu)

    def initial(self, p: Params, noise: Noise) -> State:
        return State(v1=p.theta1.clamp(min=variance_floor(p.theta1)), v2=torch.ones_like(p.theta1))

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        shape = self._jump_shape(p, state)
        return state.replace(  # (A4), (A5)
            jump_up=p.mu_u * p.nu * noise.gamma(shape), jump_down=-p.mu_d * p.nu * noise.gamma(shape)
        )

    def observation(self, p: Params, state: State) -> Normal:
        diffusion = self._diffusion(p, state)
        return Normal(diffusion.loc + state.jump_up + state.jump_down, diffusion.scale)  # (A1)

    def feedback(self, p: Params, state: State, y: Tensor, noise: Noise) -> State:
        law = self.observation(p, state)
        shock = p.rho * (y - law.loc) + torch.sqrt(1 - p.rho**2) * law.scale * noise.normal()  # sqrt(dt v1) z
        v1 = state.v1 + p.kappa1 * self.dt * (p.theta1 - state.v1) + p.sigma11 * shock  # (A2)
        v2 = state.v2 + p.kappa2 * self.dt * (1 - state.v2)  # (A3)
        return state.replace(
            v1=(v1 - p.sigma12 * state.jump_down).clamp(min=variance_floor(p.theta1)),
            v2=(v2 - p.sigma2 * state.jump_down).clamp(min=_INTENSITY_FLOOR),
        )

    def propose(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        """The hybrid proposal of A.1: the jump on the return's side may be drawn from the return itself.

        Sizes are in units of the gamma scale. A blind size comes from the beta-prime law with density
        `a x**(a-1) (1+x)**(-a-1)`. It needs no rejection sampling, has the gamma's pole at zero, and the
        gamma density over it, `exp(-x) (1+x)**(a+1) / gamma(1+a)`, is bounded for every shape `a`.

        The two proposals split a size's weight at odds that may be any function of it (Veach and Guibas,
        1995). Ours are near their density ratio, but vanish at zero, where the informed one is cut off.
        """
        a, diffusion, rising = self._jump_shape(p, state), self._diffusion(p, state), y > 0
        log_gamma = torch.lgamma(1 + a)  # first, since the kernel branches on it
        scale_u, scale_d = p.mu_u * p.nu, -p.mu_d * p.nu
        near_scale, far_scale = torch.where(rising, scale_u, scale_d), torch.where(rising, scale_d, scale_u)
        far, blind = _beta_prime(a, noise), _beta_prime(a, noise)

        # The likelihood of the near jump, tilted by the gamma's exp(-x), is normal with this sd, and has
        # its centre `distance` sds above zero.
        sd = diffusion.scale / near_scale.abs()
        distance = (((y - diffusion.loc - far_scale * far) / near_scale) / sd - sd).clamp(min=0)
        share = self._informed_share(a, distance)
        informed, typical = noise.bernoulli(share), sd * (1 + distance)
        near = torch.where(informed, (sd * (distance + noise.normal())).clamp(min=1e-12), blind)

        z = near / sd
        odds = z * near * torch.exp(-((z - distance) ** 2) / 2) / (math.sqrt(2 * math.pi) * a * typical)
        powers = (1 + a) * torch.log(torch.where(informed, near, 1 + near) * (1 + far))
        split = torch.where(informed, typical, 1) * (1 - share + share * odds)
        log_ratio = powers - near - far - 2 * log_gamma - torch.log(split)
        up, down = torch.where(rising, near, far), torch.where(rising, far, near)
        return state.replace(jump_up=scale_u * up, jump_down=scale_d * down), log_ratio

    def derived(self, p: Params, state: State) -> dict[str, Tensor]:
        return {
            "volatility": torch.sqrt(state.v1 + p.jump_variance * state.v2),
            "diffusion_volatility": torch.sqrt(state.v1),
        }

    def long_run_figures(self, p: Params) -> dict[str, Tensor]:
        state = self.long_run_mean(p)
        tails = {"left_tail_index": 1 / (p.mu_d * p.nu), "right_tail_index": 1 / (p.mu_u * p.nu)}  # below (5)
        return self._long_run_volatilities(p, state) | {"long_run_intensity": state.v2} | tails

    def risk_neutral(self) -> RiskNeutral:
        return SelfExcitingForm(self)

    def conditional_mean(self, p: Params, state: State, horizon: float | Tensor) -> State:
        """E[v1] and E[v2] `horizon` years ahead, (10) and (8), for `p` from `bind`.

        They are solved as one linear system, which also holds where the printed forms divide by zero.
        """
        rates = [
            [-p.kappa1, p.sigma12 * p.mu_d, p.kappa1 * p.theta1],
            [torch.zeros_like(p.mu), p.sigma2 * p.mu_d - p.kappa2, p.kappa2],
            [torch.zeros_like(p.mu)] * 3,
        ]
        generator = torch.stack([torch.stack(row, -1) for row in rates], -2)
        years = torch.as_tensor(horizon, dtype=generator.dtype, device=generator.device)
        flow = torch.linalg.matrix_exp(generator * years[..., None, None])
        v1, v2 = (flow[..., i, 0] * state.v1 + flow[..., i, 1] * state.v2 + flow[..., i, 2] for i in (0, 1))
        return State(v1=v1, v2=v2)

    def long_run_mean(self, p: Params) -> State:
        """(11) and (9), for `p` from `bind`. Infinite where `kappa2 <= sigma2 * mu_d`: v2 is explosive."""
        reversion = p.kappa2 - p.sigma2 * p.mu_d
        v2 = torch.where(p.sigma2 == 0, 1.0, torch.where(reversion > 0, p.kappa2 / reversion, math.inf))
        return State(
            v1=p.theta1 + torch.where(p.sigma12 == 0, 0.0, p.sigma12 * p.mu_d * v2 / p.kappa1), v2=v2
        )

    def _scaling(self, p: Params) -> Scaling:
        return Scaling(p.theta1, {"sigma11": 1, "sigma12": 1, "omega": 1, "eta": 1, "sigma2": -1})

    def _jump_shape(self, p: Params, state: State) -> Tensor:
        return self.dt / p.nu * state.v2

    def _diffusion(self, p: Params, state: State) -> Normal:
        """The return without its jumps."""
        return Normal((p.mu - state.v1 / 2 - p.k * state.v2) * self.dt, torch.sqrt(self.dt * state.v1))

    def _informed_share(self, a: Tensor, distance: Tensor) -> Tensor:
        if self.mixture == "equal":
            return torch.full_like(distance, 0.5)
        odds = a / 2 * (1 + distance.clamp(max=10) ** 2 / 12) ** 8  # the power is near exp(distance**2 / 2)
        return (odds / (1 + odds)).clamp(0.01, 0.98)


def _beta_prime(a: Tensor, noise: Noise) -> Tensor:
    root = torch.exp((-noise.exponential() / a).clamp(min=-28))  # U**(1/a), kept from underflow
    return root / (1 - root).clamp(min=1e-7)


class SelfExcitingM2(SelfExciting):
    """SE-M2: the diffusion variance does not jump."""

    dropped = ("sigma12",)


class SelfExcitingM3(SelfExciting):
    """SE-M3: the jump intensity is constant."""

    dropped = ("kappa2", "sigma2")


class SelfExcitingM4(SelfExciting):
    """SE-M4: neither kind of self-excitation."""

    dropped = ("sigma12", "kappa2", "sigma2")
