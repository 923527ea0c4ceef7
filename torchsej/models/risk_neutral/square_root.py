"""A diffusion whose variance follows `dv = (inflow - kappa v) dt + sigma sqrt(v) dZ`, with corr(W, Z) = rho.

Heston's model is this alone, and the self-exciting models add jumps to it. Every formula holds as `sigma`
or `kappa` goes to zero.
"""

import math

import torch
from torch import Tensor

from torchsej.models.fields import Params
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.complex_functions import expm1, log1p
from torchsej.models.risk_neutral.form import Range


def premium_range(kappa: Tensor, sigma: Tensor) -> Range:
    """The values of gamma_V."""
    low = torch.where(sigma > 0, -kappa / sigma - 1e-12, -math.inf)
    return Range(low, torch.full_like(low, math.inf), "the variance must not have a negative mean reversion")


def under_q(p: Params, kappa: Tensor, theta: Tensor, sigma: Tensor) -> Params:
    """(A10) of Fulop, Li and Yu: the premium moves the mean reversion, and leaves kappa * theta alone."""
    return p.replace(kappa=kappa + sigma * p.gamma_V, inflow=kappa * theta, sigma=sigma)


class Exponents:
    """`E[exp(z x)] = exp(A + B v)`, where `B' = (z**2 - z)/2 + (rho sigma z - kappa) B + sigma**2 B**2 / 2`.

    The solution is written with the decaying exponential, so that it never crosses the logarithm's cut.
    """

    def __init__(self, p: Params, z: Tensor) -> None:
        square, source = (p.sigma**2).clamp(min=1e-24), z * (z - 1)
        beta = p.kappa - p.rho * p.sigma * z
        root = torch.sqrt(beta * beta - square * source)
        limit = source / (beta + root)
        self._decay, self._bend = -root[:, None], (-square * limit / (2 * root))[:, None]
        self._gain = (-source / (2 * root))[:, None]
        self._trend, self._scale = (p.inflow * limit)[:, None], (2 * p.inflow / square)[:, None]

    def at(self, years: Tensor) -> tuple[Tensor, Tensor]:
        """A and B, each `[N, T, U]`."""
        fall = expm1(self._decay * years[:, None])
        bend = self._bend * fall
        return self._trend * years[:, None] - self._scale * log1p(bend), self._gain * fall / (1 + bend)

    def b(self, t: float) -> Tensor:
        """B alone, `[N, U]`."""
        fall = expm1(self._decay * t)
        return (self._gain * fall / (1 + self._bend * fall))[:, 0]


def advance(p: Params, v: Tensor, h: float, noise: Noise) -> tuple[Tensor, Tensor]:
    """Andersen's (2008) quadratic-exponential step: the next variance, and a change in x with E[exp] = 1.

    It is written in `shock = (next v - its mean) / sigma`, so that nothing is divided by a small sigma.
    """
    pull = (p.kappa * h).clamp(min=1e-12)
    decay, span = torch.exp(-pull), -h * torch.expm1(-pull) / pull
    mean = (v * decay + p.inflow * span).clamp(min=1e-30)
    spread = (v * (decay * span) + p.inflow * span**2 / 2).clamp(min=1e-60)  # the variance of the shock
    psi, draw = p.sigma**2 * spread / mean**2, noise.normal()
    leverage = p.rho * (1 + pull / 2) - p.rho**2 * p.sigma * h / 4

    gap = (2 - psi).clamp(min=0.5)
    unit = torch.sqrt(spread / (gap + torch.sqrt(2 * gap)))
    w = (p.sigma * unit / mean).clamp(max=1)
    unit = unit / (1 + w * w)
    shock, tilt = unit * (2 * draw + w * (draw * draw - 1)), leverage * unit
    room = (1 - 2 * tilt * w).clamp(min=1e-6)
    log_mean = 2 * tilt * tilt / room - tilt * w - torch.log(room) / 2

    # Near zero, the next variance is zero or else exponential.
    low, alive, sigma = psi > 1.5, 2 / (1 + psi), p.sigma.clamp(min=1e-30)
    scale = mean / sigma
    level = torch.log(2 * alive / torch.erfc(draw * math.sqrt(0.5))).clamp(min=0) / alive
    shock, tilt = torch.where(low, scale * (level - 1), shock), leverage * scale
    log_mean = torch.where(low, torch.log1p(tilt / (1 - tilt / alive).clamp(min=1e-6)) - tilt, log_mean)

    after = (mean + p.sigma * shock).clamp(min=0)
    own = (1 - p.rho**2) * h / 2 * (v + after)
    return after, leverage * shock - log_mean - own / 2 + torch.sqrt(own) * noise.normal()
