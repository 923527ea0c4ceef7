"""Targets for the samplers whose evidence is known at every time, and which need no filter."""

import math
from dataclasses import dataclass

import torch
from torch.distributions import Normal

from torchsej.inference.sampling import sampler

PRIOR_SD = 2.0


@dataclass(frozen=True)
class Since:
    """The memory of a likelihood that keeps nothing but its time."""

    time: int

    def select(self, rows):
        return self

    def joined(self, *others):
        return self


@dataclass(frozen=True)
class Hump:
    """A normal hump about `centre`, with an sd of `width / sqrt(time)` and a log mass of `log_mass(time)`."""

    centre: tuple
    log_mass: object = lambda time: 0.0
    width: float = 1.0


class Toy:
    """A normal prior, and a likelihood that is a sum of humps.

    Each observation adds unbiased log-normal noise of variance `noise` over the number of particles.
    """

    def __init__(self, *humps, noise=0.0):
        self.humps, self.noise, self.exact, self.size = humps, noise, not noise, len(humps[0].centre)
        self.bounds = torch.tensor([[-math.inf, math.inf]] * self.size, dtype=torch.float64)
        self.evaluations = 0

    def sample_prior(self, size, seed):
        return PRIOR_SD * torch.randn(size, self.size, generator=_generator(seed), dtype=torch.float64)

    def log_prior(self, theta):
        return Normal(0.0, PRIOR_SD).log_prob(theta).sum(1)

    def evaluate(self, theta, time, estimator, seed):
        self.evaluations += len(theta)
        return self._exact(theta, time) + self._noise(len(theta), time, estimator, seed), Since(time)

    def extend(self, theta, memory, time, estimator, seed):
        days = [
            self._exact(theta, t)
            - self._exact(theta, t - 1)
            + self._noise(len(theta), 1, estimator, seed + t)
            for t in range(memory.time + 1, time + 1)
        ]
        return torch.stack(days, 1), Since(time)

    def log_masses(self, time):
        """The log evidence of each hump."""
        return self._terms(torch.zeros(1, self.size).double(), time, PRIOR_SD**2)[:, 0]

    def log_evidence(self, time):
        return float(self.log_masses(time).logsumexp(0))

    def _exact(self, theta, time):
        return self._terms(theta, time, 0.0).logsumexp(0)

    def _terms(self, theta, time, added_variance):
        laws = [
            Normal(torch.tensor(x.centre).double(), math.sqrt(x.width**2 / time + added_variance))
            for x in self.humps
        ]
        return torch.stack(
            [x.log_mass(time) + law.log_prob(theta).sum(1) for x, law in zip(self.humps, laws, strict=True)]
        )

    def _noise(self, rows, days, estimator, seed):
        variance = self.noise * days / estimator.particles
        return (
            math.sqrt(variance) * torch.randn(rows, generator=_generator(seed), dtype=torch.float64)
            - variance / 2
        )


def _generator(seed):
    return torch.Generator().manual_seed(seed)


def states(target, options, seed, observations):
    """The sampler's state after each observation."""
    state, found = sampler.init(target, options, seed), []
    while state.renewing or state.time < observations:
        state = sampler.step(state, target, options)
        found += [] if state.renewing else [state]
    return found
