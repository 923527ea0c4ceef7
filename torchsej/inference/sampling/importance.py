"""Renewal by importance sampling (Tran, Scharth, Pitt and Kohn, 2013).

When the weights have grown uneven, fit a proposal to the weighted points, draw a batch from it, estimate its
likelihoods from the first observation, and add it to the `pool`. The evidence on a date rests on that date's
pool alone, so its error does not pile up.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.sampling import scouts
from torchsej.inference.sampling.modes import Mode, Proposal, log_intensities, nearest, refitted
from torchsej.inference.sampling.noise import centre_of, measure_noise, particles_for
from torchsej.inference.sampling.pool import MOST_BATCHES, Pool
from torchsej.inference.sampling.population import Population, SamplerOptions, Stretch
from torchsej.inference.sampling.scouts import Scouts
from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated
from torchsej.inference.sampling.weights import ess, log_sum_error, pareto_k, truncated
from torchsej.seeds import derive_seed

_PRIOR_DRAWS = 2  # for each effective draw
LEAST_BATCH = 64
#: With more parameters than this, a renewal's budget grows as the number of terms in their covariance.
_USUAL_DIMENSION = 11
_NOISE_AIM = 0.9  # of `max_noise`
#: The noise is measured again once the series has grown by this factor, and in a long renewal after so many
#: batches. The look ahead follows the centre twice as often.
_NOISE_GROWTH, _NOISE_BATCHES = 1.15, 6
#: With a log-likelihood whose sd is above this at the largest M, no number of draws gives a good ESS. A
#: renewal then gets only this share of its budget.
_UNUSABLE_NOISE, _NOISY_BUDGET_SHARE = 3.0, 0.2
#: After a renewal that left the ESS below its threshold, the next waits until the series has grown by this
#: share, and twice as long after each further one. That bounds the work of a run that cannot reach its ESS.
_FIRST_WAIT = 0.02
#: On the first observations the posterior is as wide as the prior, and scouts have nowhere else to look.
FIRST_SEARCH = 64
_SCOUT_PARTICLES = 128  # beyond which they take half of M, since a climb bears more noise than weights do
#: A search waits for a fit to this share of the goal's ESS, but for no more than so many batches: a slow
#: renewal is often creeping along a ridge, at whose end a scout arrives sooner.
_FIT_TO_SEARCH, _SLOW_RENEWAL = 0.4, 8


@dataclass(frozen=True, eq=False)
class ImportanceState:
    """A `sampler.RenewalMove`, and what it keeps from one step to the next.

    Attributes:
        pool: None if the population did not come from batches. It then only seeds the first proposal.
        scouts: those of the search in hand, or else of the last.
        alarms: between renewals, the population's first points are scouts, with no weight. A search is due
            once the log-likelihood of one, less the log evidence, passes its alarm.
        measured, searched: when the noise was last measured, and when scouts last went out.
        batches, drawn: the counts of batches and draws in the present renewal, or in the last one.
        too_noisy: whether the likelihood was last measured to be far too noisy, with no room for M to grow.
        failures, retry_at: how many renewals in a row have failed, and the time until which none is tried.
    """

    pool: Pool | None = None
    modes: tuple[Mode, ...] = ()
    scouts: Scouts | None = None
    alarms: tuple[float, ...] = ()
    measured: int = 0
    searched: int = 0
    next_search: int = FIRST_SEARCH
    batches: int = 0
    drawn: int = 0
    too_noisy: bool = False
    failures: int = 0
    retry_at: int = 0

    @classmethod
    def from_prior(cls, target: Target, options: SamplerOptions, seed: int) -> tuple[Population, Self]:
        size = _PRIOR_DRAWS * options.draws
        population = Population.from_prior(target, size, options.particles, seed)
        log_intensities = math.log(size) + population.points.log_prior[:, None]
        return population, cls(Pool((None,), (size,), (len(population.points),), log_intensities))

    @property
    def searching(self) -> bool:
        return self.scouts is not None and len(self.scouts.climbing) > 0

    @property
    def on_trial(self) -> bool:
        return any(mode.trial for mode in self.modes)

    def out_of_budget(self, drawn: int, budget: float) -> bool:
        return drawn >= budget * (_NOISY_BUDGET_SHARE if self.too_noisy else 1)

    def due(self, stretch: Stretch, times: np.ndarray, options: SamplerOptions) -> np.ndarray:
        uneven = stretch.sizes < options.least_ess
        search = (times >= self.next_search) | self._alarmed(stretch)
        return (times >= self.retry_at) & (uneven | search | (self.pool is None))

    def accuracy(self, points: Points, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        raw, drawn = stretch.log_weights, len(points)
        if self.pool is not None:
            log_targets = (points.log_prior + torch.from_numpy(stretch.log_likelihoods))[
                :, len(self.alarms) :
            ]
            raw, drawn = self.pool.log_weights(log_targets).numpy(), sum(self.pool.drawn)
        return pareto_k(raw), log_sum_error(raw, drawn)

    def begin(
        self, before: Population, advanced: Points, target: Target, options: SamplerOptions
    ) -> tuple[Population, "ImportanceState"]:
        population = before.observed(advanced)
        due = advanced.time if self._alarmed(population.today).item() else self.next_search
        return prepared(population, replace(self, next_search=due), target, options)

    def step(
        self, population: Population, target: Target, options: SamplerOptions
    ) -> tuple[Population, "ImportanceState", bool]:
        """One batch, or one round of the scouts.

        The renewal is over once the ESS is at its goal, any scouts are back and their modes have had their
        trial, or once it has spent its budget.
        """
        time, size, goal = population.points.time, ess(population.log_weights), options.draws
        fitted = self.pool is not None and (size >= _FIT_TO_SEARCH * goal or self.batches >= _SLOW_RENEWAL)
        if self.searching or (time >= self.next_search and fitted):
            population, state = search(population, self, target)
        else:
            population, state = _renewed(population, self, target, options)
        size = ess(population.log_weights)
        wanting = size < goal or state.on_trial or time >= state.next_search
        budget = options.budget * goal * max(len(target.bounds) / _USUAL_DIMENSION, 1) ** 2
        if state.searching or (wanting and not state.out_of_budget(state.drawn, budget)):
            return population, state, False
        failures = 0 if size >= options.least_ess else state.failures + 1
        retry_at = time + math.ceil(_FIRST_WAIT * 2 ** (failures - 1) * time) if failures else 0
        population = replace(population, effort=population.effort.after_renewal(size))
        return *_watching(population, replace(state, failures=failures, retry_at=retry_at), target), True

    def _alarmed(self, stretch: Stretch) -> np.ndarray:
        watched = stretch.log_likelihoods[:, : len(self.alarms)]
        return (watched > stretch.log_evidences[:, None] + self.alarms).any(1)


def prepared(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions
) -> tuple[Population, ImportanceState]:
    """Fit the modes to the weighted points, and tune the likelihood's estimator to this date."""
    population = population.last(len(population.points) - len(state.alarms))
    state = replace(state, alarms=(), batches=0, drawn=0)
    return _tuned(population, refit(population, state, target), target, options)


def refit(population: Population, state: ImportanceState, target: Target) -> ImportanceState:
    """Fit the modes to the weighted points."""
    return replace(
        state, modes=refitted(state.modes, target.bounds, population.points, population.log_weights)
    )


def _renewed(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions
) -> tuple[Population, ImportanceState]:
    """After one more batch. A slow renewal takes larger ones, to save on fits."""
    goal, pool = options.draws, state.pool
    if state.batches and state.batches % (_NOISE_BATCHES // 2) == 0:
        state = state if state.batches % _NOISE_BATCHES else replace(state, measured=0)
        population, state = _tuned(population, state, target, options)
    slow = state.drawn if ess(population.log_weights) <= goal / 2 else 0
    # In a full pool a batch takes the place of the oldest, so it must be larger for the ESS to rise.
    full = sum(pool.drawn) if pool and len(pool.drawn) >= MOST_BATCHES else 0
    size = int(max(goal, LEAST_BATCH, max(slow, full) * 2 / MOST_BATCHES))
    population, state, _ = add_batch(population, state, target, size, goal)
    # If this batch ends the renewal, a single mode can wait for the fit with which the next begins.
    if (
        ess(population.log_weights) < goal
        or len(state.modes) > 1
        or population.points.time >= state.next_search
    ):
        state = refit(population, state, target)
    if state.pool is None:
        return population, state
    population, pool = state.pool.pruned(population, goal)
    return population, replace(state, pool=pool)


def add_batch(
    population: Population, state: ImportanceState, target: Target, size: int, goal: float
) -> tuple[Population, ImportanceState, Points | None]:
    """Draw about `size` points from the modes, and weigh the pool anew.

    Also gives the new points, or None if none of them was of any use.
    """
    population, seed = population.next_seed()
    old, pool = population.points, state.pool
    proposal = Proposal.over(state.modes, size)
    theta = proposal.sample(seed)
    theta = theta[target.log_prior(theta).isfinite()]  # the rest weigh nothing, and need no likelihood
    modes = tuple(replace(mode, trial=max(mode.trial - 1, 0)) for mode in state.modes)
    state = replace(state, modes=modes, batches=state.batches + 1, drawn=state.drawn + proposal.size)
    if not len(theta):
        return population, state, None
    # Each mode has its own look ahead, since another's can double the likelihood's variance.
    owners, parts = nearest(modes, theta), []
    for number in owners.unique().tolist():
        estimator = replace(population.estimator, centre=modes[number].pivot)
        parts.append(
            evaluated(target, theta[owners == number], old.time, estimator, derive_seed(seed, number))
        )
    new = parts[0].joined(*parts[1:]) if len(parts) > 1 else parts[0]
    if pool is not None:
        points, pool = old.joined(new), pool.with_batch(proposal, new, population)
    elif new.log_likelihood.isfinite().any():
        (column,) = log_intensities([proposal], new.theta)
        points, pool = new, Pool((proposal,), (proposal.size,), (len(new),), column[:, None])
    else:
        return population, state, None
    log_weights = truncated(pool.log_weights(points.log_target()), goal)
    population = replace(
        population, points=points, log_weights=log_weights, effort=population.effort.after_batch()
    )
    return population, replace(state, pool=pool), new


def search(
    population: Population, state: ImportanceState, target: Target, hints: Tensor | None = None
) -> tuple[Population, ImportanceState]:
    """One round of the scouts, who set out if they are not `searching`. Their finds join the modes."""
    (population, seed), time = population.next_seed(), population.points.time
    out, known, particles = state.scouts, state.modes, population.estimator.particles
    estimator = replace(population.estimator, particles=max(particles // 2, min(particles, _SCOUT_PARTICLES)))
    if out is None or not state.searching:
        out = scouts.init(known, out, target, time, estimator, derive_seed(seed, "start"), hints)
    state = replace(state, scouts=(out := scouts.step(out, known, target, time, estimator, seed)))
    if state.searching:
        return population, state
    modes = scouts.found(out, known, target, time, estimator, derive_seed(seed, "shape"))
    return population, replace(state, modes=modes, searched=time, next_search=out.next_search(modes, time))


def _watching(
    population: Population, state: ImportanceState, target: Target
) -> tuple[Population, ImportanceState]:
    """Put the scouts that are worth following before the pool, so that each observation extends them too."""
    if state.scouts is None or not len(rows := state.scouts.watched):
        return population, state
    (population, seed), points = population.next_seed(), population.points
    watched = evaluated(target, state.scouts.theta[rows], points.time, population.estimator, seed)
    out = state.scouts.with_alarms(rows, watched.log_likelihood - population.log_evidence)
    log_weights = torch.cat([points.theta.new_full((len(rows),), -math.inf), population.log_weights])
    population = replace(population, points=watched.joined(points), log_weights=log_weights)
    return population, replace(state, scouts=out, alarms=tuple(out.alarms[rows].tolist()))


def _tuned(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions
) -> tuple[Population, ImportanceState]:
    """Twist each mode's filters at its centre up to this date, and set M if the noise is due a check."""
    points, particles = population.points, population.estimator.particles
    owners = nearest(state.modes, points.theta)
    own = [population.log_weights.masked_fill(owners != k, -math.inf) for k in range(len(state.modes))]
    modes = tuple(
        replace(mode, pivot=centre_of(points.theta, log_weights)) if log_weights.isfinite().any() else mode
        for mode, log_weights in zip(state.modes, own, strict=True)
    )
    estimator, state = Estimator(particles, modes[0].pivot, points.time), replace(state, modes=modes)
    if points.time >= _NOISE_GROWTH * state.measured and own[0].isfinite().any():
        population, seed = population.next_seed()
        noise = measure_noise(target, points.theta, own[0], points.time, estimator, seed)
        too_noisy = particles >= options.max_particles and noise > _UNUSABLE_NOISE
        aim = _NOISE_AIM * options.max_noise
        particles = particles_for(aim, noise, particles, options.particles, options.max_particles)
        population = replace(population, effort=replace(population.effort, noise=noise))
        state = replace(state, measured=points.time, too_noisy=too_noisy)
    return replace(population, estimator=replace(estimator, particles=particles)), state
