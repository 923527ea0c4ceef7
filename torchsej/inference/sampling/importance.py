"""Renewal by importance sampling (Tran, Scharth, Pitt and Kohn, 2013).

When the weights have grown uneven, fit a proposal to the weighted points, draw a batch from it, estimate its
likelihoods from the first observation, and add it to the pool. Every point is weighed against the mixture of
all the pool's proposals (Cornuet, Marin, Mira and Robert, 2012). The weights then sum to the evidence, so its
error does not pile up from date to date, and no likelihood that was paid for is thrown away.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.sampling import scouts
from torchsej.inference.sampling.modes import Mode, Proposal, fit_weights, log_intensities, refitted
from torchsej.inference.sampling.noise import centre_of, measure_noise, particles_for
from torchsej.inference.sampling.population import Population, SamplerOptions
from torchsej.inference.sampling.target import Estimator, Points, Target
from torchsej.inference.sampling.weights import ess, pareto_k, truncated
from torchsej.seeds import derive_seed

#: The Pareto k above which a proposal puts more of its draws far out.
_WIDEN_ABOVE = 0.7
_LEAST_BATCH = 64
#: The oldest batch is dropped once its share of the ESS is under this multiple of its share of the points.
_LEAST_USE = 0.3
_SLOW_RENEWAL = 8  # batches, after which a renewal that is still far from its goal sends scouts
_FIT_TO_SCOUT = 0.4  # the share of the goal's ESS at which the modes are fitted well enough to scout from
_MOST_BATCHES = 24  # in the pool
#: With more parameters than this, a renewal's budget grows as the number of terms in their covariance.
_USUAL_DIMENSION = 11
_NOISE_AIM = 0.9  # of `max_noise`
#: The noise is measured again once the series has grown by this factor, and in a long renewal after so many
#: batches. The look ahead follows the centre twice as often.
_NOISE_GROWTH, _NOISE_BATCHES = 1.15, 6
#: With a log-likelihood whose sd is above this at the largest M, no number of draws gives a good ESS. A
#: renewal then gets only this share of its budget.
_UNUSABLE_NOISE, _NOISY_BUDGET_SHARE = 3.0, 0.2
#: On the first observations the posterior is as wide as the prior, and scouts have nowhere else to look.
FIRST_SCOUTING = 64
#: They go out again once the series has grown by this factor, or by the second after a crisis. That is two
#: renewals within so small a share of the series, and the scouts then wait so many observations for its end.
_SCOUT_GROWTH, _CRISIS_GROWTH, _CRISIS_GAP, _CRISIS_WAIT = 1.4, 1.03, 0.005, 40


@dataclass(frozen=True, eq=False)
class Pool:
    """Where a population's points came from, in batches, oldest first.

    Attributes:
        proposals: each batch's. The first may be None, for the prior.
        drawn, kept: each batch's draws, and how many of them were inside the prior's support.
        log_intensities: `[N, batches]`, each batch's draws times its proposal's density, at every point.
    """

    proposals: tuple[Proposal | None, ...]
    drawn: tuple[int, ...]
    kept: tuple[int, ...]
    log_intensities: Tensor

    @cached_property
    def _log_mixture(self) -> Tensor:
        return self.log_intensities.logsumexp(1)

    def log_weights(self, log_target: Tensor) -> Tensor:
        """The untruncated log weights `[N]`, from which Pareto's k and the evidence's error are estimated."""
        return (log_target - self._log_mixture).nan_to_num(*[-math.inf] * 3)

    def batches(self, first: int, end: int | None = None) -> "Pool":
        """The pool of some consecutive batches alone."""
        part, rows = slice(first, end), slice(sum(self.kept[:first]), sum(self.kept[:end]))
        return Pool(self.proposals[part], self.drawn[part], self.kept[part], self.log_intensities[rows, part])


@dataclass(frozen=True, eq=False)
class ImportanceState:
    """What importance renewal keeps from one step to the next.

    Attributes:
        pool: None if the population did not come from batches. It then only seeds the first proposal.
        measured, scouted, renewed: when the noise was last measured, scouts went out and a renewal began.
        next_scouting: the time at which scouts are next due.
        batches, drawn: the counts of batches and draws in the present renewal, or in the last one.
        too_noisy: whether the likelihood was last measured to be far too noisy, with no room for M to grow.
    """

    pool: Pool | None = None
    modes: tuple[Mode, ...] = ()
    searching: scouts.Scouts | None = None
    measured: int = 0
    scouted: int = 0
    renewed: int = 0
    next_scouting: int = FIRST_SCOUTING
    batches: int = 0
    drawn: int = 0
    too_noisy: bool = False

    def out_of_budget(self, drawn: int, budget: float) -> bool:
        return drawn >= budget * (_NOISY_BUDGET_SHARE if self.too_noisy else 1)


def from_prior(points: Points, drawn: int) -> ImportanceState:
    """The state of a population that is what is left of `drawn` draws from the prior."""
    return ImportanceState(
        Pool((None,), (drawn,), (len(points),), (math.log(drawn) + points.log_prior)[:, None])
    )


def scouts_due(state: ImportanceState, time: int | np.ndarray) -> bool | np.ndarray:
    return time >= state.next_scouting


def begin(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions
) -> tuple[Population, ImportanceState]:
    """Fit the modes to the weighted points, and tune the likelihood's estimator to this date."""
    time, due = population.points.time, state.next_scouting
    if time - state.renewed < _CRISIS_GAP * time and state.renewed > state.scouted:
        due = min(due, max(time + _CRISIS_WAIT, math.ceil(_CRISIS_GROWTH * state.scouted)))
    state = replace(state, batches=0, drawn=0, renewed=time, next_scouting=due)
    return _tuned(population, refit(population, state, target), target, options)


def refit(population: Population, state: ImportanceState, target: Target) -> ImportanceState:
    """Fit the modes to the weighted points."""
    return replace(
        state, modes=refitted(state.modes, target.bounds, population.points, population.log_weights)
    )


def step(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions, goal: float
) -> tuple[Population, ImportanceState, bool]:
    """One batch, or one round of the scouts. Also says whether the renewal is over.

    It is over once the ESS is at its `goal`, any scouts are back and their modes have had their trial, or
    once it has spent its budget.
    """
    time, size = population.points.time, ess(population.log_weights)
    if state.searching is not None:
        population, state = scout(population, state, target)
    elif _scouts_wanted(state, time, size, goal):
        population, state = send_scouts(population, state, target)
    else:
        if state.batches and state.batches % (_NOISE_BATCHES // 2) == 0 and not on_trial(state):
            state = state if state.batches % _NOISE_BATCHES else replace(state, measured=0)
            population, state = _tuned(population, state, target, options)
        population, state, _ = add_batch(population, state, target, _batch_size(state, size, goal), goal)
        # If this batch ends the renewal, a single mode can wait for the fit with which the next begins.
        if ess(population.log_weights) < goal or len(state.modes) > 1 or scouts_due(state, time):
            state = refit(population, state, target)
        population, state = _without_useless_batches(population, state, goal)
    if state.searching is not None:
        return population, state, False
    wanting = ess(population.log_weights) < goal or on_trial(state) or scouts_due(state, time)
    budget = options.budget * goal * max(len(target.bounds) / _USUAL_DIMENSION, 1) ** 2
    return population, state, not wanting or state.out_of_budget(state.drawn, budget)


def _scouts_wanted(state: ImportanceState, time: int, size: float, goal: float) -> bool:
    """Whether to send scouts: if they are due and the modes are well fitted, or if the renewal is slow.

    A slow renewal is often creeping along a ridge, at whose end a scout arrives sooner.
    """
    if state.batches >= _SLOW_RENEWAL and size < _FIT_TO_SCOUT * goal:
        return time >= max(_CRISIS_GROWTH * state.scouted, FIRST_SCOUTING)
    return bool(scouts_due(state, time)) and state.pool is not None and size >= _FIT_TO_SCOUT * goal


def on_trial(state: ImportanceState) -> bool:
    return any(mode.trial for mode in state.modes)


def _batch_size(state: ImportanceState, size: float, goal: float) -> int:
    """The next batch's draws, given the present ESS `size`. A slow renewal takes more, to save on fits.

    In a full pool a batch takes the place of the oldest, so it must be larger for the ESS to rise.
    """
    slow = state.drawn if size <= goal / 2 else 0
    full = sum(state.pool.drawn) if state.pool and len(state.pool.drawn) >= _MOST_BATCHES else 0
    return int(max(goal, _LEAST_BATCH, max(slow, full) * 2 / _MOST_BATCHES))


def add_batch(
    population: Population, state: ImportanceState, target: Target, size: int, goal: float
) -> tuple[Population, ImportanceState, Points | None]:
    """Draw about `size` points from the modes, and weigh the pool anew.

    Also gives the new points, or None if none of them was of any use.
    """
    population, seed = population.next_seed()
    old, pool = population.points, state.pool
    raw = population.log_weights if pool is None else pool.log_weights(old.log_target())
    proposal = Proposal.over(state.modes, size, heavy_tail=bool(pareto_k(raw.numpy()) > _WIDEN_ABOVE))
    # A mode on trial would be underrated by an estimator that is tuned to another.
    centres = [x.centre for x in state.modes if x.trial and target.log_prior(x.centre[None]).isfinite()]
    estimator = replace(population.estimator, centre=centres[0]) if centres else population.estimator
    theta = proposal.sample(seed)
    inside = (log_prior := target.log_prior(theta)).isfinite()
    theta = theta[inside]  # the rest weigh nothing, and need no likelihood
    modes = tuple(replace(mode, trial=max(mode.trial - 1, 0)) for mode in state.modes)
    state = replace(state, modes=modes, batches=state.batches + 1, drawn=state.drawn + proposal.size)
    if not len(theta):
        return population, state, None
    log_likelihood, memory = target.evaluate(theta, old.time, estimator, derive_seed(seed, "likelihood"))
    new = Points(theta, log_prior[inside], log_likelihood, theta.new_zeros(len(theta)), memory, old.time)
    proposals = (*pool.proposals, proposal) if pool else (proposal,)
    columns = log_intensities([each for each in proposals if each is not None], theta)
    if pool is None:
        if not new.log_likelihood.isfinite().any():
            return population, state, None
        points, pool = new, Pool(proposals, (proposal.size,), (len(new),), columns[0][:, None])
    else:
        if pool.proposals[0] is None:
            columns.insert(0, math.log(pool.drawn[0]) + new.log_prior)
        at_old = log_intensities([proposal], old.theta, fit_weights(population.log_weights, theta.shape[1]))
        intensities = torch.cat(
            [torch.column_stack([pool.log_intensities, *at_old]), torch.stack(columns, 1)]
        )
        points = old.joined(new)
        pool = Pool(proposals, (*pool.drawn, proposal.size), (*pool.kept, len(new)), intensities)
    log_weights = truncated(pool.log_weights(points.log_target()), goal)
    population = replace(
        population, points=points, log_weights=log_weights, effort=population.effort.after_batch()
    )
    return population, replace(state, pool=pool), new


def send_scouts(
    population: Population, state: ImportanceState, target: Target, hints: Tensor | None = None
) -> tuple[Population, ImportanceState]:
    population, seed = population.next_seed()
    time = population.points.time
    searching = scouts.init(target, state.modes[0], time, population.estimator, seed, hints)
    return population, replace(
        state, searching=searching, scouted=time, next_scouting=math.ceil(_SCOUT_GROWTH * time)
    )


def scout(
    population: Population, state: ImportanceState, target: Target
) -> tuple[Population, ImportanceState]:
    """One round of the scouts. After the last, what the scouts have found joins the modes."""
    assert state.searching is not None
    population, seed = population.next_seed()
    searching = scouts.step(
        state.searching, state.modes, target, population.points.time, population.estimator, seed
    )
    if not searching.done:
        return population, replace(state, searching=searching)
    return population, replace(state, searching=None, modes=scouts.found(searching, state.modes))


def _tuned(
    population: Population, state: ImportanceState, target: Target, options: SamplerOptions
) -> tuple[Population, ImportanceState]:
    """Twist the filters at the posterior's centre up to this date, and set M if the noise is due a check."""
    points, particles = population.points, population.estimator.particles
    estimator = Estimator(particles, centre_of(points.theta, population.log_weights), points.time)
    if points.time >= _NOISE_GROWTH * state.measured:
        population, seed = population.next_seed()
        noise = measure_noise(target, points.theta, population.log_weights, points.time, estimator, seed)
        too_noisy = particles >= options.max_particles and noise > _UNUSABLE_NOISE
        aim = _NOISE_AIM * options.max_noise
        particles = particles_for(aim, noise, particles, options.particles, options.max_particles)
        population = replace(population, effort=replace(population.effort, noise=noise))
        state = replace(state, measured=points.time, too_noisy=too_noisy)
    return replace(population, estimator=replace(estimator, particles=particles)), state


def _without_useless_batches(
    population: Population, state: ImportanceState, goal: float
) -> tuple[Population, ImportanceState]:
    """Drop the oldest batches while they add next to nothing, since each point costs a step on every date."""
    points, log_weights, pool = population.points, population.log_weights, state.pool
    log_target, size = points.log_target(), ess(log_weights)
    while pool is not None and len(pool.kept) > 2:
        rest = pool.batches(1)
        remaining = truncated(rest.log_weights(log_target[-sum(rest.kept) :]), goal)
        useful = 1 - ess(remaining) / size > _LEAST_USE * (1 - len(remaining) / len(points))
        if useful and (len(pool.kept) <= _MOST_BATCHES or ess(remaining) == 0):
            break
        pool, log_weights = rest, remaining
    if len(log_weights) < len(points):
        points = points.select(torch.arange(len(points) - len(log_weights), len(points)))
    return replace(population, points=points, log_weights=log_weights), replace(state, pool=pool)
