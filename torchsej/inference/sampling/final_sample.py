"""A large, independent importance sample of the posterior, which also checks a sampler's evidence.

It starts from a rough population, sends scouts out, and adds batches until its ESS is high. Its proposals and
its look ahead are fitted at that population's time, the anchor. For a later time each batch is only extended,
and the sample is the fewest batches that are enough. It is thus a function of the anchor and the time alone:
a sample that has been carried from day to day is the one that would be drawn at once, at a small cost a day.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchsej.inference.sampling import importance
from torchsej.inference.sampling.importance import ImportanceState
from torchsej.inference.sampling.population import Population, SamplerOptions
from torchsej.inference.sampling.sampler import RenewalMove
from torchsej.inference.sampling.target import Estimator, Points, Target, extended
from torchsej.inference.sampling.weights import ess, log_sum_error, pareto_k, pareto_k_limit, truncated
from torchsej.seeds import derive_seed

#: The sample has thousands of points, so however large a population's M, its own is at most this.
MOST_PARTICLES = 2048
#: A sample is extended by at most this many observations, and is then drawn from a later anchor.
ANCHOR_EVERY = 64
#: The filters are thinned for so short a stretch, which keeps checkpoints small: to no fewer than so many
#: particles, and so that the stretch adds about this share to the variance of their likelihoods.
_FEWEST_KEPT, _ADDED_VARIANCE = 128, 0.125
_BATCH_SHARE = 0.5  # of the ESS that is wanted
#: A batch is at least this share of the draws so far. An exact likelihood costs less than a fit, so it takes
#: the second once the proposal has given that ESS.
_GROWTH = (1 / 12, 1 / 3)
_SCOUT_AGAIN = 1.15  # the growth of the series since scouts last went out
_BUDGET = 30  # draws for each effective one that is wanted
_TAIL_PATIENCE = 3  # times the wanted ESS and the spare work, within which a heavy tail calls for more


@dataclass(frozen=True)
class Goal:
    """At least `ess` effective draws, and up to `ample` while draws times M is under `spare`."""

    ess: float
    ample: float = 0.0
    spare: float = 0.0


@dataclass(frozen=True, eq=False)
class FinalSampleState:
    """Importance sampling at the anchor, and each of its batches as extended to a later time.

    Attributes:
        population, move: as in `importance`, at the anchor. Until `started`, they are the rough population.
        least: the fewest batches that a sample may have, so that each newly found mode gets its trial.
        aim: the ESS that is wanted.
        time, used, done: the time of the sample in hand, its batches so far, and whether they are enough.
    """

    population: Population
    move: ImportanceState
    hints: Tensor | None = None
    started: bool = False
    batches: tuple[Points, ...] = ()
    least: int = 2
    aim: float = 1.0
    time: int = 0
    used: int = 0
    done: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """Points whose weights sum to the evidence, from `drawn` draws in `batches`, and the `raw` weights."""

    points: Points
    log_weights: Tensor
    raw: Tensor
    drawn: int
    batches: int

    def figures(self) -> dict[str, float]:
        return {
            "observations": self.points.time,
            "log_evidence": float(self.log_weights.logsumexp(0)),
            "standard_error": float(log_sum_error(self.raw.numpy(), self.drawn)),
            "ess": ess(self.log_weights),
            "pareto_k": float(pareto_k(self.raw.numpy())),
            "pareto_k_limit": pareto_k_limit(len(self.raw)),
            "rounds": self.batches,
        }


def is_anchor(time: int) -> bool:
    """Whether the sample starts anew from the population at `time`, even if that was not renewed."""
    return time < ANCHOR_EVERY or time % ANCHOR_EVERY == 0


def init(
    rough: Population, known: RenewalMove | None = None, hints: Tensor | None = None
) -> FinalSampleState:
    """The state before any work. `known` may have modes, and scouts also start at `hints` `[K, D]`."""
    seed = derive_seed(rough.seed, "final sample", rough.points.time)
    estimator = replace(rough.estimator, particles=min(rough.estimator.particles, MOST_PARTICLES))
    start = Population(replace(rough.points, memory=None), rough.log_weights, estimator, seed)
    move = replace(known, pool=None) if isinstance(known, ImportanceState) else ImportanceState()
    return FinalSampleState(start, move, hints)


def step(
    state: FinalSampleState, target: Target, options: SamplerOptions, goal: Goal, time: int
) -> FinalSampleState:
    """One round of the scouts, or one more batch at `time`. Repeat it until the state is `ready`."""
    population, move = state.population, state.move
    if not state.started:
        least, most = (min(size, MOST_PARTICLES) for size in (options.particles, options.max_particles))
        noise = min(options.max_noise, SamplerOptions.max_noise)
        population, move = importance.prepared(
            population, move, target, SamplerOptions(0, least, most, noise)
        )
        if population.points.time >= max(importance.FIRST_SEARCH, _SCOUT_AGAIN * move.searched):
            population, move = importance.search(population, move, target, state.hints)
        return replace(state, population=population, move=move, started=True, aim=goal.ess)
    if move.searching:
        population, move = importance.search(population, move, target)
        return replace(state, population=population, move=move)

    state = state if state.time == time else replace(state, time=time, used=0, done=False)
    used, batches = state.used, state.batches
    if used == len(batches):
        move = importance.refit(population, move, target) if batches else move
        least = max(state.least, used + 1) if move.on_trial else state.least
        growth = _GROWTH[target.exact and bool(batches) and ess(population.log_weights) >= goal.ess]
        size = max(_BATCH_SHARE * goal.ess, importance.LEAST_BATCH, move.drawn * growth)
        population, move, new = importance.add_batch(population, move, target, int(size), goal.ess)
        population = replace(population, points=replace(population.points, memory=None))  # `batches` have it
        state = replace(state, population=population, move=move, least=least)
        if new is None:
            return replace(state, done=move.out_of_budget(move.drawn, _BUDGET * goal.ess))
        batches = (*batches, new)
    later = extended(target, batches[used], time, _thinned(population), derive_seed(population.seed, used))
    state = replace(state, batches=(*batches[:used], later, *batches[used + 1 :]), used=used + 1)
    return replace(state, done=_is_enough(state, goal))


def _thinned(anchor: Population) -> Estimator:
    particles, share = anchor.estimator.particles, ANCHOR_EVERY / anchor.points.time / _ADDED_VARIANCE
    return replace(anchor.estimator, particles=min(max(int(share * particles), _FEWEST_KEPT), particles))


def ready(state: FinalSampleState, time: int) -> bool:
    return state.done and state.time == time


def so_far(state: FinalSampleState) -> tuple[float, float]:
    """The log evidence and the ESS of the batches that are in use."""
    log_weights = _log_weights(state) if state.used else state.population.log_weights[:0]
    return float(log_weights.logsumexp(0)), ess(truncated(log_weights, state.aim))


def sample(state: FinalSampleState) -> Sample | None:
    """None if no draw has any weight."""
    if state.move.pool is None or not (log_weights := _log_weights(state)).isfinite().any():
        return None
    points = state.batches[0].joined(*state.batches[1 : state.used]).settled()
    return Sample(
        points,
        truncated(log_weights, state.aim),
        log_weights,
        sum(state.move.pool.drawn[: state.used]),
        state.used,
    )


def _log_weights(state: FinalSampleState) -> Tensor:
    assert state.move.pool is not None
    points = [replace(batch, memory=None) for batch in state.batches[: state.used]]
    return state.move.pool.batches(0, state.used).log_weights(points[0].joined(*points[1:]).log_target())


def _is_enough(state: FinalSampleState, goal: Goal) -> bool:
    assert state.move.pool is not None
    log_weights, drawn = _log_weights(state), sum(state.move.pool.drawn[: state.used])
    if state.used < state.least or (state.used == len(state.batches) and state.move.on_trial):
        return False
    size, spent = ess(truncated(log_weights, goal.ess)), drawn * state.population.estimator.particles
    if size < goal.ess:
        return state.move.out_of_budget(drawn, _BUDGET * goal.ess)
    heavy = size < _TAIL_PATIENCE * goal.ess and pareto_k(log_weights.numpy()) > pareto_k_limit(
        len(log_weights)
    )
    return not ((heavy and spent < _TAIL_PATIENCE * goal.spare) or (size < goal.ample and spent < goal.spare))
