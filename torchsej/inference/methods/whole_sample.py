"""What the methods that learn from the whole sample at once share: their pilot run, and their result."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.results import FilterState
from torchsej.inference.execution.likelihood import FilterTarget
from torchsej.inference.joint_draws import JointDraws
from torchsej.inference.methods.learner import Progress
from torchsej.inference.sampling import sampler
from torchsej.inference.sampling.noise import centre_of
from torchsej.inference.sampling.population import SamplerOptions
from torchsej.inference.sampling.target import Estimator, evaluated
from torchsej.inference.tables import SummaryTable
from torchsej.models.fields import State
from torchsej.seeds import derive_seed, make_generator

#: A small population that is tempered from the prior to the posterior, which finds the main peak where a
#: climb might not.
PILOT = SamplerOptions(draws=128, particles=64, move="metropolis", max_sweeps=3, local_share=0.5)
#: Parameter draws under which the states by date are filtered.
FILTERED_DRAWS = 32
_USUAL_SWEEPS = 60
_STRETCH = 64  # dates


def pilot_progress(pilot: sampler.SamplerState) -> Progress:
    sweeps = pilot.population.effort.batches
    return Progress("pilot", sweeps, max(sweeps + 1, _USUAL_SWEEPS))


def filtered_states(
    target: FilterTarget, theta: Tensor, particles: int, seed: int, so_far: dict[str, Any] | None = None
) -> Generator[Progress, None, SummaryTable]:
    """Filter at each of the equally weighted rows `theta`, and summarise the states over all of them.

    The work so far is kept in `so_far`, and goes on from there if it is not empty.
    """
    if target.exact and not target.model.finite_states:
        table, steps = _exact_states(target, theta), range(1, len(target.returns) + 1)
        yield Progress.over_dates("filtering", steps, len(steps), table.bands(len(steps)), {})
        return table
    total, seed, equal = len(target.returns), derive_seed(seed, "hindsight"), theta.new_zeros(len(theta))
    estimator, so_far = Estimator(particles, centre_of(theta, equal), total), {} if so_far is None else so_far
    points, table = so_far.get("points"), SummaryTable(so_far.get("table"))
    while (time := points.time if points else 0) < total:
        if points is None:  # with no centre, so that the first date's cloud does not look ahead
            points = evaluated(target, theta, 1, Estimator(particles), seed)
            filters: Any = points.memory
            alive = points.log_likelihood.isfinite().double()
            draws = JointDraws.from_clouds(target.bind(theta), alive, filters, seed, 1)
        else:
            end = min(time + _STRETCH, total)
            living = target.foresee(points, end, estimator, seed).T.isfinite().contiguous().numpy()
            weights = np.where(living.any(1, keepdims=True), living, 1.0)
            draws, filters = target.joint_draws(points, weights, estimator, seed)
            points = replace(points, memory=filters, time=end)
        table.add_draws(draws.reported(target.model))
        so_far.update(points=points, table=table.arrays())
        steps = range(time + 1, points.time + 1)
        yield Progress.over_dates("filtering", steps, total, table.bands(len(steps)), {})
    return table


@torch.no_grad()
def _exact_states(target: FilterTarget, theta: Tensor) -> SummaryTable:
    """Each filter has one particle, so its means by date `[N, T, ...]` are its states."""
    p, periods, table = target.bind(theta), target.periods.to(target.filtering.device), SummaryTable()
    means = State(
        {
            name: x.double()
            for name, x in target.filtering.advance(p, periods, None, 0, means=True).means.items()
        }
    )
    target.particle_steps += len(theta) * len(periods)
    reported = on_host(means | target.model.derived(p, means))
    table.add_draws(
        State(
            {k: x.expand(len(theta), len(periods), *x.shape[2:]).transpose(0, 1) for k, x in reported.items()}
        )
    )
    return table


def result_fields(
    target: FilterTarget, returns: pd.Series, theta: Tensor, weights: Tensor, states: SummaryTable
) -> dict[str, Any]:
    """The fields of a posterior that has weighted draws for the last date alone."""
    parameters = SummaryTable()
    parameters.add_weighted(target.params(theta), weights.numpy()[None])
    return {
        "model": target.model,
        "returns": returns,
        "params": target.params(theta),
        "weights": weights,
        "parameters": parameters.to_frame(returns.index),
        "states": states.to_frame(returns.index),
        "evidence": pd.DataFrame({"log_evidence": math.nan, "increment": math.nan}, returns.index),
        "particle_steps": target.particle_steps,
    }


def last_states(memory: Any, rows: Tensor, seed: int) -> FilterState:
    """One particle of the filter in each of `rows`, drawn by weight."""
    return memory.particles_at(
        rows, torch.rand(len(rows), generator=make_generator(seed), dtype=torch.float64)
    )
