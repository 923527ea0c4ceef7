"""Pick particles out of weighted clouds, each at a given share of the way through its cloud's weights."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.engines.engine import SampleByDate
from torchsej.filters.engines.exact.hamilton import FiniteChain
from torchsej.filters.engines.periods import Periods
from torchsej.filters.filtering import Filtering
from torchsej.filters.results import FilterResult, FilterState, take_particles
from torchsej.models.fields import Params, State

_UNITS = 2.0**40  # to a filter's weight. Whole numbers add up alike, whichever filters come before.


@torch.no_grad()
def draws_by_date(
    filtering: Filtering,
    p: Params,
    returns: Periods,
    state: FilterState,
    seed: int,
    spans: np.ndarray,
    size: int,
    **options: Any,
) -> tuple[State, FilterState]:
    """`Filtering.advance` with these `options`, drawing a sample of `size` states after each date.

    Gives each field as `[T, size, ...]` on the CPU, with zero in the slots that no filter supplies, and the
    last clouds. Neither depends on how the dates are cut into calls.

    Args:
        spans: `[N, T, 2]`, a low and a high end. Filter n supplies date t's slots j with `low <= j < high`.
            Slot j gets the particle that lies the share `(j - low) / (high - low)` of the way through its
            weights.
    """
    own, days = filtering.for_gaps(returns, state), len(returns)
    if not own.exact and own.runs_fused(p, returns):
        result = filtering.advance(p, returns, state, seed, sample=SampleByDate(spans, size), **options)
        return cast(State, result.sample), result.state
    dates, slots, rows, shares = _places(spans)
    if own.exact:
        result = filtering.advance(p, returns, state, seed, means=True, **options)
        values, state = _from_means(own, result, rows, dates, shares), result.state
    else:
        parts, counts = [], torch.bincount(dates, minlength=days).tolist()
        for day, *wanted in zip(returns.split(1), rows.split(counts), shares.split(counts), strict=True):
            state = filtering.advance(p, day, state, seed, **options).state
            parts.append(particles_at(state, *wanted).values)
        values = {name: torch.cat([part[name][:, 0] for part in parts]) for name in parts[0]}
    empty, places = (
        {k: x.new_zeros(days * size, *x.shape[1:]) for k, x in values.items()},
        dates * size + slots,
    )
    laid_out = {k: x.index_copy_(0, places, values[k]).unflatten(0, (days, size)) for k, x in empty.items()}
    return State(laid_out), state


def _places(spans: np.ndarray) -> tuple[Tensor, ...]:
    """Each draw's date, slot, filter and share, in the order of the dates."""
    low, high = spans.transpose(2, 1, 0).reshape(2, -1)
    first = np.ceil(low).astype(np.int64)
    counts = (np.ceil(high).astype(np.int64) - first).clip(0)
    cells = np.repeat(np.arange(len(counts)), counts)
    slots = np.arange(len(cells)) + (first - counts.cumsum() + counts)[cells]
    shares = (slots - low[cells]) / (high[cells] - low[cells])
    return tuple(map(torch.from_numpy, (cells // len(spans), slots, cells % len(spans), shares)))


def _from_means(
    exact: Filtering, result: FilterResult, rows: Tensor, dates: Tensor, shares: Tensor
) -> dict[str, Tensor]:
    """An exact filter's means are its one particle, or else hold the probability of each regime."""
    cells = (rows * result.increments.shape[1] + dates).to(result.increments.device)
    means = on_host({name: x.flatten(0, 1).index_select(0, cells) for name, x in result.means.items()})
    if not exact.model.finite_states:
        return means
    names = cast(FiniteChain, exact.model).indicators(torch.ones(1))
    log_law = torch.stack([means[name] for name in names], 1).log()
    regimes = _columns_at(log_law, torch.arange(len(rows)), shares)
    return {name: x[0].cpu()[regimes] for name, x in result.state.values.items()}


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
