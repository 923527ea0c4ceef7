"""Whole paths of the states given all the returns, each the ancestry of a twisted filter's particle.

A filter's last particles nearly all descend from one early particle, so each filter gives a single path. The
look-ahead table keeps the ancestors that the later returns favour (Guarniero, Johansen and Lee, 2017).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.engine import ADMISSIBLE
from torchsej.filters.engines.periods import Periods
from torchsej.filters.filtering import Filtering
from torchsej.filters.look_ahead import LookAhead
from torchsej.filters.resampling import multinomial
from torchsej.filters.results import FilterState
from torchsej.models.fields import Params, State
from torchsej.progress import counted
from torchsej.seeds import derive_seed, make_generator

#: The particle-steps whose states are held at a time: by a kernel, which is quickest if they stay near the
#: cache, and by the torch engine, which is quickest with many filters at once.
_KERNEL_STEPS, _TORCH_STEPS = 2**20, 2**23
_FEWEST_FILTERS = 4  # of a kernel's call, to share among threads


@dataclass(frozen=True)
class _Stretch:
    """Some filters on some dates: their `values` `[N, T, M, ...]`, and `parents` `[N, T, M]`."""

    values: State
    parents: Tensor
    last: FilterState


@torch.no_grad()
def state_paths(
    filtering: Filtering, p: Params, returns: Tensor, ahead: LookAhead | None, seed: int
) -> State:
    """For each row of `p` a path `[N, T, ...]`, on the CPU. It is NaN where the row's likelihood is zero."""
    periods = Periods.of(filtering.model, returns)
    if filtering.exact and not (filtering.model.finite_states or periods.gaps.any()):
        exact = filtering.advance(p, periods, None, seed, means=True)  # one particle is its own mean
        lost = exact.log_likelihood.isinf().nonzero()[:, 0]
        return State({name: x.index_fill(0, lost, math.nan).cpu() for name, x in exact.means.items()})
    rows, particles = len(p[ADMISSIBLE]), filtering.settings.particles
    if filtering.runs_fused(p, returns):
        filters, dates = max(_KERNEL_STEPS // (len(returns) * particles), _FEWEST_FILTERS), len(returns)
        dates = min(dates, max(_TORCH_STEPS // (filters * particles), 1))
    else:
        filters = max(min(rows, _TORCH_STEPS // (math.isqrt(len(returns)) * particles)), 1)
        dates = max(_TORCH_STEPS // (filters * particles), 1)
    parts, pieces = [], periods.split(dates)
    for first in counted(range(0, rows, filters), math.ceil(rows / filters)):
        own = Params({name: x[first : first + filters] for name, x in p.items()})
        parts.append(_traced(filtering, own, pieces, ahead, derive_seed(seed, "paths", first)))
    return State({name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def _traced(
    filtering: Filtering, p: Params, pieces: list[Periods], ahead: LookAhead | None, seed: int
) -> State:
    """Filter forwards keeping only where each piece starts, and then each piece again, from the last."""
    starts: list[FilterState | None] = [None]
    for piece in pieces[:-1]:
        starts.append(filtering.advance(p, piece, starts[-1], seed, look_ahead=ahead).state)
    traced, chosen, alive = [], list[int](), torch.empty(0)
    for piece in reversed(pieces):
        stretch = _stretch(filtering, p, piece, starts.pop(), ahead, seed)
        if not chosen:
            weights = stretch.last.weights.cpu()
            alive = weights.sum(1) > 0
            chosen = multinomial(weights, 1, make_generator(seed, "last"))[:, 0].tolist()
        lines = np.array(list(map(_lineage, stretch.parents.cpu().numpy(), chosen)))
        chosen = lines[:, 0].tolist()
        places = torch.arange(len(lines))[:, None], torch.arange(len(piece)), torch.from_numpy(lines[:, 1:])
        traced.append({name: x[places].cpu() for name, x in stretch.values.items()})
    paths = State({name: torch.cat([x[name] for x in reversed(traced)], 1) for name in traced[0]})
    for path in paths.values():
        path[~alive] = math.nan
    return paths


def _stretch(
    filtering: Filtering,
    p: Params,
    returns: Periods,
    start: FilterState | None,
    ahead: LookAhead | None,
    seed: int,
) -> _Stretch:
    if filtering.runs_fused(p, returns):
        result = filtering.advance(p, returns, start, seed, look_ahead=ahead, history=True)
        assert result.history is not None
        scalars = result.history.scalars
        fields = filtering.traced(p, returns).unpack(scalars.flatten(0, 1))
        values = State({name: x.unflatten(0, scalars.shape[:2])[:, 1:] for name, x in fields.items()})
        return _Stretch(values, result.history.ancestors, result.state)
    days = [day.state for day in filtering.days(p, returns, start, seed, ahead)]
    values = State({name: torch.stack([day.values[name] for day in days], 1) for name in days[0].values})
    return _Stretch(values, torch.stack([day.ancestors for day in days], 1), days[-1])


def _lineage(parents: np.ndarray, particle: int) -> list[int]:
    """The ancestors of a last `particle` by date, from the one before the first date to itself."""
    line = [particle]
    for date in reversed(range(len(parents))):
        line.append(parents.item(date, line[-1]))
    return line[::-1]
