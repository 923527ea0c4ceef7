"""Marginalised resample-move (Fulop and Li, 2013), also known as SMC²: a posterior for each observation.

    state = init(target, options, seed)
    while state.renewing or state.time < observations:
        state = step(state, target, options)

An observation multiplies each point's weight by its likelihood. When that leaves too low an ESS, the points
are renewed by a `RenewalMove`, `importance` or `metropolis`. A step is one observation or one batch.

Between two renewals the points stand still and only their weights change, so those dates can be taken in at
once, as a `quiet_stretch`. The result is the same to the last bit wherever a stretch ends.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.sampling.importance import ImportanceState
from torchsej.inference.sampling.metropolis import MetropolisState, all_pending
from torchsej.inference.sampling.noise import centre_of
from torchsej.inference.sampling.population import Effort, Population, SamplerOptions, Stretch
from torchsej.inference.sampling.target import Estimator, Memory, Points, Target, evaluated, extended
from torchsej.inference.sampling.weights import ess
from torchsej.seeds import derive_seed


class ZeroLikelihoodError(ValueError):
    """No point can explain an observation."""


class RenewalMove(Protocol):
    """A way to renew the points, with what it keeps from one step to the next."""

    @classmethod
    def from_prior(cls, target: Target, options: SamplerOptions, seed: int) -> tuple[Population, Self]: ...

    def due(self, stretch: Stretch, times: np.ndarray, options: SamplerOptions) -> np.ndarray:
        """Whether each date of the `stretch` needs a renewal, if none has come before it."""

    def begin(
        self, before: Population, advanced: Points, target: Target, options: SamplerOptions
    ) -> tuple[Population, Self]:
        """Start a renewal, for the observation that is pending in the `advanced` points."""

    def step(
        self, population: Population, target: Target, options: SamplerOptions
    ) -> tuple[Population, Self, bool]:
        """One batch of likelihoods. Also says whether the renewal is over."""

    def accuracy(self, points: Points, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """By date, the weights' tail index and the log evidence's standard error, given the known modes."""


MOVES: dict[str, type[RenewalMove]] = {"importance": ImportanceState, "metropolis": MetropolisState}


@dataclass(frozen=True, eq=False)
class SamplerState:
    """The sampler's whole state, as it is saved in a checkpoint.

    Attributes:
        move: the state of the way in which the population is renewed.
        renewing: whether a renewal is in hand. If not, the population is the posterior at its `time`.
    """

    population: Population
    move: RenewalMove
    renewing: bool = False

    @property
    def time(self) -> int:
        return self.population.points.time

    @property
    def observing_seed(self) -> int:
        """The seed with which the points' likelihoods are extended."""
        return derive_seed(self.population.seed, "observe")


def init(target: Target, options: SamplerOptions, seed: int) -> SamplerState:
    """Draws from the prior, before any observation."""
    return SamplerState(*MOVES[options.move].from_prior(target, options, seed))


def restarted(
    target: Target, theta: Tensor, time: int, log_evidence: float, particles: int, seed: int
) -> Population:
    """From a few equally weighted draws of the posterior at `time`."""
    theta = theta[target.log_prior(theta).isfinite()]
    log_weights = theta.new_full((len(theta),), log_evidence - math.log(len(theta)))
    estimator = Estimator(particles, centre_of(theta, log_weights), time)
    return Population(evaluated(target, theta, time, estimator, seed), log_weights, estimator, seed)


def step(state: SamplerState, target: Target, options: SamplerOptions) -> SamplerState:
    """Go on with the renewal in hand, or else take in the next observation."""
    before, move, time = state.population, state.move, state.time + 1
    if state.renewing:
        population, move, done = move.step(before, target, options)
        return SamplerState(population, move, renewing=not done)
    advanced = extended(target, before.points, time, before.estimator, state.observing_seed)
    before = replace(
        before, effort=Effort(ess(require_weight(before.log_weights + advanced.pending, advanced)))
    )
    population = before.observed(advanced)
    if not move.due(population.today, np.array([time]), options).item():
        return SamplerState(population, move)
    return SamplerState(*move.begin(before, advanced, target, options), renewing=True)


def quiet_stretch(state: SamplerState, options: SamplerOptions, increments: Tensor) -> Stretch:
    """The dates before the first that needs a renewal, among the next T, whose `increments` are `[N, T]`."""
    population = state.population
    log_weights, log_likelihoods = (
        torch.column_stack([start, increments]).cumsum(1).T[1:].contiguous().numpy()
        for start in (population.log_weights, population.points.log_likelihood)
    )
    times = state.time + 1 + np.arange(len(log_weights))
    ahead = Stretch(log_weights, log_likelihoods)
    quiet = np.append(state.move.due(ahead, times, options) | (ahead.sizes == 0), True).argmax()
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


def require_weight(log_weights: Tensor, points: Points) -> Tensor:
    if not log_weights.isfinite().any():
        raise ZeroLikelihoodError(
            f"Every parameter draw gives the series zero likelihood by return number {points.time}. "
            "Check the data, or widen the priors."
        )
    return log_weights


def pilot(target: Target, time: int, options: SamplerOptions, seed: int) -> SamplerState:
    """A state whose renewal tempers the whole likelihood in, and so ends in a rough posterior at `time`."""
    prior = MetropolisState.from_prior(target, options, seed)[0]
    points = all_pending(evaluated(target, prior.points.theta, time, prior.estimator, seed))
    require_weight(points.pending, points)
    return SamplerState(replace(prior, points=points), MetropolisState("series"), renewing=True)
