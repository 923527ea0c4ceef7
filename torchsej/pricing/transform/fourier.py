"""Fourier inversion at any list of strikes, by adaptive Filon quadrature.

The frequency axis is cut into panels that widen geometrically. On each, the integrand is expanded in
Legendre polynomials, whose products with exp(-i u k) are integrated exactly. So the nodes follow the
transform alone, however far out the strikes lie, and all strikes share them. A panel is halved while its
last coefficients matter, and panels are added while the tail does.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.transform.contour import Contour
from torchsej.progress import counted

_NODES, _WIDENING, _MAX_PANELS, _MAX_ROUNDS = 16, 3.0, 96, 24
# Half a panel's phase, from which integration by parts is stable and before which Gauss is exact.
_FAST = 20.0
_OMITTED_MEAN = 0.06  # the most that an omitted Legendre polynomial times exp(-i u k) averages on a panel
_BLOCK_CURVES = 3072  # rows times maturities: bounds the memory
_BLOCK_WEIGHTS = 8192  # maturities times strikes times panels: keeps a long chain's weights in the cache


def time_values(
    dynamics: Dynamics,
    maturities: Tensor,
    k: Tensor,
    tolerance: float,
    counts: Sequence[int] | None = None,
    together: int = 1,
) -> Tensor:
    """`[N, T, K]`, at log-moneyness `k` `[T, K]`.

    Args:
        tolerance: the error allowed in a price, relative to the forward.
        counts: by maturity, how many strikes are wanted. The rest of its row is padding.
        together: each so many rows share their nodes and their Riccati steps, so that the differences
            between them are smooth enough for derivatives.
    """
    size, counts = max(1, _BLOCK_CURVES // (len(maturities) * together)), counts or [k.shape[1]] * len(k)
    contours = (
        Contour.choose(x, maturities, k, tolerance) for x in counted(dynamics.blocks(size * together))
    )
    return torch.cat([_invert(contour, counts, together) for contour in contours])


def _invert(contour: Contour, counts: Sequence[int], together: int) -> Tensor:
    slowest, fastest = contour.frequencies
    count = math.ceil(math.log(32 * fastest / slowest, _WIDENING))
    edges = [0.0, *(slowest * _WIDENING**j for j in range(count + 1))]
    panels, reach = contour.k.new_tensor(edges).unfold(0, 2, 1), edges[-1]
    total, tail = contour.k.new_zeros(()), math.inf
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        values, carrier = _sample(contour, panels)
        sizes = values.detach()
        errors = _omitted(sizes) * panels.diff()[:, 0] * contour.magnification * _OMITTED_MEAN
        if float(panels[-1, 1]) == reach:
            tail = float(sizes[:, :, -1, -3:].abs().max()) * reach * contour.magnification
        rough = errors > contour.tolerance
        if not rounds_left or 2 * int(rough.sum()) > _MAX_PANELS:
            if (groups := len(contour.dynamics) // together) > 1:  # each one's own carrier may resolve it
                rest = contour.maturities, contour.k, contour.tolerance, counts, together
                halves = contour.dynamics.blocks((groups + 1) // 2 * together)
                return torch.cat([time_values(half, *rest) for half in halves])
            warnings.warn(
                "The price's law is close to a lattice, so the Fourier inversion may be off by "
                f"{float(errors.sum()) + tail:.0e} of the forward. Use monte-carlo to check it.",
                stacklevel=2,
            )
            rough, tail = torch.zeros_like(rough), 0.0
        if (smooth := ~rough).any():
            accepted = values[:, :, smooth], panels[smooth], carrier[:, smooth]
            total = total + _integral(*accepted, contour.k, counts)
        left, right = panels[rough].unbind(1)
        panels = torch.stack([left, (left + right) / 2, right], 1).unfold(1, 2, 1).reshape(-1, 2)
        if tail > contour.tolerance:
            edges = [reach, reach * _WIDENING, reach * _WIDENING**2]
            panels, reach = torch.cat([panels, panels.new_tensor(edges).unfold(0, 2, 1)]), edges[-1]
        if not len(panels):
            break
    return contour.time_values(total)


def _sample(contour: Contour, panels: Tensor) -> tuple[Tensor, Tensor]:
    """The integrand `[N, T, panels, nodes]` over exp(i carrier (u - centre)), and `carrier` `[T, panels]`.

    The carrier is the slope of the transform's phase, read from one extra node. Taking it out leaves a
    smooth function even where the transform decays as slowly as that of a pure jump process.
    """
    half, middle = panels.diff() / 2, _NODES // 2
    offsets, gap = half * _tables(panels.device)[0], (half / 100).clamp(max=0.25)
    u = panels.mean(1, keepdim=True) + torch.cat([offsets, offsets[:, middle, None] + gap], 1)
    values, moments = (x.unflatten(-1, u.shape) for x in contour.integrand(u.flatten()))
    carrier = (moments[..., -1] * moments[..., middle].conj()).detach().sum(0).angle() / gap[:, 0]
    return values[..., :-1] * torch.exp(-1j * carrier[..., None] * offsets), carrier


def _omitted(values: Tensor) -> Tensor:
    """By panel, the size of the first two omitted coefficients, from how the last four fall."""
    coefficients = torch.view_as_real(values @ _tables(values.device)[1][:, -4:]).abs().amax((0, 1))
    before, last = coefficients.reshape(-1, 2, 4).sum(2).unbind(1)
    return last * (last / before.clamp(min=1e-300)).clamp(0.1, 1)


def _integral(values: Tensor, panels: Tensor, carrier: Tensor, k: Tensor, counts: Sequence[int]) -> Tensor:
    """`[N, T, K]`: the real part of the integral over these panels."""
    if len(k) > (size := max(1, _BLOCK_WEIGHTS // (k.shape[1] * len(panels)))):
        parts = (slice(first, first + size) for first in range(0, len(k), size))
        return torch.cat(
            [_integral(values[:, at], panels, carrier[at], k[at], counts[at]) for at in parts], 1
        )
    half, padding, k = panels.diff()[:, 0] / 2, k.shape[1] - max(counts), k[:, : max(counts), None]
    shift = half * torch.exp(-1j * panels.mean(1) * k)
    weights = (shift[..., None] * _filon((k - carrier[:, None]) * half)).flatten(2)
    left, right = torch.view_as_real(values).flatten(2), torch.stack([weights.real, -weights.imag], -1)
    return torch.nn.functional.pad(left.transpose(0, 1) @ right.flatten(2).mT, (0, padding)).transpose(0, 1)


def _filon(omega: Tensor) -> Tensor:
    """`[..., nodes]`: the integral over (-1, 1) of each node's Lagrange polynomial times exp(-i omega x)."""
    _, _, fine, even, odd, at_left, at_right = _tables(omega.device)
    fast, weights = omega.abs() > _FAST, omega.new_empty(*omega.shape, _NODES, dtype=at_left.dtype)
    phase, omega = omega[~fast][:, None] * fine, omega[fast][:, None]
    weights[~fast] = torch.complex(torch.cos(phase) @ even, torch.sin(phase) @ odd)
    powers, turn = (-1j / omega).expand(-1, _NODES).cumprod(-1), torch.exp(1j * omega)
    weights[fast] = turn * (powers @ at_left) - (powers @ at_right) * turn.conj()
    return weights


@cache
def _tables(device: torch.device) -> tuple[Tensor, ...]:
    """The nodes; the map from values to Legendre coefficients; a finer Gauss rule's positive nodes, with the
    even and odd parts of its weighted Lagrange polynomials; and their every derivative at -1 and at 1."""
    (nodes, _), (fine, weights) = legendre.leggauss(_NODES), legendre.leggauss(2 * _NODES)
    lagrange = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    ends = np.array([legendre.legval([-1, 1], legendre.legder(lagrange, m)) for m in range(_NODES)]) + 0j
    slow = (legendre.legval(fine, lagrange) * weights).T
    left, right = slow[_NODES - 1 :: -1], slow[_NODES:]
    tables = nodes, lagrange.T + 0j, fine[_NODES:], left + right, left - right, ends[..., 0], ends[..., 1]
    return tuple(torch.tensor(np.ascontiguousarray(table), device=device) for table in tables)
