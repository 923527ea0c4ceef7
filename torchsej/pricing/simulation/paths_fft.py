"""European prices on a whole strike grid, from the empirical characteristic function of the paths.

A covered call pays `min(e**x, e**k) = e**(k/2) e**(x/2) e**(-|x - k| / 2)`, a convolution in k. One FFT of
the binned paths gives their characteristic function on the contour Re z = 1/2. Multiplying by the
transform of `e**(-|k| / 2)`, which is the grid's own 1 / (u**2 + 1/4), and inverting gives every strike.
"""

import math

import torch
from torch import Tensor

from torchsej.pricing.contracts import Prices
from torchsej.pricing.simulation.monte_carlo import pair_means
from torchsej.pricing.simulation.paths import Paths

_BATCHES = 32  # the standard error is the spread of as many independent estimates
_POINTS_PER_SD, _MAX_POINTS = 128, 2**16


def estimate(paths: Paths, strikes: Tensor, sign: float, control: bool) -> Prices:
    rows = [
        _one_maturity(paths, terminal / forward, strikes / forward, sign, control)
        for surface in paths.terminal
        for terminal, forward in zip(surface, paths.forward, strict=True)
    ]
    values = torch.stack(rows, 1).unflatten(1, paths.terminal.shape[:2])
    return Prices(*(values * (paths.discount * paths.forward)[:, None]))


def _one_maturity(paths: Paths, ratio: Tensor, strikes: Tensor, sign: float, control: bool) -> Tensor:
    """`[2, K]`: the undiscounted prices and their errors, where the forward is one."""
    pair = 2 if paths.antithetic else 1
    batches = min(_BATCHES, len(ratio) // (8 * pair))
    parts = ratio[: len(ratio) // (batches * pair) * batches * pair].reshape(batches, -1)
    grid = _grid(ratio, strikes)
    masses = torch.cat([_binned(x, _weights(paths, x, control), grid) for x in (ratio[None], parts)])

    points, nodes = len(grid), torch.exp(grid)
    lags = torch.arange(2 * points).to(grid)
    kernel = torch.exp(-torch.minimum(lags, 2 * points - lags) * (grid[1] - grid[0]) / 2)
    characteristic = torch.fft.rfft(masses * nodes.sqrt(), 2 * points)
    covered = torch.fft.irfft(characteristic * torch.fft.rfft(kernel))[:, :points] * nodes.sqrt()

    cell, share = _locate(strikes, grid)
    ceiling = (masses * nodes).sum(1, keepdim=True) if sign > 0 else strikes
    values = ceiling - torch.lerp(covered[:, cell], covered[:, cell + 1], share)
    return torch.stack([values[0].clamp(min=0), values[1:].std(0) / math.sqrt(batches)])


def _grid(ratio: Tensor, strikes: Tensor) -> Tensor:
    """Log prices that span the paths and the strikes, finely for the bulk of the paths."""
    x = torch.log(ratio).clamp(min=min(-20.0, math.log(float(strikes.min()))))
    low, high = (float(end) for end in torch.cat([x, torch.log(strikes)]).aminmax())
    spread = max(float((x - x.median()).abs().mean()), 1e-9)
    points = 2 ** math.ceil(math.log2(min(16 + _POINTS_PER_SD * (high - low) / spread, _MAX_POINTS)))
    return torch.linspace(low - 1e-6, high + 1e-6, points, dtype=x.dtype, device=x.device)


def _weights(paths: Paths, ratio: Tensor, control: bool) -> Tensor:
    """The control as weights: under them the mean of each row is exactly one."""
    if not control:
        return torch.full_like(ratio, 1 / ratio.shape[1])
    excess = pair_means(paths, ratio - 1)
    centred = excess - (miss := excess.mean(1, keepdim=True))
    weights = (1 - miss * centred / centred.square().mean(1, keepdim=True).clamp(min=1e-24)) / ratio.shape[1]
    return weights.repeat_interleave(2, 1) if paths.antithetic else weights


def _binned(ratio: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """Each path is shared between two nodes so as to keep its mean, which leaves prices at nodes exact."""
    cell, share = _locate(ratio, grid)
    masses = ratio.new_zeros(len(ratio), len(grid))
    return masses.scatter_add_(1, cell, weights * (1 - share)).scatter_add_(1, cell + 1, weights * share)


def _locate(ratio: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    nodes = torch.exp(grid)
    cell = ((torch.log(ratio) - grid[0]) / (grid[1] - grid[0])).clamp(0, len(grid) - 2).long()
    return cell, ((ratio - nodes[cell]) / nodes.diff()[cell]).clamp(0, 1)
