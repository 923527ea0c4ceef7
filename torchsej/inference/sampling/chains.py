"""A batch of pseudo-marginal Markov chains, and the tuning that their warm-up does."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.sampling.crank_nicolson import CrankNicolson
from torchsej.inference.sampling.noise import centre_of, measure_noise, particles_for
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated
from torchsej.inference.sampling.weights import flattened
from torchsej.seeds import make_generator

#: The sd of the log-likelihood to aim for. Cost per effective draw is flat from about 1 to 1.8.
_NOISE = 1.1
_FIRST_LOCAL_SHARE, _MOST_LOCAL_SHARE, _LOCAL_SCALES = 0.7, 0.9, (0.02, 0.95)
#: The least share of local steps. Where the likelihood is exact, a batch of independent ones costs no more.
_LEAST_LOCAL_SHARE, _LEAST_EXACT_SHARE = 0.3, 0.08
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


@dataclass(frozen=True, eq=False)
class Iterations:
    """K iterations, the first local. After each, the chains are at `rows` `[K, N]` of `points`."""

    points: Points
    rows: Tensor
    accepted: Tensor


def init(rough: Population, target: Target, chains: int, particles: tuple[int, int]) -> ChainsState:
    """Start from draws of a `rough` posterior, with an M between the two limits in `particles`."""
    theta, weights = rough.points.theta, flattened(rough.log_weights, 4 * rough.points.theta.shape[1])
    rough, seed = rough.next_seed()
    starts = theta[systematic(weights, chains, make_generator(seed))]
    points = replace(evaluated(target, starts, 0, rough.estimator, seed), time=rough.points.time)
    estimator = Estimator(min(max(rough.estimator.particles, particles[0]), particles[1]))
    population = replace(rough, points=points, log_weights=starts.new_zeros(chains), estimator=estimator)
    kernel = CrankNicolson.fit(target, theta, weights, _FIRST_LOCAL_SHARE)
    return _with_estimator(
        ChainsState(population, kernel, (theta, weights), theta.new_zeros(2, 2)), target, particles
    )


def step(state: ChainsState, target: Target, most: int) -> tuple[ChainsState, Iterations]:
    """At `most` so many iterations, whose likelihoods are estimated in one batch. Nothing adapts.

    A chain that rejects a proposal keeps its likelihood estimate, which makes this exact.
    """
    population, seed = state.population.next_seed()
    points, generator = population.points, make_generator(seed)
    proposed = state.kernel.propose(points.theta, generator, state.local_scale)
    hurdles = torch.rand(proposed.shape[:2], generator=generator, dtype=proposed.dtype).log()[:most].numpy()
    log_prior = target.log_prior(theta := proposed[:most].flatten(0, 1))
    if (inside := log_prior.isfinite()).any():  # the rest are rejected without a likelihood
        log_likelihood, memory = target.evaluate(theta[inside], points.time, population.estimator, seed)
        nothing = torch.zeros_like(log_likelihood)
        points = points.joined(
            Points(theta[inside], log_prior[inside], log_likelihood, nothing, memory, points.time)
        )
    # The last weight is that of every proposal outside the prior's support.
    log_weights = np.append((points.log_target() - state.kernel.log_density(points.theta)).numpy(), -np.inf)
    visited = [np.arange(size := len(population.points))]
    offers = np.where(inside.numpy(), size - 1 + inside.numpy().cumsum(), -1).reshape(hurdles.shape)
    for hurdle, offer in zip(hurdles, offers, strict=True):
        visited.append(np.where(hurdle + log_weights[visited[-1]] < log_weights[offer], offer, visited[-1]))
    rows = torch.from_numpy(np.array(visited))
    after = replace(state, population=replace(population, points=points.select(rows[-1])))
    return after, Iterations(points, rows[1:], rows[1:] != rows[:-1])


def tuning_step(state: ChainsState, target: Target, most: int) -> tuple[ChainsState, Iterations]:
    """A step that also steers the local moves' acceptance, and notes how far each proposal carries."""
    state, result = step(state, target, most)
    aim = _BEST_ACCEPTANCE * math.erfc(min(state.noise, 1.5) / 3)  # noise lowers the best rate
    scale = state.local_scale * math.exp(_ADAPTATION * (float(result.accepted[0].double().mean()) - aim))
    z, size = state.kernel.coordinates.forward(result.points.theta), result.rows.shape[1]
    distances = (
        z[result.rows].diff(dim=0, prepend=z[None, :size]).square() / state.kernel.law.scale.diagonal()
    ).sum(2)
    travel = state.travel + z.new_tensor([[x.sum(), x.numel()] for x in (distances[1:], distances[0])])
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
    least, power = (_LEAST_EXACT_SHARE, 2) if target.exact else (_LEAST_LOCAL_SHARE, 1)
    share = min(max(1 / (1 + (independent / local) ** power), least), _MOST_LOCAL_SHARE)
    kernel = CrankNicolson.fit(target, torch.cat([recent, state.pilot[0]]), weights, share)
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
