"""Draws from N weighted filters of M weighted particles each.

One systematic sample of all N M particles, in two stages: the filter, and a share of the way through its
weights. The second stage needs that filter alone, so it can run wherever the filter is kept.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsej.filters.results import FilterState, take_particles
from torchsej.models.fields import State

if TYPE_CHECKING:
    from torchsej.inference.execution.bank import Filters

_UNITS = 2.0**40  # to a filter's weight. Whole numbers add up alike, whichever filters come before.


def draw_jointly(
    weights: Tensor, filters: "FilterState | Filters", size: int, generator: torch.Generator
) -> tuple[Tensor, State]:
    """`size` equally weighted draws: the row of each, and its state. All are on the CPU."""
    weights = weights.cpu().double()
    if isinstance(filters, FilterState):
        weights = weights * filters.log_weights.amax(1).isfinite().cpu()
    ends = weights.cumsum(0)
    offset = float(torch.rand((), generator=generator, dtype=torch.float64))
    targets = (torch.arange(size, dtype=torch.float64) + min(offset, 1 - 1e-9)) * (float(ends[-1]) / size)
    rows = torch.searchsorted(ends, targets, right=True).clamp_(max=len(weights) - 1)
    shares = (1 - (ends[rows] - targets) / weights[rows]).nan_to_num_(0.0)
    if not isinstance(filters, FilterState):
        return rows, filters.particles_at(rows, shares)
    there = rows.to(filters.log_weights.device)
    columns = columns_at(filters.log_weights, there, shares.to(there.device))
    return rows, State({name: value[there, columns].cpu() for name, value in filters.values.items()})


def resized(state: FilterState, particles: int, offsets: Tensor) -> FilterState:
    """The carried states, with `particles` in each filter. `offsets` `[N]` are uniform draws.

    A multiple of M is made of copies. Any other number is a systematic sample.
    """
    (filters, size), device = state.log_weights.shape, state.log_weights.device
    slots = torch.arange(particles, device=device)
    if particles % size == 0:
        columns = (slots // (particles // size)).expand(filters, -1)
        log_weights = state.log_weights.gather(1, columns)
    else:
        rows = torch.arange(filters, device=device)[:, None]
        columns = columns_at(state.log_weights, rows, (offsets.to(device)[:, None] + slots) / particles)
        log_weights = state.log_weights.amax(1, keepdim=True).expand(-1, particles)
    values = State({name: take_particles(state.values[name], columns) for name in state.carried})
    return FilterState(values, log_weights, columns, state.carried, state.time)


def columns_at(log_weights: Tensor, rows: Tensor, shares: Tensor) -> Tensor:
    """In each of `rows` of `[N, M]`, the particle that lies its share of the way through the weights."""
    particles = log_weights.shape[1]
    if particles == 1:
        return torch.zeros_like(rows)
    counts = log_weights.softmax(1).nan_to_num_(0.0).mul_(_UNITS).long().flatten().cumsum_(0)
    ends = counts[particles - 1 :: particles]
    totals = ends.diff(prepend=ends.new_zeros(1))[rows]
    targets = ends[rows] - totals + (shares.clamp(0, 1 - 4 / _UNITS) * totals).long()
    return (torch.searchsorted(counts, targets, right=True) - rows * particles).clamp_(0, particles - 1)
