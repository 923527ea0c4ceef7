"""Sample (parameter, state) pairs from the joint posterior: N weighted filters of M weighted particles each.

It is one systematic sample of all N M particles, in two stages: the filter, and a share of the way through
its weights. The second stage needs that filter alone, so it runs in the process that keeps it.
"""

from dataclasses import replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.results import FilterState, take_particles
from torchsej.models.fields import State
from torchsej.seeds import make_generator

_UNITS = 2.0**40  # to a filter's weight. Whole numbers add up alike, whichever filters come before.


class SharedFilters(Protocol):
    """Filters that other processes may keep."""

    def particles_at(self, rows: Tensor, shares: Tensor) -> FilterState: ...


def draw_jointly(
    weights: Tensor, filters: FilterState | SharedFilters, size: int, generator: torch.Generator
) -> tuple[Tensor, FilterState]:
    """`size` equally weighted draws, on the CPU: the row of each, and its state as a one-particle filter."""
    weights = weights.cpu().double()
    if isinstance(filters, FilterState):
        weights = weights * filters.log_weights.amax(1).isfinite().cpu()
    ends = weights.cumsum(0)
    offset = float(torch.rand((), generator=generator, dtype=torch.float64))
    targets = (torch.arange(size, dtype=torch.float64) + min(offset, 1 - 1e-9)) * (float(ends[-1]) / size)
    rows = torch.searchsorted(ends, targets, right=True).clamp_(max=len(weights) - 1)
    shares = (1 - (ends[rows] - targets) / weights[rows]).nan_to_num_(0.0)
    read = partial(particles_at, filters) if isinstance(filters, FilterState) else filters.particles_at
    return rows, read(rows, shares)


def sample_jointly(
    params: dict[str, Tensor], weights: Tensor, filters: FilterState, size: int, seed: int
) -> tuple[dict[str, Tensor], State]:
    """`size` equally weighted draws of the parameters and the carried state, on the filters' device."""
    rows, drawn = draw_jointly(weights, filters, size, make_generator(seed, "posterior"))
    device = filters.log_weights.device
    state = State({name: drawn.values[name][:, 0].to(device) for name in filters.carried})
    return {name: value.cpu()[rows].to(device) for name, value in params.items()}, state


def particles_at(filters: FilterState, rows: Tensor, shares: Tensor) -> FilterState:
    """From each of `rows`, the particle that lies its share of the way through the weights, on the CPU."""
    device = filters.log_weights.device
    rows, wanted, places = (x.to(device) for x in (rows, *rows.cpu().unique_consecutive(return_inverse=True)))
    columns = _columns_at(filters.log_weights[wanted], places, shares.to(device))
    values = State(on_host({name: value[rows, columns][:, None] for name, value in filters.values.items()}))
    alone = torch.zeros(len(rows), 1, dtype=filters.log_weights.dtype)
    return FilterState(values, alone, alone.long(), filters.carried, filters.time)


def resized(state: FilterState, particles: int, offsets: Tensor) -> FilterState:
    """A systematic sample of `particles` from each filter. `offsets` `[N]` are uniform draws."""
    device = state.log_weights.device
    rows, slots = torch.arange(len(offsets), device=device)[:, None], torch.arange(particles, device=device)
    columns = _columns_at(state.log_weights, rows, (offsets.to(device)[:, None] + slots) / particles)
    log_weights = state.log_weights.amax(1, keepdim=True).expand(-1, particles)
    return replace(state.mapped(lambda x: take_particles(x, columns)), log_weights=log_weights)


def _columns_at(log_weights: Tensor, rows: Tensor, shares: Tensor) -> Tensor:
    particles = log_weights.shape[1]
    if particles == 1:
        return torch.zeros_like(shares, dtype=torch.long)
    counts = log_weights.softmax(1).nan_to_num_(0.0).mul_(_UNITS).long().flatten().cumsum_(0)
    ends = counts[particles - 1 :: particles]
    totals = ends.diff(prepend=ends.new_zeros(1))[rows]
    targets = ends[rows] - totals + (shares.clamp(0, 1 - 4 / _UNITS) * totals).long()
    return (torch.searchsorted(counts, targets, right=True) - rows * particles).clamp_(0, particles - 1)
