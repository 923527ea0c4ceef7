"""Resampling schemes on `[N, M]` weights, for any device, with no host synchronisation.

Under each, a particle's expected number of offspring is proportional to its weight.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """Over the last dimension; 0 where every weight is zero."""
    return (1 / torch.softmax(log_weights, -1).square().sum(-1)).nan_to_num(0.0)


def cumulative_weights(weights: Tensor) -> Tensor:
    """float64, up to a factor. A GPU adds in no fixed order, so there the terms are whole numbers."""
    if weights.is_cpu:
        return weights.cumsum(-1, dtype=torch.float64)
    shares = (weights.double() / weights.sum(-1, keepdim=True, dtype=torch.float64)).nan_to_num(0.0)
    return (shares * 2.0**52).long().cumsum(-1).double()


def _uniforms(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.rand(
        *weights.shape[:-1], count, generator=generator, dtype=torch.float64, device=weights.device
    )


def _invert(weights: Tensor, positions: Tensor) -> Tensor:
    """The particles at `positions` in [0, 1] of the cumulative weight, whatever that sums to."""
    cumulative = cumulative_weights(weights)
    # Strictly below the total, and searched from the right: a particle of zero weight is never found.
    targets = positions.clamp(max=1 - 2**-50) * cumulative[..., -1:]
    return torch.searchsorted(cumulative, targets, right=True).clamp(max=weights.shape[-1] - 1)


def systematic(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` evenly spaced positions with one random offset. Counting them is faster than a search."""
    cumulative = cumulative_weights(weights)
    offset = _uniforms(weights, 1, generator).clamp(max=1 - count * 2**-50)
    # A particle's offspring end before this position, which is where the next one's begin.
    ends = (
        (cumulative[..., :-1] / cumulative[..., -1:]).mul_(count).sub_(offset).ceil_().nan_to_num_(0).long()
    )
    starts = ends.new_zeros(*weights.shape[:-1], count + 1).scatter_add_(-1, ends, torch.ones_like(ends))
    return starts[..., :count].cumsum(-1)


def stratified(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """One independent position in each of `count` equal strata."""
    return _invert(
        weights, (torch.arange(count, device=weights.device) + _uniforms(weights, count, generator)) / count
    )


def multinomial(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Independent draws."""
    return _invert(weights, _uniforms(weights, count, generator))


def residual(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The whole part of each expected count for certain, and the rest by independent draws."""
    expected = count * weights.double() / weights.sum(-1, keepdim=True, dtype=torch.float64)
    certain = expected.floor().long().cumsum(-1).double()
    slots = torch.arange(count, dtype=torch.float64, device=weights.device).expand(*weights.shape[:-1], count)
    kept = torch.searchsorted(certain, slots.contiguous(), right=True)
    return torch.where(slots < certain[..., -1:], kept, multinomial(expected.frac(), count, generator))


SCHEMES: dict[str, Callable[[Tensor, int, torch.Generator], Tensor]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}
