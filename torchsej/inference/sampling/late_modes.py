"""Whether a mode that has just been found held mass on earlier dates, whose results then lack it.

A mode's mass on an earlier date is its mass now, times the mean over its draws of their likelihood then over
their likelihood now. The later returns only tell where to look: a date that is learned again conditions on
none of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.sampling.importance import ImportanceState
from torchsej.inference.sampling.modes import TRIAL_BATCHES, Mode, nearest, refitted
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.sampler import SamplerState
from torchsej.inference.sampling.target import Target
from torchsej.seeds import derive_seed, make_generator

_DRAWS = 32
#: A mode's mass over the evidence without it. The first adds more to the log evidence than its usual error,
#: and is worth going back for. Learning starts again from the last date on which it was below the second.
_MUCH, _LITTLE = 0.25, 0.03


@dataclass(frozen=True, eq=False)
class LateMode:
    """A `mode` that the results lack after the first `kept` dates."""

    mode: Mode
    kept: int

    def added_to(self, population: Population, target: Target) -> SamplerState:
        """The state from which to learn again, given draws of the posterior on the last date that is kept."""
        known = refitted((), target.bounds, population.points, population.log_weights)
        mode = replace(self.mode, log_share=-math.inf, trial=TRIAL_BATCHES, parts=None, ahead=None)
        return SamplerState(population, ImportanceState(modes=(*known, mode)))


def late_mode(
    state: SamplerState, target: Target, log_evidences: np.ndarray, draws: Callable[[slice], Tensor]
) -> LateMode | None:
    """After a renewal, given the `log_evidences` before it, and some dates' `draws` `[T, N, D]`.

    It looks back over half of the series at most, beyond which the estimate's variance is infinite.
    """
    population, time, start = state.population, state.time, state.time // 2
    modes = state.move.modes if isinstance(state.move, ImportanceState) else ()
    if (number := next((k for k, x in enumerate(modes) if x.found == time), None)) is None:
        return None
    mode, seed = modes[number], derive_seed(population.seed, "late mode", time)
    own = population.log_weights.masked_fill(nearest(modes, population.points.theta) != number, -math.inf)
    if not own.logsumexp(0) - population.log_evidence > math.log(_LITTLE):
        return None
    rows = population.points.theta[systematic(own.softmax(0), _DRAWS, make_generator(seed))]
    estimator = replace(population.estimator, centre=mode.pivot)
    memory = target.evaluate(rows, start, replace(estimator, horizon=start), seed)[1]
    since = target.extend(rows, memory, time, estimator, seed)[0].flip(1).cumsum(1).flip(1)
    since = since[since[:, 0].isfinite()]
    if not len(since):
        return None
    # Noise raises a mean of ratios, and cannot raise the mean of their logarithms, which therefore decides.
    if own.logsumexp(0) - since[:, -1].mean() - log_evidences[-1] < math.log(_MUCH):
        return None
    log_masses = own.logsumexp(0) + (-since).logsumexp(0) - math.log(len(since))
    shares = (log_masses - torch.from_numpy(log_evidences[start - 1 :])).exp().clamp(max=1)
    # The draws of some date may have had the mode already, as a part of another.
    theta = draws(slice(start - 1, time - 1))
    had = (nearest(modes, theta.flatten(0, 1)) == number).reshape(theta.shape[:2]).double().mean(1)
    kept = start + int(np.flatnonzero((shares < _LITTLE) | (had > _MUCH * shares)).max(initial=0))
    return LateMode(mode, kept) if kept < time - 1 else None
