"""The integral that both Fourier pricers take.

With `M(z) = E[(S / F)**z]`, an option's time value at log-moneyness k is that of Black and Scholes plus

    exp((1 - a) k) / pi * Re integral over u > 0 of exp(-i u k) (M_BS(z) - M(z)) / (z (1 - z)),  z = a + i u.

The difference has no poles. For 0 < a < 1 it exists in every model, whichever moments explode.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsej.models.risk_neutral.complex_functions import exp
from torchsej.pricing.black_scholes import time_value
from torchsej.pricing.dynamics import Dynamics

_FINEST = 1e-9  # asked of a transform, whose solver does far better by extrapolating its error away
_CALM = 4.0  # a mean variance above this may come from a few explosive paths, and misjudge the rest


@dataclass(frozen=True)
class Contour:
    """The line Re z = `a`, for `k` `[T, K]`. `variance` `[N, T, 1]` is that of M_BS, near the model's.

    `tolerance` is the error allowed in a time value, and so is relative to the forward.
    """

    dynamics: Dynamics
    maturities: Tensor
    k: Tensor
    tolerance: float
    a: float
    variance: Tensor

    @classmethod
    def choose(cls, dynamics: Dynamics, maturities: Tensor, k: Tensor, tolerance: float) -> Self:
        """Midway between the poles, unless a high strike would magnify the integral's error."""
        a = 1 - 1 / min(max(float(k.detach().max()), 2.0), 20.0)
        if means := dynamics.form.variance_dynamics(dynamics.p):
            variance = (means.mean(maturities, dynamics.form.factors(dynamics.state)) * maturities)[..., None]
        if not means or not (variance < _CALM).all():  # then M_BS equals M where u = 0
            z = torch.tensor([a], dtype=torch.complex128, device=k.device)
            moment = dynamics.transform(z, maturities, 1e-6).real
            if not moment.isfinite().all():
                raise ValueError("The transform overflows at these parameters. Check their units.")
            variance = -2 * torch.log(moment.clamp(min=1e-80)) / (a * (1 - a))
        return cls(dynamics, maturities, k, tolerance, a, variance.detach().clamp(min=1e-12))

    @property
    def frequencies(self) -> tuple[float, float]:
        """One over the largest and the smallest sd of the log price."""
        return float(self.variance.max()) ** -0.5, float(self.variance.min()) ** -0.5

    @property
    def magnification(self) -> float:
        """The most by which an error in the integral enters a time value."""
        return math.exp((1 - self.a) * min(max(float(self.k.detach().max()), 0.0), 60.0)) / math.pi

    def integrand(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """At `u` `[U]`, the integrand without exp(-i u k), and M: each `[N, T, U]`."""
        z = self.a + 1j * u
        moments, poles = (
            self.dynamics.transform(z, self.maturities, max(self.tolerance, _FINEST)),
            z * (1 - z),
        )
        if self.a == 0.5:  # where M_BS is real
            normal = torch.exp((self.variance * (-poles.real / 2)).clamp(min=-200))
        else:
            normal = exp(self.variance * (-poles / 2))
        return (normal - moments) * (1 / poles), moments

    def time_values(self, integral: Tensor) -> Tensor:
        """`[N, T, K]`, within the no-arbitrage bounds, from the real part of the integral."""
        correction = torch.exp((1 - self.a) * self.k) / math.pi * integral
        value = (time_value(self.k, self.variance.sqrt()) + correction).clamp(min=0)
        return torch.minimum(value, torch.exp(self.k).clamp(max=1))
