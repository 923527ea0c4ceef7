"""A batch of pseudo-marginal Markov chains, and the tuning that their warm-up does."""

import math
from collections.abc import Generator
from contextlib import suppress

import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.execution.likelihood import Points, Target
from torchsej.inference.execution.schedule import Schedule
from torchsej.inference.methods.learner import Progress
from torchsej.inference.options import PMMHOptions, ResampleMoveOptions
from torchsej.inference.sampling.crank_nicolson import CrankNicolson
from torchsej.inference.sampling.final_sample import ClosingCheck, LostError
from torchsej.inference.sampling.moves import Sweep, sweep
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.streams import Streams
from torchsej.seeds import make_generator

#: The sd of the log-likelihood to aim for. Cost per effective draw is flat from about 1 to 1.8.
_NOISE = 1.25
_PILOT = ResampleMoveOptions(draws=128, particles=128, max_sweeps=3, local_share=0.5)


class Chains:
    """The chains' present points and their kernel, which only `start`, `tune_step` and `retune` change."""

    points: Points
    kernel: CrankNicolson

    def __init__(self, target: Target, returns: Tensor, options: PMMHOptions, seed: int) -> None:
        self.target, self.returns, self.options = target, returns, options
        self.particles = options.particles or min(_PILOT.particles, options.max_particles)
        self.noise, self.local_scale = 0.0, 0.5
        self._seeds = Streams(seed, "chains")
        # [independent, local] x [squared distance, tries]
        self._travel = torch.zeros(2, 2, dtype=torch.float64)

    def start(self, estimate: dict[str, float] | None) -> Generator[Progress, None, None]:
        """Temper a small population from the prior to the posterior, for starts and a first proposal.

        In twenty dimensions that population is too narrow, so importance sampling then adapts from it.
        If there is a point estimate, half of the chains start from it: R-hat then compares two routes.
        """
        pilot = Population(self.target, _PILOT, self._seeds.next())
        for sweeps, _ in enumerate(pilot.take_in_at_once(self.returns), 1):
            yield Progress("pilot", sweeps, max(sweeps + 1, 60))
        self._pilot = pilot.points.theta, pilot.weights
        with suppress(LostError):
            search = ClosingCheck(self.target, self.returns, *self._pilot, self._seeds.next())
            self._pilot = yield from search.climb(Schedule(self.particles), "fitting the proposal")
        rows, weights = self._pilot
        theta = rows[systematic(weights, self.options.chains, make_generator(self._seeds.next()))]
        self._choose_particles(theta)
        if estimate is not None:
            theta[::2] = torch.tensor([estimate[name] for name in self.target.names], dtype=theta.dtype)
        self.points = self._evaluate(theta, self._seeds.next())
        self.kernel = CrankNicolson.fit(self.target.model, rows, weights, local_share=0.7)

    def step(self) -> Sweep:
        result = sweep(
            self.target,
            self.points,
            self.kernel,
            self._evaluate,
            self._seeds.next(),
            local_scale=self.local_scale,
        )
        self.points = result.points
        return result

    def tune_step(self) -> Sweep:
        """A step that also steers the local moves' acceptance, and notes how far each proposal carries."""
        before = self.points.theta
        result = self.step()
        if result.local.any():
            aim = 0.28 * math.erfc(min(self.noise, 1.5) / 3)  # noise lowers the best acceptance rate
            excess = float(result.accepted[result.local].double().mean()) - aim
            self.local_scale = min(max(self.local_scale * math.exp(0.1 * excess), 0.02), 0.95)
        jumps = self.kernel.coordinates.forward(self.points.theta) - self.kernel.coordinates.forward(before)
        distances = (jumps.square() / self.kernel.law.scale.diagonal()).sum(1)
        self._travel.index_add_(
            0, result.local.long(), torch.stack([distances, torch.ones_like(distances)], 1)
        )
        return result

    def retune(self, history: Tensor) -> None:
        """Refit the proposal and M to the later part of the warm-up so far, `[iterations, chains, D]`."""
        dimension, level = history.shape[2], self.points.log_target()
        lost = ~(level > level.max() - 15 - 2 * dimension)  # so far below that it is no part of the posterior
        best = self.points.theta[~lost]
        if 2 * len(history) >= self.options.warmup:  # until then it may still be climbing
            self.points = self.points.select(torch.where(lost, level.argmax(), torch.arange(len(level))))
        recent = history[len(history) // 3 :, ~lost].flatten(0, 1)

        # Local steps of up to s forget their start after some 10 / s**2. The pilot is worth about 60 draws.
        effective = len(recent.unique(dim=0)) * self.local_scale**2 / 10
        trust = effective / (effective + 60)
        weights = torch.cat(
            [recent.new_full((len(recent),), trust / len(recent)), (1 - trust) * self._pilot[1]]
        )
        independent, local = (self._travel[:, 0] / self._travel[:, 1].clamp(min=1) + 1e-9).tolist()
        self._travel /= 4
        share = min(max(local / (local + independent), 0.3), 0.9)
        self.kernel = CrankNicolson.fit(
            self.target.model, torch.cat([recent, self._pilot[0]]), weights, share
        )
        if self._choose_particles(best):
            self.points = self._evaluate(self.points.theta, self._seeds.next())

    def _choose_particles(self, theta: Tensor) -> bool:
        """Measure the noise, set M from it unless the user has, and say whether M changed."""
        before, rows = self.particles, theta[torch.arange(16) % len(theta)]
        self.noise = self.target.noise(rows, self.returns, before, self._seeds.next()).sd
        excess = (self.noise / _NOISE) ** 2
        if self.options.particles is None and not self.target.filter.exact and not 0.6 < excess < 1.4:
            self.particles = min(32 * math.ceil(max(before * excess, 1) / 32), self.options.max_particles)
            self.noise *= math.sqrt(before / self.particles)
        return self.particles != before

    def _evaluate(self, theta: Tensor, seed: int) -> Points:
        return self.target.evaluate(theta, self.returns, self.particles, seed)
