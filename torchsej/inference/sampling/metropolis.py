"""Renewal by tempering, resampling and pseudo-marginal Metropolis-Hastings moves (Fulop and Li, 2013).

A part of the log-likelihood is `pending`, and its exponent rises from 0 to 1 in steps that each leave the
least ESS allowed. After each step the points are resampled and moved. Three things come in this way:

- "observation": a new one, so that a crash never leaves a handful of points;
- "exchange": the ratio of a quieter estimate of the likelihood to the one in use. Moves are exact only if
  old and new points share an estimator, so it changes in this way alone. The evidence stays as it is;
- "series": the whole likelihood, from the prior. It gives other methods their start.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.sampling.moves import FoldedKernel, sweep
from torchsej.inference.sampling.noise import centre_of, measure_noise, particles_for
from torchsej.inference.sampling.population import Population, SamplerOptions, Stretch
from torchsej.inference.sampling.proposals import distinct
from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated, extended
from torchsej.inference.sampling.weights import largest_step, log_sum_error, pareto_k
from torchsej.seeds import derive_seed, make_generator

_MOST_STAGES = 200
_NOISE_AIM = 0.75  # of `max_noise`
_WORTH_AN_EXCHANGE = 1.2  # the least growth of M, or of the series since the last look ahead
_EARLIER_SHARE = 0.3  # the points of the stage before are nearly as good a sample, and steady the fit
_LOCAL_ACCEPTANCE = 0.17  # noise caps the acceptance however short the step, hence so low an aim
_LOCAL_SCALES = (0.3, 1.2)
_EXACT_ROUNDS = 3  # an exact likelihood is cheap, so its points are moved more thoroughly


@dataclass(frozen=True, eq=False)
class MetropolisState:
    """A `sampler.RenewalMove`, and what it keeps from one step to the next.

    Attributes:
        tempering: which of the module's three things is pending, with the `exponent` that it has reached.
        quieter: the less noisy estimator that an exchange switches to.
        kernel, moved, sweeps: the present stage's proposal, or None between stages; which points have moved;
            and the number of sweeps so far.
        earlier: the rows and weights before the last resampling.
        variance: the Monte Carlo variance of the log evidence, summed over the stages so far.
    """

    tempering: str = "observation"
    exponent: float = 0.0
    stages: int = 0
    quieter: Estimator | None = None
    kernel: FoldedKernel | None = None
    moved: Tensor | None = None
    sweeps: int = 0
    local_scale: float = 0.8
    earlier: tuple[Tensor, Tensor] | None = None
    variance: float = 0.0

    @classmethod
    def from_prior(cls, target: Target, options: SamplerOptions, seed: int) -> tuple[Population, Self]:
        return Population.from_prior(target, options.draws, options.particles, seed), cls()

    def due(self, stretch: Stretch, times: np.ndarray, options: SamplerOptions) -> np.ndarray:
        return stretch.sizes < options.least_ess

    def accuracy(self, points: Points, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        error = log_sum_error(stretch.log_weights, len(points))
        return pareto_k(stretch.log_weights), np.sqrt(self.variance + np.square(error))

    def begin(
        self, population: Population, advanced: Points, target: Target, options: SamplerOptions
    ) -> tuple[Population, "MetropolisState"]:
        """Start on the observation that is pending in `advanced`, or on an exchange if the noise is high."""
        state, (population, seed) = replace(self, exponent=0.0, stages=0), population.next_seed()
        time, now = population.points.time, population.estimator
        could_grow = _WORTH_AN_EXCHANGE * now.particles <= options.max_particles
        if time and not target.exact and (could_grow or time >= _WORTH_AN_EXCHANGE * now.horizon):
            weighted = advanced.theta, population.log_weights + advanced.pending
            noise = measure_noise(target, *weighted, time + 1, now, seed)
            population = replace(population, effort=replace(population.effort, noise=noise))
            if noise > options.max_noise:
                quieter = Estimator(now.particles, centre_of(*weighted), time)
                noise = measure_noise(target, *weighted, time + 1, quieter, derive_seed(seed, "quieter"))
                size = particles_for(
                    _NOISE_AIM * options.max_noise, noise, now.particles, now.particles, options.max_particles
                )
                state = replace(state, tempering="exchange", quieter=replace(quieter, particles=size))
                return replace(population, points=_exchanged(population.points, state, target, seed)), state
        return replace(population, points=advanced), replace(state, tempering="observation")

    def step(
        self, population: Population, target: Target, options: SamplerOptions
    ) -> tuple[Population, "MetropolisState", bool]:
        """One rise of the exponent or one sweep of moves. Also says whether the renewal is over."""
        if self.kernel is not None:
            return *_swept(population, self, target, options), False
        points, left = population.points, 1 - self.exponent
        rise = largest_step(population.log_weights, points.pending, left, options.least_ess)
        rise = left if self.stages == _MOST_STAGES else rise
        log_weights = population.log_weights + rise * points.pending
        if self.tempering == "exchange":
            log_weights = log_weights.log_softmax(0) + population.log_evidence
        population = replace(population, log_weights=log_weights)
        if rise < left:
            state = replace(self, exponent=self.exponent + rise, stages=self.stages + 1)
            return *_resampled(population, state, target, options), False
        if self.quieter is None:
            return replace(population, points=points.settled()), self, True
        population, seed = population.next_seed()
        advanced = extended(target, points.settled(), points.time + 1, self.quieter, seed)
        population = replace(population, points=advanced, estimator=self.quieter)
        return population, replace(self, tempering="observation", exponent=0.0, stages=0, quieter=None), False


def variety(population: Population) -> float:
    """The effective number of different parameter rows."""
    return 1 / float(distinct(population.points.theta, population.weights)[1].square().sum())


def _exchanged(points: Points, state: MetropolisState, target: Target, seed: int) -> Points:
    assert state.quieter is not None
    quieter = evaluated(target, points.theta, points.time, state.quieter, derive_seed(seed, "exchange"))
    ratio = quieter.log_likelihood - points.log_likelihood
    return replace(points, pending=torch.where(ratio < math.inf, ratio, -math.inf), memory=quieter.memory)


def _resampled(
    population: Population, state: MetropolisState, target: Target, options: SamplerOptions
) -> tuple[Population, MetropolisState]:
    """Resample the points to equal weights, and fit the proposal that will move them."""
    (population, seed), size = population.next_seed(), options.draws
    present = population.points.theta, population.weights
    earlier = state.earlier or present
    weights = torch.cat([(1 - _EARLIER_SHARE) * present[1], _EARLIER_SHARE * earlier[1]])
    points = population.points.select(systematic(present[1], size, make_generator(seed)))
    kernel = FoldedKernel.fit(
        target.bounds, torch.cat([present[0], earlier[0]]), weights, points.theta, options.local_share
    )
    # Each stage is importance sampling from as many draws as were distinct.
    variance = state.variance + max(1 / variety(population) - 1 / size, 0.0)
    equal = torch.full((size,), population.log_evidence - math.log(size), dtype=torch.float64)
    if state.tempering == "series":  # a start need not be exact, so the look ahead follows the points
        population = replace(
            population, estimator=Estimator(options.particles, centre_of(points.theta, equal), points.time)
        )
    moved = torch.zeros(size, dtype=torch.bool)
    state = replace(state, kernel=kernel, moved=moved, sweeps=0, earlier=present, variance=variance)
    return replace(population, points=points, log_weights=equal), state


def _swept(
    population: Population, state: MetropolisState, target: Target, options: SamplerOptions
) -> tuple[Population, MetropolisState]:
    """One proposal for every point. The moves end once most have moved and few copies are left."""
    assert state.kernel is not None and state.moved is not None
    time, estimator = population.points.time, population.estimator

    def evaluate(theta: Tensor, seed: int) -> Points:
        points = evaluated(target, theta, time - (state.tempering == "observation"), estimator, seed)
        if state.tempering == "exchange":
            return _exchanged(points, state, target, seed)
        return (
            all_pending(points)
            if state.tempering == "series"
            else extended(target, points, time, estimator, seed)
        )

    population, seed = population.next_seed()
    result = sweep(
        target,
        population.points,
        state.kernel,
        evaluate,
        seed,
        local_scale=state.local_scale,
        exponent=state.exponent,
    )
    effort = population.effort.after_batch(float(result.accepted.double().mean()))
    population, scale = replace(population, points=result.points, effort=effort), state.local_scale
    if result.local.any():
        scale *= math.exp(float(result.accepted[result.local].double().mean()) - _LOCAL_ACCEPTANCE)
    moved, rounds = state.moved | result.accepted, _EXACT_ROUNDS if target.exact else 1
    state = replace(
        state,
        moved=moved,
        sweeps=state.sweeps + 1,
        local_scale=min(max(scale, _LOCAL_SCALES[0]), _LOCAL_SCALES[1]),
    )
    # The points that stay tend to be copies of a few, so the share that moved is not enough.
    enough = 1 - moved.double().mean() <= (1 - options.min_moved) ** rounds
    left = variety(population)
    if (
        enough and left >= options.min_moved * options.draws / 2
    ) or state.sweeps == rounds * options.max_sweeps:
        return replace(population, effort=effort.after_renewal(left)), replace(state, kernel=None, moved=None)
    return population, state


def all_pending(points: Points) -> Points:
    return replace(
        points, log_likelihood=torch.zeros_like(points.pending), pending=points.settled().log_likelihood
    )
