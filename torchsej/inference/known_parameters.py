"""The work of `torchsej filter`: the likelihood and the states of one series, at known parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import torch

from torchsej.filters.devices import Workload, device_for
from torchsej.filters.particle_filter import ParticleFilter
from torchsej.filters.smoothing import smooth
from torchsej.inference.tables import LEVELS
from torchsej.limits import Cost
from torchsej.messages import Message, Option
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.progress import progress

# For each particle: a step, a step with its quantiles, the working memory, and a cloud kept for smoothing.
_STEP_SECONDS, _SORTED_STEP_SECONDS, _WORKING_BYTES, _CLOUD_BYTES = 1e-8, 3e-7, 256, 32


@dataclass(frozen=True)
class FilteredSeries:
    """`last` has each state's mean and quantiles on the last date, and `table` the same by date."""

    log_likelihood: float
    exact: bool
    last: dict[str, dict[str, float]]
    table: pd.DataFrame


@progress("Filtering")
def filter_series(
    model: Model,
    returns: pd.Series | pd.DataFrame,
    params: Mapping[str, float],
    *,
    particles: int,
    engine: str,
    device: str,
    seed: int,
    start: int,
    lag: int | None,
) -> FilteredSeries:
    """Filter all the `returns`. Quantiles are slow, so the table has only the rows from `start` on.

    With a `lag`, it also has each state's mean with that many periods of hindsight.
    """
    model.require_admissible(model.bind(params))
    pf = ParticleFilter(model, particles, engine)
    work = Workload(1, pf.particles, engine=pf.engine)
    pf.to(device_for(device, model, torch.tensor(returns.to_numpy()), work))
    pf.eval().requires_grad_(False)  # a model may hold a network
    Cost(
        pf.particles * (start * _STEP_SECONDS + (len(returns) - start) * _SORTED_STEP_SECONDS),
        pf.particles * (_WORKING_BYTES + _CLOUD_BYTES * min(lag or 0, len(returns))),
    ).require(
        f"Filtering {len(returns):,} returns with {pf.particles:,} particles",
        Message("Use fewer ", Option("particles"), "."),
        pf.device,
    )
    earlier = pf(returns.iloc[:start], params, seed=seed) if start else None
    later = pf(returns.iloc[start:], params, seed=seed, state=earlier and earlier.state, quantiles=LEVELS)
    increments = pd.concat([part.to_frame().log_likelihood_increment for part in (earlier, later) if part])
    if increments.sum() == -math.inf:
        raise ValueError(
            f"At these parameters the return of {increments.idxmin():%Y-%m-%d} has zero likelihood. "
            "Check their units."
        )
    table = later.to_frame()
    last = {
        name: {key: table[f"{name}_{key}"].iloc[-1] for key in ("mean", "q05", "q50", "q95")}
        for name in State(later.means).components()
    }
    if lag is not None:
        hindsight = smooth(pf, returns, params, lag=lag, seed=seed).to_frame()
        table = table.join(hindsight.rename(columns=lambda name: f"{name.removesuffix('_mean')}_smoothed"))
    return FilteredSeries(increments.sum(), pf.exact, last, table)
