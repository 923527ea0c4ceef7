"""Sample (parameter, state) pairs from the joint posterior: N weighted filters of M weighted particles each.

It is one systematic sample of all N M particles, in two stages: the filter, and a share of the way through
its weights. The second stage needs that filter alone, so it runs in the process that keeps it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.picking import particles_at
from torchsej.filters.results import FilterState
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.seeds import derive_seed, make_generator

#: States are summarised from this many of the N M particles, since sorting them all would cost more than
#: the filters. A mean is then good to 2% of the posterior sd.
STATE_DRAWS = 2048
_LARGEST_OFFSET = 1 - 1e-9  # so that rounding cannot lose the last draw
_GOLDEN = (math.sqrt(5) - 1) / 2


class SharedFilters(Protocol):
    """Filters that other processes may keep."""

    def particles_at(self, rows: Tensor, shares: Tensor) -> FilterState: ...


@dataclass(frozen=True)
class JointDraws:
    """S equally weighted draws on each of T dates, over which the N parameter sets stand still.

    Attributes:
        p, weights: the parameter sets as the model reads them, each `[N, 1]`, and their weights `[T, N]`.
        rows: `[T, S]`, the parameter set of each draw.
        values: the state of each draw, `[T, S, ...]`. The next step reads those that are `carried`.
    """

    p: Params
    weights: np.ndarray
    rows: np.ndarray
    values: State
    carried: tuple[str, ...]

    @classmethod
    def from_clouds(
        cls, p: Params, weights: Tensor, filters: FilterState | SharedFilters, seed: int, time: int
    ) -> Self:
        """For the one date on which the filters stand."""
        rows, drawn = draw_jointly(weights, filters, STATE_DRAWS, make_generator(seed, "states", time))
        values = State({name: x.transpose(0, 1) for name, x in drawn.values.items()})
        return cls(p, weights.cpu().double().numpy()[None], rows.numpy()[None], values, drawn.carried)

    @torch.no_grad()
    def reported(self, model: Model) -> State:
        """The states and the derived quantities, float64 `[T, S, ...]` on the CPU."""
        rows = torch.from_numpy(self.rows).flatten().to(next(iter(self.p.values())).device)
        p = Params({name: x.squeeze(1).index_select(0, rows)[:, None] for name, x in self.p.items()})
        values = State(
            {k: x.flatten(0, 1)[:, None].to(rows.device, torch.float64) for k, x in self.values.items()}
        )
        states = on_host({name: x[:, 0] for name, x in (values | model.derived(p, values)).items()})
        return State({name: x.unflatten(0, self.rows.shape) for name, x in states.items()})


def spans_of(weights: np.ndarray, size: int, seed: int, time: int) -> tuple[np.ndarray, np.ndarray]:
    """Share `size` draws among filters that have `weights` `[T, N]` on the dates after `time`.

    Gives the `spans` of `Filtering.draws_by_date`, and the `rows` of `JointDraws`.
    """
    dates, filters = weights.shape
    offsets = (derive_seed(seed, "states") / 2**63 + _GOLDEN * np.arange(time, time + dates)) % 1
    ends = np.column_stack([np.zeros(dates), weights]).cumsum(1)
    edges = ends / ends[:, -1:] * size - np.minimum(offsets, _LARGEST_OFFSET)[:, None]
    counts = np.diff(np.ceil(edges).astype(int))
    rows = np.tile(np.arange(filters), dates).repeat(counts.ravel()).reshape(dates, size)
    return np.stack([edges.T[:-1], edges.T[1:]], 2).copy(), rows


def draw_jointly(
    weights: Tensor, filters: FilterState | SharedFilters, size: int, generator: torch.Generator
) -> tuple[Tensor, FilterState]:
    """`size` equally weighted draws, on the CPU: the row of each, and its state as a one-particle filter."""
    weights = weights.cpu().double()
    if isinstance(filters, FilterState):
        weights = weights * filters.log_weights.amax(1).isfinite().cpu()
    ends = weights.cumsum(0)
    offset = float(torch.rand((), generator=generator, dtype=torch.float64))
    targets = (torch.arange(size, dtype=torch.float64) + min(offset, _LARGEST_OFFSET)) * (
        float(ends[-1]) / size
    )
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
