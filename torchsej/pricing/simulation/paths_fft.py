"""European prices on a whole strike grid, from the empirical characteristic function of the paths.

A covered call pays `min(e**x, e**k) = e**(k/2) e**(x/2) e**(-|x - k| / 2)`, a convolution in k. One FFT of
the binned paths gives their characteristic function on the contour Re z = 1/2. Multiplying by the
transform of `e**(-|k| / 2)`, which is the grid's own 1 / (u**2 + 1/4), and inverting gives every strike.
"""

import math

import torch
from torch import Tensor

_POINTS_PER_SD, _MAX_POINTS = 128, 2**16


def puts(ratios: Tensor, strikes: Tensor) -> Tensor:
    """`[..., batches, K]`: each batch's mean payoff, from `ratios` `[..., batches, paths]`."""
    return torch.stack([_of_one_row(x, strikes) for x in ratios.flatten(0, -3)]).unflatten(
        0, ratios.shape[:-2]
    )


def _of_one_row(ratios: Tensor, strikes: Tensor) -> Tensor:
    grid = _grid(ratios.detach().flatten(), strikes.detach())
    points, nodes = len(grid), torch.exp(grid)
    # Each path is shared between two nodes so as to keep its mean, which leaves prices at nodes exact.
    cell, share = _locate(ratios, grid)
    masses = (
        ratios.new_zeros(len(ratios), points).scatter_add(1, cell, 1 - share).scatter_add(1, cell + 1, share)
    )
    lags = torch.arange(2 * points).to(grid)
    kernel = torch.exp(-torch.minimum(lags, 2 * points - lags) * (grid[1] - grid[0]) / 2)
    characteristic = torch.fft.rfft(masses * nodes.sqrt() / ratios.shape[1], 2 * points)
    covered = torch.fft.irfft(characteristic * torch.fft.rfft(kernel))[:, :points] * nodes.sqrt()
    cell, share = _locate(strikes, grid)
    return strikes - torch.lerp(covered[:, cell], covered[:, cell + 1], share)


def _grid(ratio: Tensor, strikes: Tensor) -> Tensor:
    """Log prices that span the paths and the strikes, finely for the bulk of the paths."""
    x = torch.log(ratio).clamp(min=min(-20.0, math.log(float(strikes.min()))))
    low, high = (float(end) for end in torch.cat([x, torch.log(strikes)]).aminmax())
    spread = max(float((x - x.median()).abs().mean()), 1e-9)
    points = 2 ** math.ceil(math.log2(min(16 + _POINTS_PER_SD * (high - low) / spread, _MAX_POINTS)))
    return torch.linspace(low - 1e-6, high + 1e-6, points, dtype=x.dtype, device=x.device)


def _locate(ratio: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    nodes = torch.exp(grid)
    cell = ((torch.log(ratio) - grid[0]) / (grid[1] - grid[0])).clamp(0, len(grid) - 2).long()
    return cell, ((ratio - nodes[cell]) / nodes.diff()[cell]).clamp(0, 1)
