"""Carr and Madan's (1999) inversion: one FFT gives a whole grid of strikes.

The damping exponent is the contour's `a - 1`. The frequency range doubles until the tail is negligible,
and the period in log-strike until the damped prices have died out before they wrap round.
"""

import math

import torch
from torch import Tensor

from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.transform.contour import Contour
from torchsej.progress import counted

_MAX_NODES, _PADDING, _STENCIL, _BLOCK_CURVES = 2**18, 4, 8, 16


def time_values(dynamics: Dynamics, maturities: Tensor, k: Tensor, tolerance: float) -> Tensor:
    """`[N, T, K]`, at log-moneyness `k` `[T, K]`. Each maturity has a grid of its own."""
    columns = [
        torch.cat(
            [
                _invert(Contour.choose(x, years, row, tolerance))
                for x in counted(dynamics.blocks(_BLOCK_CURVES))
            ]
        )
        for years, row in counted(zip(maturities.split(1), k.split(1), strict=True))
    ]
    return torch.cat(columns, 1)


def _invert(contour: Contour) -> Tensor:
    slowest, fastest = contour.frequencies
    period = 2 * float(contour.k.detach().abs().max()) + 48 / slowest
    nodes = 2 ** math.ceil(math.log2(12 * fastest * period / (2 * math.pi)))
    allowed = contour.tolerance / contour.magnification
    while nodes <= _MAX_NODES:
        spacing, points = 2 * math.pi / period, 2 * _PADDING * nodes
        values = contour.integrand(spacing * torch.arange(nodes).to(contour.k))[0][:, 0]
        # hfft doubles every term but the first, which makes this the trapezoidal rule.
        grid = torch.fft.hfft(values, points) * (spacing / 2)
        truncated = float(values.detach()[:, -nodes // 16 :].abs().max()) * spacing * nodes > allowed
        wrapped = float(grid.detach()[:, 7 * points // 16 : 9 * points // 16].abs().max()) > 10 * allowed
        if not (truncated or wrapped):
            return contour.time_values(_interpolate(grid, contour.k[0] * (points / period))[:, None])
        nodes, period = 2 * nodes, period if truncated else 2 * period
    raise ValueError("The transform decays too slowly for an FFT grid. Use the method fourier.")


def _interpolate(grid: Tensor, position: Tensor) -> Tensor:
    """Lagrange's polynomial through the nearest points of a periodic grid."""
    first, offsets = position.detach().floor() - (_STENCIL // 2 - 1), range(_STENCIL)
    terms = [
        grid[:, (first.long() + i) % grid.shape[1]]
        * math.prod((position - first - j) / (i - j) for j in offsets if j != i)
        for i in offsets
    ]
    return torch.stack(terms).sum(0)
