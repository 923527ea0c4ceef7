"""A batch of pseudo-marginal Markov chains, and the tuning that their warm-up does."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.sampling.crank_nicolson import CrankNicolson
from torchsej.inference.sampling.moves import Sweep, sweep
from torchsej.inference.sampling.noise import centre_of, measure_noise, particles_for
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated
from torchsej.inference.sampling.weights import flattened
from torchsej.seeds import make_generator

#: The sd of the log-likelihood to aim for. Cost per effective draw is flat from about 1 to 1.8.
_NOISE = 1.1
_FIRST_LOCAL_SHARE, _LOCAL_SHARES, _LOCAL_SCALES = 0.7, (0.3, 0.9), (0.02, 0.95)
_BEST_ACCEPTANCE, _ADAPTATION = 0.28, 0.1
_PILOT_DRAWS = 100  # the effective draws that the pilot's sample counts for when the kernel is refitted
#: A chain this far below the best in log density, plus so much a parameter, is no part of the posterior.
_LOST, _LOST_A_PARAMETER = 10, 1


@dataclass(frozen=True, eq=False)
class ChainsState:
    """The chains' present points, as a population of equal weights, and the kernel that moves them.

    Attributes:
        pilot: the weighted rows from which the chains started.
        travel: `[2, 2]`, for independent and for local proposals, the squared distance gone and the tries.
    """

    population: Population
    kernel: CrankNicolson
    pilot: tuple[Tensor, Tensor]
    travel: Tensor
    noise: float = 0.0
    local_scale: float = 0.5


def init(rough: Population, target: Target, chains: int, particles: tuple[int, int]) -> ChainsState:
    """Start from draws of a `rough` posterior, with an M between the two limits in `particles`."""
    theta, weights = rough.points.theta, flattened(rough.log_weights, 4 * rough.points.theta.shape[1])
    rough, seed = rough.next_seed()
    starts = theta[systematic(weights, chains, make_generator(seed))]
    points = replace(evaluated(target, starts, 0, rough.estimator, seed), time=rough.points.time)
    estimator = Estimator(min(max(rough.estimator.particles, particles[0]), particles[1]))
    population = replace(rough, points=points, log_weights=starts.new_zeros(chains), estimator=estimator)
    kernel = CrankNicolson.fit(target.bounds, theta, weights, _FIRST_LOCAL_SHARE)
    return _with_estimator(
        ChainsState(population, kernel, (theta, weights), theta.new_zeros(2, 2)), target, particles
    )


def step(state: ChainsState, target: Target) -> tuple[ChainsState, Sweep]:
    """One proposal for each chain. Nothing adapts."""
    population, seed = state.population.next_seed()

    def evaluate(theta: Tensor, seed: int) -> Points:
        return evaluated(target, theta, population.points.time, population.estimator, seed)

    result = sweep(target, population.points, state.kernel, evaluate, seed, local_scale=state.local_scale)
    return replace(state, population=replace(population, points=result.points)), result


def tuning_step(state: ChainsState, target: Target) -> tuple[ChainsState, Sweep]:
    """A step that also steers the local moves' acceptance, and notes how far each proposal carries."""
    before, scale, kernel = state.population.points.theta, state.local_scale, state.kernel
    state, result = step(state, target)
    if result.local.any():
        aim = _BEST_ACCEPTANCE * math.erfc(min(state.noise, 1.5) / 3)  # noise lowers the best rate
        scale *= math.exp(_ADAPTATION * (float(result.accepted[result.local].double().mean()) - aim))
    jumps = kernel.coordinates.forward(result.points.theta) - kernel.coordinates.forward(before)
    distances = (jumps.square() / kernel.law.scale.diagonal()).sum(1)
    travel = state.travel.index_add(
        0, result.local.long(), torch.stack([distances, torch.ones_like(distances)], 1)
    )
    return replace(
        state, travel=travel, local_scale=min(max(scale, _LOCAL_SCALES[0]), _LOCAL_SCALES[1])
    ), result


def retuned(
    state: ChainsState, target: Target, history: Tensor, particles: tuple[int, int], *, late: bool
) -> ChainsState:
    """Refit the kernel and M to the later part of the warm-up so far, `[iterations, chains, D]`.

    If it is `late` in the warm-up, a chain that is still far below the others starts again from the best.
    """
    points = state.population.points
    level = points.log_target()
    lost = ~(level > level.max() - _LOST - _LOST_A_PARAMETER * history.shape[2])
    if late:
        points = points.select(torch.where(lost, level.argmax(), torch.arange(len(level))))
    recent = history[len(history) // 3 :, ~lost].flatten(0, 1)

    # Local steps of up to s forget their start after some 10 / s**2.
    effective = len(recent.unique(dim=0)) * state.local_scale**2 / 10
    trust = effective / (effective + _PILOT_DRAWS)
    weights = torch.cat([recent.new_full((len(recent),), trust / len(recent)), (1 - trust) * state.pilot[1]])
    independent, local = (state.travel[:, 0] / state.travel[:, 1].clamp(min=1) + 1e-9).tolist()
    share = min(max(local / (local + independent), _LOCAL_SHARES[0]), _LOCAL_SHARES[1])
    kernel = CrankNicolson.fit(target.bounds, torch.cat([recent, state.pilot[0]]), weights, share)
    state = replace(
        state, population=replace(state.population, points=points), kernel=kernel, travel=state.travel / 4
    )
    return _with_estimator(state, target, particles)


def _with_estimator(state: ChainsState, target: Target, limits: tuple[int, int]) -> ChainsState:
    """Twist the filters at the chains' centre, set M from the noise, and estimate their likelihoods anew."""
    population, seed = state.population.next_seed()
    theta, equal, time = population.points.theta, population.log_weights, population.points.time
    estimator = Estimator(before := population.estimator.particles, centre_of(theta, equal), time)
    noise = measure_noise(target, theta, equal, time, estimator, seed)
    estimator = replace(estimator, particles=particles_for(_NOISE, noise, before, *limits))
    population, seed = population.next_seed()
    population = replace(
        population, points=evaluated(target, theta, time, estimator, seed), estimator=estimator
    )
    return replace(state, population=population, noise=noise * math.sqrt(before / estimator.particles))
