"""Targets for the samplers whose evidence is known at every time, and which need no filter."""

import math
from dataclasses import dataclass

import torch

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
    """A normal hump with an sd of `width / sqrt(time)` and a log mass of `log_mass(time)`.

    Its `centre` has moved by `shift(time)` along the first axis.
    """

    centre: tuple
    log_mass: object = lambda time: 0.0
    width: float | tuple = 1.0
    shift: object = lambda time: 0.0


class Toy:
    """A normal prior, and a likelihood that is a sum of humps.

    Each observation adds unbiased log-normal noise of variance `noise` over the number of particles. Prior
    and humps are bent together, by `bend` times the first parameter's square along the second, which keeps
    their volumes. A `smooth` toy has a gradient, which is as noisy in each sd as its value.
    """

    def __init__(self, *humps, noise=0.0, bend=0.0, smooth=False):
        self.humps, self.noise, self.exact, self.size = humps, noise, not noise, len(humps[0].centre)
        self.bounds = torch.tensor([[-math.inf, math.inf]] * self.size, dtype=torch.float64)
        self.bend, self.smooth, self.evaluations = bend, smooth, 0

    def sample_prior(self, size, seed):
        draws = PRIOR_SD * torch.randn(size, self.size, generator=_generator(seed), dtype=torch.float64)
        return _bent(draws, self.bend)

    def log_prior(self, theta):
        return _log_normal(_bent(theta, -self.bend), torch.tensor(PRIOR_SD**2).double())

    def evaluate(self, theta, time, estimator, seed):
        self.evaluations += len(theta)
        return self._exact(theta, time) + self._noise(len(theta), time, estimator, seed), Since(time)

    def gradient(self, theta, time, estimator, seed):
        self.evaluations += 4 * len(theta)
        values = self.evaluate(theta := theta.clone().requires_grad_(), time, estimator, seed)[0]
        errors = self._noise(theta.numel(), time, estimator, seed + 1).reshape(theta.shape)
        return values.detach(), torch.autograd.grad(values.sum(), theta)[0] + math.sqrt(time) * errors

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
        return self._terms(_bent(theta, -self.bend), time, 0.0).logsumexp(0)

    def _terms(self, theta, time, added_variance):
        terms = []
        for hump in self.humps:
            centre = theta.new_tensor([hump.centre[0] + hump.shift(time), *hump.centre[1:]])
            variances = theta.new_tensor(hump.width) ** 2 / time + added_variance
            terms.append(hump.log_mass(time) + _log_normal(theta - centre, variances))
        return torch.stack(terms)

    def _noise(self, rows, days, estimator, seed):
        variance = self.noise * days / estimator.particles
        return (
            math.sqrt(variance) * torch.randn(rows, generator=_generator(seed), dtype=torch.float64)
            - variance / 2
        )


def _bent(theta, bend):
    return torch.column_stack([theta[:, 0], theta[:, 1:2] + bend * theta[:, :1] ** 2, theta[:, 2:]])


def _log_normal(gaps, variances):
    return -(gaps.square() / variances + (2 * math.pi * variances).log()).sum(1) / 2


def _generator(seed):
    return torch.Generator().manual_seed(seed)


def states(target, options, seed, observations):
    """The sampler's state after each observation."""
    state, found = sampler.init(target, options, seed), []
    while state.renewing or state.time < observations:
        state = sampler.step(state, target, options)
        found += [] if state.renewing else [state]
    return found


def rising(level_at, rate=1.0):
    """A log mass that climbs from -30 to 8, and is level with the first hump's at `level_at`."""
    return lambda time: min(max(rate * (time - level_at), -30), 8)


def origin(size, *first):
    return (*first, *[0.0] * (size - len(first)))


def late_mode():
    """From time 150 a narrow second hump rises, six sds away, and by 190 it holds all the mass."""
    return Toy(Hump(origin(10)), Hump(origin(10, 0.38, 0.12, -0.06), rising(180), width=0.35), noise=0.1)


def curved_ridge(*, smooth=True):
    """A thin ridge curves away from the first mode, to a narrow one eight sds off. That leads from 160."""
    thin = (0.25, 0.25, *[0.5] * 6)
    ridge = Hump(origin(8, 0.35), lambda _: -7.0, (2.0, *thin[1:]))
    narrow = Hump(origin(8, 0.65), rising(160, 0.15), (0.6, *thin[1:]))
    return Toy(Hump(origin(8)), ridge, narrow, noise=0.1, bend=1.0, smooth=smooth)


#: Varied targets, each with the number of observations over which it is learned.
SUITE = {
    "exact": (lambda: Toy(Hump((0.5, -1.0, 0.0, 1.0, 0.0))), 150),
    "noisy": (lambda: Toy(Hump((0.5, -1.0, 0.0)), noise=3.0), 100),
    "twenty parameters": (lambda: Toy(Hump(tuple(k / 5 - 2 for k in range(20))), noise=0.5), 12),
    "banana": (lambda: Toy(Hump(origin(4), width=(3.0, 0.5, 1.0, 1.0)), noise=0.2, bend=1.0), 100),
    "heavy tails": (
        lambda: Toy(*(Hump(origin(5), lambda _, k=k: -1.5 * k, 1.6**k) for k in range(3)), noise=0.2),
        100,
    ),
    "drift": (lambda: Toy(Hump(origin(6), shift=lambda time: time / 100), noise=0.2), 120),
    "crash": (lambda: Toy(Hump(origin(10), shift=lambda time: 1.0 * (time > 80)), noise=0.2), 100),
    "two humps": (
        lambda: Toy(Hump((-1.0, 0.5, 0.0)), Hump((1.0, 0.0, 0.5), lambda _: math.log(1 / 3)), noise=0.2),
        200,
    ),
    "fading and returning": (
        lambda: Toy(Hump(origin(4)), Hump(origin(4, 1.0), lambda time: -6 * math.sin(time / 50)), noise=0.1),
        180,
    ),
    "distant mode": (lambda: Toy(Hump((0.0, 0.0)), Hump((2.0, -2.0), rising(160, 0.2)), noise=0.1), 200),
    "late mode": (late_mode, 230),
    "curved ridge": (curved_ridge, 200),
    "curved ridge with no gradient": (lambda: curved_ridge(smooth=False), 200),
}
