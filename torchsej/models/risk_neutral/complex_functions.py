"""Complex functions in real arithmetic, which torch vectorises, and which stays accurate near zero."""

import torch
from torch import Tensor

_LOWEST_EXPONENT = -200.0  # keeps products of the results clear of denormals, which are slow


def exp(z: Tensor) -> Tensor:
    size, angle = torch.exp(z.real.clamp(min=_LOWEST_EXPONENT)), z.imag.contiguous()
    return torch.complex(size * torch.cos(angle), size * torch.sin(angle))


def expm1(z: Tensor) -> Tensor:
    growth, half = torch.expm1(z.real.clamp(min=_LOWEST_EXPONENT)), z.imag / 2
    sine = torch.sin(half)
    scale = 2 * (1 + growth) * sine
    return torch.complex(growth - scale * sine, scale * torch.cos(half))


def log1p(z: Tensor) -> Tensor:
    a, b = z.real.contiguous(), z.imag.contiguous()
    return torch.complex(torch.log1p(a * (2 + a) + b * b) / 2, torch.atan2(b, 1 + a))
