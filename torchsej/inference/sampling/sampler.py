"""Marginalised resample-move (Fulop and Li, 2013), also known as SMC²: a posterior for each observation.

    state = init(target, options, seed)
    while state.renewing or state.time < observations:
        state = step(state, target, options)

An observation multiplies each point's weight by its likelihood. When that leaves too low an ESS, the points
are renewed, by `importance` sampling or by `metropolis` moves. A step is one observation or one batch.

Between two renewals the points stand still and only their weights change, so those dates can be taken in at
once, as a `quiet_stretch`. The result is the same to the last bit wherever a stretch ends.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.sampling import importance, metropolis
from torchsej.inference.sampling.noise import centre_of
from torchsej.inference.sampling.population import Effort, Population, SamplerOptions
from torchsej.inference.sampling.target import Estimator, Memory, Points, Target, evaluated, extended
from torchsej.inference.sampling.weights import (
    effective_sizes,
    ess,
    log_sum_error,
    pareto_k,
    relative_weights,
)
from torchsej.seeds import derive_seed

_PRIOR_DRAWS = 2  # for each effective draw that importance sampling aims at
#: After a renewal that left the ESS below its threshold, the next waits until the series has grown by this
#: share, and twice as long after each further one. That bounds the work of a run that cannot reach its ESS.
_FIRST_WAIT = 0.02


class ZeroLikelihoodError(ValueError):
    """No point can explain an observation."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The same N points on T dates in a row: their `log_weights` and `log_likelihoods`, each `[T, N]`."""

    log_weights: np.ndarray
    log_likelihoods: np.ndarray

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def weights(self) -> np.ndarray:
        """`[T, N]`, each over the largest of its date."""
        return relative_weights(self.log_weights)


@dataclass(frozen=True, eq=False)
class SamplerState:
    """The sampler's whole state, as it is saved in a checkpoint.

    Attributes:
        move: the state of the way in which the population is renewed.
        renewing: whether a renewal is in hand. If not, the population is the posterior at its `time`.
        failures, retry_at: how many renewals in a row have failed, and the time until which none is tried.
    """

    population: Population
    move: importance.ImportanceState | metropolis.MetropolisState
    renewing: bool = False
    failures: int = 0
    retry_at: int = 0

    @property
    def time(self) -> int:
        return self.population.points.time

    @property
    def observing_seed(self) -> int:
        """The seed with which the points' likelihoods are extended."""
        return derive_seed(self.population.seed, "observe")

    @property
    def today(self) -> Stretch:
        """The stretch of the present date alone."""
        population = self.population
        return Stretch(population.log_weights.numpy()[None], population.points.log_likelihood.numpy()[None])

    def accuracy(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """By date, the weights' tail index and the log evidence's standard error, given the known modes."""
        raw, drawn, move = stretch.log_weights, len(self.population.points), self.move
        if isinstance(move, metropolis.MetropolisState):
            return pareto_k(raw), np.sqrt(move.variance + np.square(log_sum_error(raw, drawn)))
        if move.pool is not None:
            log_targets = self.population.points.log_prior + torch.from_numpy(stretch.log_likelihoods)
            raw, drawn = move.pool.log_weights(log_targets).numpy(), sum(move.pool.drawn)
        return pareto_k(raw), log_sum_error(raw, drawn)


def init(target: Target, options: SamplerOptions, seed: int) -> SamplerState:
    """Draws from the prior, before any observation."""
    size = options.draws * (_PRIOR_DRAWS if options.move == "importance" else 1)
    theta, estimator = target.sample_prior(size, derive_seed(seed, "prior")), Estimator(options.particles)
    theta = theta[target.log_prior(theta).isfinite()]  # a draw may have been rounded onto its support's edge
    points = evaluated(target, theta, 0, estimator, seed)
    population = Population(points, theta.new_full((len(theta),), -math.log(size)), estimator, seed)
    return SamplerState(
        population,
        importance.from_prior(points, size) if options.move == "importance" else metropolis.MetropolisState(),
    )


def restarted(
    target: Target,
    options: SamplerOptions,
    theta: Tensor,
    time: int,
    log_evidence: float,
    particles: int,
    seed: int,
) -> SamplerState:
    """From a few equally weighted draws of the posterior at `time`. The next observation renews them."""
    theta = theta[target.log_prior(theta).isfinite()]
    log_weights = theta.new_full((len(theta),), log_evidence - math.log(len(theta)))
    estimator = Estimator(particles, centre_of(theta, log_weights), time)
    population = Population(evaluated(target, theta, time, estimator, seed), log_weights, estimator, seed)
    return SamplerState(
        population,
        importance.ImportanceState() if options.move == "importance" else metropolis.MetropolisState(),
    )


def step(state: SamplerState, target: Target, options: SamplerOptions) -> SamplerState:
    """Go on with the renewal in hand, or else take in the next observation."""
    return _renew(state, target, options) if state.renewing else _observe(state, target, options)


def quiet_stretch(state: SamplerState, options: SamplerOptions, increments: Tensor) -> Stretch:
    """The dates before the first that needs a renewal, among the next T, whose `increments` are `[N, T]`."""
    population = state.population
    log_weights, log_likelihoods = (
        torch.column_stack([start, increments]).cumsum(1).T[1:].contiguous().numpy()
        for start in (population.log_weights, population.points.log_likelihood)
    )
    sizes = effective_sizes(log_weights)
    due = _renewal_due(state, options, state.time + 1 + np.arange(len(sizes)), sizes) | (sizes == 0)
    quiet = due.argmax() if due.any() else len(due)
    return Stretch(log_weights[:quiet], log_likelihoods[:quiet])


def after(state: SamplerState, stretch: Stretch, memory: Memory) -> SamplerState:
    """The state at the end of a quiet stretch, to which the likelihoods' `memory` has been extended."""
    log_weights, log_likelihood = (
        torch.tensor(x[-1]) for x in (stretch.log_weights, stretch.log_likelihoods)
    )
    time, population = state.time + len(stretch), state.population
    points = replace(population.points, log_likelihood=log_likelihood, memory=memory, time=time)
    population = replace(population, points=points, log_weights=log_weights, effort=Effort(ess(log_weights)))
    return replace(state, population=population)


def _renewal_due(
    state: SamplerState, options: SamplerOptions, times: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Whether each of `times` needs a renewal, if it leaves an ESS of `sizes` and none has come before it."""
    uneven, move = sizes < options.least_ess, state.move
    if isinstance(move, metropolis.MetropolisState):
        return uneven
    return (times >= state.retry_at) & (uneven | (move.pool is None) | importance.scouts_due(move, times))


def _observe(state: SamplerState, target: Target, options: SamplerOptions) -> SamplerState:
    before, time, move = state.population, state.time + 1, state.move
    advanced = extended(target, before.points, time, before.estimator, state.observing_seed)
    log_weights = require_weight(before.log_weights + advanced.pending, advanced)
    before = replace(before, effort=Effort(ess(log_weights)))
    population = replace(before, points=advanced.settled(), log_weights=log_weights)
    if not _renewal_due(state, options, np.array(time), np.array(before.effort.ess)):
        return replace(state, population=population)
    if isinstance(move, metropolis.MetropolisState):
        population, move = metropolis.begin(before, advanced, move, target, options)
    else:
        population, move = importance.begin(population, move, target, options)
    return replace(state, population=population, move=move, renewing=True)


def _renew(state: SamplerState, target: Target, options: SamplerOptions) -> SamplerState:
    if isinstance(state.move, metropolis.MetropolisState):
        population, moves, done = metropolis.step(state.population, state.move, target, options)
        return replace(state, population=population, move=moves, renewing=not done)
    population, move, done = importance.step(state.population, state.move, target, options, options.draws)
    if not done:
        return replace(state, population=population, move=move)
    size = ess(population.log_weights)
    failures = 0 if size >= options.least_ess else state.failures + 1
    retry_at = state.time + math.ceil(_FIRST_WAIT * 2 ** (failures - 1) * state.time) if failures else 0
    return SamplerState(
        replace(population, effort=population.effort.after_renewal(size)), move, False, failures, retry_at
    )


def require_weight(log_weights: Tensor, points: Points) -> Tensor:
    if not log_weights.isfinite().any():
        raise ZeroLikelihoodError(
            f"Every parameter draw gives the series zero likelihood by return number {points.time}. "
            "Check the data, or widen the priors."
        )
    return log_weights


def pilot(target: Target, time: int, options: SamplerOptions, seed: int) -> SamplerState:
    """A state whose renewal tempers the whole likelihood in, and so ends in a rough posterior at `time`."""
    prior = init(target, options, seed).population
    points = metropolis.all_pending(evaluated(target, prior.points.theta, time, prior.estimator, seed))
    require_weight(points.pending, points)
    return SamplerState(replace(prior, points=points), metropolis.MetropolisState("series"), renewing=True)
