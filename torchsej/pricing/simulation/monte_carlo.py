"""The Monte Carlo estimator: means over batches of paths, regressed on controls whose means are known."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.simulation import paths_fft
from torchsej.pricing.simulation.itinerary import Itinerary
from torchsej.progress import counted
from torchsej.simulation.risk_neutral import LOG_PRICE

_BATCHES = 64  # their spread gives a standard error to a tenth
_BLOCK_VALUES = 2**24  # path ends that are held at once


def batched(values: Tensor, pooled: bool = False) -> Tensor:
    """`[..., N, paths]` as `[..., N, batches, paths]`, with each antithetic pair in one batch.

    If `pooled`, N is 1 and each batch has its share of every row's paths. Under 2% of them are left over.
    """
    size = 2 * max(1, values.shape[-1] // (2 * _BATCHES))
    batches = values[..., : values.shape[-1] // size * size].unflatten(-1, (-1, size))
    return batches.transpose(-3, -2).flatten(-2).unsqueeze(-3) if pooled else batches


def controlled(paid: Tensor, controls: Tensor) -> Tensor:
    """Replicates `[1 + batches, ..., K]` of the means of `paid` `[..., batches, K]`.

    `controls` `[..., batches, C]` have means of zero, and what they explain is taken out. The first replicate
    is the estimate. Each other adds one batch's share of the error, so that the root of their summed squared
    distances from the first is the standard error, of the estimate or of any smooth function of several.
    """
    batches, count = controls.shape[-2:]
    mean, miss = paid.mean(-2, keepdim=True), controls.mean(-2, keepdim=True)
    residuals, centred = paid - mean, controls - miss
    gram = centred.mT @ centred
    ridge = torch.diag_embed(1e-12 * gram.diagonal(dim1=-2, dim2=-1) + 1e-24)
    slopes = torch.linalg.solve_ex(gram + ridge, centred.mT @ residuals).result
    errors = (residuals - centred @ slopes) * ((batches - 1) / batches) ** 0.5 / (batches - 1 - count)
    mean = mean - miss @ slopes
    return torch.cat([mean, mean + errors], -2).movedim(-2, 0)


def time_values(
    variants: Sequence[Dynamics], market: Expiries, clocks: Tensor, k: Tensor, pricer: Pricer, pooled: bool
) -> Tensor:
    """`[R, variants, N, options]`, for options with these `clocks` to run and log-moneyness `k`."""
    stops, position = np.unique(clocks.detach().numpy(), return_inverse=True)
    itinerary, order = Itinerary.of(variants[0].form, market, stops, pricer), position.argsort(kind="stable")
    strikes = k[order].exp().split(np.bincount(position).tolist())
    size = (
        len(variants[0]) if pooled else max(1, _BLOCK_VALUES // (len(variants) * len(stops) * pricer.paths))
    )
    blocks = []
    for rows in counted(Dynamics.side_by_side(variants).blocks(size * len(variants))):
        logs = itinerary.run(rows, pricer)[LOG_PRICE].unflatten(1, (-1, len(variants))).transpose(1, 2)
        found = [
            options(batched(x.exp(), pooled), levels, torch.where(levels < 1, -1.0, 1.0), pricer.method)
            for x, levels in zip(logs, strikes, strict=True)
        ]
        blocks.append(torch.cat(found, -1))
    values = torch.cat(blocks, 2)[..., order.argsort()]
    return values - values[0].clamp(max=0)


def options(ratios: Tensor, strikes: Tensor, signs: Tensor, method: str, control: bool = True) -> Tensor:
    """Replicates `[R, ..., K]` of European options, from S / F in `batched` form and strikes over F."""
    excess = ratios.mean(-1, keepdim=True) - 1
    check_martingale(excess[..., 0])
    puts = (paths_fft.puts if method == "paths-fft" else _puts)(ratios, strikes)
    return controlled(puts + (signs > 0) * (excess + 1 - strikes), excess[..., :control])


def _puts(ratios: Tensor, strikes: Tensor) -> Tensor:
    """`[..., batches, K]`. Each path is counted once, between the strikes on either side of it."""
    levels, order = strikes.sort()
    cells = torch.bucketize(ratios.detach().contiguous(), levels.detach())
    zeros = ratios.new_zeros(*ratios.shape[:-1], len(levels) + 1)
    counts, sums = (
        zeros.scatter_add(-1, cells, x).cumsum(-1)[..., :-1] for x in (torch.ones_like(ratios), ratios)
    )
    return ((counts * levels - sums) / ratios.shape[-1])[..., order.argsort()]


def check_martingale(excess: Tensor) -> None:
    """Warn if the batches' means of S / F - 1 miss zero: they have then missed a tail, as has their error."""
    within = excess.mean(-1).abs() <= 6 * excess.std(-1) / excess.shape[-1] ** 0.5 + 1e-9
    if not within.is_meta and not within.all():
        warnings.warn(
            "For some parameter sets the paths' mean is far from the forward, so their prices and standard "
            "errors cannot be trusted. Use fourier or more paths, and check that the model is not explosive.",
            stacklevel=3,
        )
