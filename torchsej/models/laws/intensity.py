"""The law of a switching Hawkes intensity and of its jump count, in continuous time.

Equation numbers are those of Hainaut and Moraux (2018). Their Corollary 2.2 treats the regime and the
intensity as if unrelated, so the moments here come from the generator instead.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsej.limits import require_count
from torchsej.models.fields import Params
from torchsej.models.laws.double_exponential import absolute_moment, psi

_MAX_STEPS = 100_000
_MOST_JUMPS = 100_000  # each step solves for twice as many points of the generating function


@dataclass(frozen=True)
class Intensity:
    """The process (11) over K regimes: `generator` is `[N, 1, K, K]`, `theta` and `stationary` `[N, 1, K]`.

    A start is an intensity `[N, M]` and a regime as indicators `[N, M, K]`, or what broadcasts to them.
    """

    p: Params
    generator: Tensor
    theta: Tensor
    stationary: Tensor

    def moments(self, regime: Tensor, intensity: Tensor, horizon: float | Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance `horizon` years on: (13), and the corrected (16)."""
        q = self.generator
        years = torch.as_tensor(horizon, dtype=q.dtype, device=q.device)
        if not years.is_meta and not ((years >= 0) & years.isfinite()).all():
            raise ValueError(f"horizon must be a number of years, zero or more, not {horizon!r}.")
        # E[intensity**k; regime i] for k = 0, 1, 2, as one row vector, follows a linear system.
        reversion, first, second = map(torch.diag_embed, self._rates())
        zero = torch.zeros_like(q)
        blocks = [[q, first, zero], [zero, q - reversion, second], [zero, zero, q - 2 * reversion]]
        system = torch.cat([torch.cat(row, -1) for row in blocks], -2)
        flow = torch.linalg.matrix_exp(system * years[..., None, None])
        start = torch.cat([regime * intensity[..., None] ** k for k in range(3)], -1)
        _, mean, square = (start[..., None] * flow).sum(-2).unflatten(-1, (3, -1)).sum(-1).unbind(-1)
        return mean, (square - mean**2).clamp(min=0)

    def long_run_moments(self) -> tuple[Tensor, Tensor]:
        """The stationary mean, (14), and variance. Infinite unless `alpha > eta E|J|`."""
        reversion, first, second = self._rates()
        stable = reversion > 0
        pull = torch.diag_embed(torch.where(stable, reversion, 1.0))
        inverse = torch.linalg.inv_ex(pull - self.generator).inverse
        means = ((self.stationary * first)[..., None] * inverse).sum(-2)
        mean, square = means.sum(-1), (means * second).sum(-1) / (2 * pull[..., 0, 0])
        variance = (square - mean**2).clamp(min=0)
        return torch.where(stable[..., 0], mean, math.inf), torch.where(stable[..., 0], variance, math.inf)

    def count_probabilities(self, regime: Tensor, intensity: Tensor, horizon: float, most: int) -> Tensor:
        """`[N, M, most + 1]`: P(0, 1, ... jumps within `horizon` years).

        They are the Taylor coefficients of Proposition 2.4's generating function, read off a circle by a
        Fourier transform. Its radius keeps the higher counts' aliasing under 1e-12.
        """
        require_count("max_count", most, 0)
        if most > _MOST_JUMPS:
            raise ValueError(f"The limit on max_count is {_MOST_JUMPS:,}, not {most:,}.")
        if not 0 <= horizon < math.inf:
            raise ValueError(f"horizon must be a number of years, zero or more, not {horizon!r}.")
        points = 4 * (most + 1)
        radius, k = 1e-12 ** (1 / points), torch.arange(points // 2 + 1).to(self.theta)
        a, b = self._generating_function(radius * torch.exp(-2j * math.pi * k / points), horizon)
        values = (regime.to(a.dtype) @ a.mT) * torch.exp(intensity[..., None] * b[:, None])
        return (torch.fft.irfft(values, points)[..., : most + 1] / radius ** k[: most + 1]).clamp(0, 1)

    def _rates(self) -> tuple[Tensor, Tensor, Tensor]:
        """By regime: the net mean reversion, and what feeds the first and the second moment."""
        p, inflow = self.p, self.p.alpha[..., None] * self.theta
        reversion = (p.alpha - p.eta * absolute_moment(p, 1))[..., None].expand_as(inflow)
        return reversion, inflow, 2 * inflow + (p.eta**2 * absolute_moment(p, 2))[..., None]

    def _generating_function(self, omega: Tensor, horizon: float) -> tuple[Tensor, Tensor]:
        """exp(A) `[N, W, K]` and B `[N, W]`, by Runge-Kutta steps on (18) and (17) in the time left."""
        p, inflow, q = self.p, self._rates()[1], self.generator[:, 0].mT.to(omega.dtype)

        def slope(x: Tensor) -> Tensor:
            a, b = x[..., :-1], x[..., -1]
            db = omega * psi(p, 0.0, p.eta * b) - 1 - p.alpha * b
            return torch.cat([inflow * b[..., None] * a + a @ q, db[..., None]], -1)

        speed = p.alpha + p.eta * absolute_moment(p, 1) + 2 * self.theta.amax(-1)
        steps = 32 + 2 * horizon * float((speed + 2 * self.generator.abs().amax((-1, -2))).detach().max())
        if not steps < _MAX_STEPS:
            raise ValueError(
                f"These rates are too fast for jump counts over {horizon:g} years. Use a shorter horizon."
            )
        h = horizon / int(steps)
        x = omega.new_ones(len(q), len(omega), q.shape[-1] + 1)
        x[..., -1] = 0
        for _ in range(int(steps)):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + slope(x + h * k3))
        return x[..., :-1], x[..., -1]
