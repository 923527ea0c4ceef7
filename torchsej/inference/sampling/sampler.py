"""Marginalised resample-move (Fulop and Li, 2013), also known as SMC²: a posterior for each observation.

    state = init(target, options, seed)
    while state.renewing or state.time < observations:
        state = step(state, target, options)

An observation multiplies each point's weight by its likelihood. When that leaves too low an ESS, the points
are renewed, by `importance` sampling or by `metropolis` moves. A step is one observation or one batch.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchsej.inference.sampling import importance, metropolis
from torchsej.inference.sampling.noise import centre_of
from torchsej.inference.sampling.population import Effort, Population, SamplerOptions
from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated, extended
from torchsej.inference.sampling.weights import ess, log_sum_error, pareto_k
from torchsej.seeds import derive_seed

_PRIOR_DRAWS = 2  # for each effective draw that importance sampling aims at
#: After a renewal that left the ESS below its threshold, the next waits until the series has grown by this
#: share, and twice as long after each further one. That bounds the work of a run that cannot reach its ESS.
_FIRST_WAIT = 0.02


class ZeroLikelihoodError(ValueError):
    """No point can explain an observation."""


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

    def accuracy(self) -> tuple[float, float]:
        """The weights' tail index and the log evidence's standard error, given the known modes."""
        log_weights, move = self.population.log_weights, self.move
        if isinstance(move, metropolis.MetropolisState):
            variance = move.variance + log_sum_error(log_weights, len(log_weights)) ** 2
            return pareto_k(log_weights), math.sqrt(variance)
        raw = importance.raw_log_weights(self.population, move)
        return pareto_k(raw), log_sum_error(raw, sum(move.pool.drawn) if move.pool else len(raw))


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


def _observe(state: SamplerState, target: Target, options: SamplerOptions) -> SamplerState:
    before, time, move = state.population, state.time + 1, state.move
    advanced = extended(target, before.points, time, before.estimator, derive_seed(before.seed, "observe"))
    log_weights = require_weight(before.log_weights + advanced.pending, advanced)
    before = replace(before, effort=Effort(ess(log_weights)))
    after = replace(before, points=advanced.settled(), log_weights=log_weights)
    uneven = before.effort.ess < options.least_ess
    if isinstance(move, metropolis.MetropolisState):
        if uneven:
            after, move = metropolis.begin(before, advanced, move, target, options)
        return replace(state, population=after, move=move, renewing=uneven)
    if due := time >= state.retry_at and (uneven or move.pool is None or importance.scouts_due(move, time)):
        after, move = importance.begin(after, move, target, options)
    return replace(state, population=after, move=move, renewing=due)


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
