"""N weighted parameter particles, each with its filter, and the two ways in which their target changes.

Both are tempered: a new return, and a change from M state particles to more.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.resampling import effective_sample_size, systematic
from torchsej.inference.execution.likelihood import Points, Target
from torchsej.inference.execution.schedule import Schedule
from torchsej.inference.options import ResampleMoveOptions
from torchsej.inference.sampling.moves import Evaluate, FoldedKernel, sweep
from torchsej.inference.sampling.proposals import distinct
from torchsej.inference.sampling.streams import Streams
from torchsej.inference.sampling.weights import largest_step
from torchsej.models.fields import Params
from torchsej.seeds import derive_seed, make_generator

_NOISE_POINTS = 16
_MOST_STAGES = 200


@dataclass
class Effort:
    """What one return cost."""

    ess: float = math.nan
    resamplings: int = 0
    sweeps: int = 0
    accepted: float = 0.0
    noise: float = math.nan
    #: The least `Population.variety` that moves left behind.
    variety: float = math.nan

    @property
    def acceptance(self) -> float:
        return self.accepted / self.sweeps if self.sweeps else math.nan


class Population:
    """The sampler's state. Its slow methods are generators, which pause after each sweep of moves."""

    points: Points
    #: `points.theta` as the model reads it.
    p: Params

    def __init__(self, target: Target, options: ResampleMoveOptions, seed: int) -> None:
        self.target, self.options = target, options
        self.schedule = Schedule(options.particles)
        self.log_weights = torch.zeros(options.draws, dtype=torch.float64)
        self.log_evidence = 0.0
        self.effort = Effort()
        self._seeds = Streams(seed, "population")
        self._local_scale = 0.8
        self._earlier: tuple[Tensor, Tensor] | None = None

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def ess(self) -> float:
        return float(effective_sample_size(self.log_weights))

    def state(self) -> dict[str, Any]:
        """All that outlasts a day."""
        return {
            "points": self.points,
            "log_weights": self.log_weights,
            "log_evidence": self.log_evidence,
            "particles": self.schedule.particles,
            "blocks": self.schedule.blocks,
            "seeds": self._seeds.used,
            "local_scale": self._local_scale,
            "earlier": self._earlier,
        }

    def load(self, state: dict[str, Any]) -> None:
        self.points, self.log_weights = state["points"], state["log_weights"]
        self.log_evidence = state["log_evidence"]
        self.schedule = Schedule(state["particles"], tuple(state.get("blocks", ())))
        self._seeds.used, self._local_scale = state["seeds"], state["local_scale"]
        self._earlier, self.p = state["earlier"], self.target.bind(self.points.theta)

    def variety(self) -> float:
        """The effective number of different parameter rows."""
        return 1 / float(distinct(self.points.theta, self.weights)[1].square().sum())

    def take_in(self, returns: Tensor) -> Iterator[None]:
        """Take in the last of `returns`; the others have been."""
        self.effort = Effort()
        advanced = self._start(returns) if len(returns) == 1 else self._advanced(returns)
        shown = ", ".join(f"{x:g}" for x in returns[-1].reshape(-1).tolist())
        self._require_support(advanced, f"return number {len(returns)}, {shown},")
        self.effort.ess = float(effective_sample_size(self.log_weights + advanced.pending))
        if (
            self.effort.ess < self._least_ess
            and (wanted := self._schedule_wanted(advanced, returns)) != self.schedule
        ):
            yield from self._grow(wanted, returns[:-1])
            advanced = self._advanced(returns)
        self.points = advanced
        self.log_evidence += yield from self._temper(self._evaluator(returns))

    def take_in_at_once(self, returns: Tensor) -> Iterator[None]:
        """Go from the prior to the posterior by tempering the whole likelihood."""

        def all_pending(points: Points) -> Points:
            total = points.log_likelihood + points.pending
            return replace(points, log_likelihood=torch.zeros_like(total), pending=total)

        self.points, evaluate = all_pending(self._start(returns)), self._evaluator(returns)
        self._require_support(self.points, "the series")
        self.log_evidence += yield from self._temper(lambda theta, seed: all_pending(evaluate(theta, seed)))

    def adopt(self, points: Points, log_weights: Tensor, schedule: Schedule) -> None:
        """Become N equally weighted draws from other points, whose filters ran on `schedule`."""
        self.points, self.log_weights, self._earlier = points, log_weights, None
        self.schedule = schedule
        self._resample()

    def rejuvenate(self, returns: Tensor) -> Iterator[None]:
        """Resample and move, at the present target."""
        yield from self._resample_move(self._evaluator(returns), 1.0)
        self.points = self.points.settled()

    @property
    def _least_ess(self) -> float:
        return self.options.ess_threshold * self.options.draws

    def _require_support(self, points: Points, what: str) -> None:
        if not (self.log_weights + points.pending).isfinite().any():
            raise ValueError(
                f"Every parameter draw gives {what} zero likelihood. Check the data, or widen the priors."
            )

    def _evaluator(self, returns: Tensor) -> Evaluate:
        return lambda theta, seed: self.target.evaluate(theta, returns, self.schedule, seed)

    def _start(self, returns: Tensor) -> Points:
        theta = self.target.rows(self.target.model.sample_prior(self.options.draws, self._seeds.next()))
        for name, draws in zip(self.target.names, theta.T, strict=True):
            if not draws.isfinite().all() or (draws.abs() < 1e-30).double().mean() > 0.05:
                raise ValueError(
                    f"The prior of {name} is so wide that its draws overflow or underflow. Narrow it."
                )
        points, self.p = self._evaluator(returns)(theta, self._seeds.next()), self.target.bind(theta)
        self.log_weights[~points.log_prior.isfinite()] = -math.inf  # a draw rounded onto its support's edge
        return points

    def _advanced(self, returns: Tensor) -> Points:
        return self.target.extend(self.points, self.p, returns[-1:], self._seeds.next(), self.schedule)

    def _schedule_wanted(self, advanced: Points, returns: Tensor) -> Schedule:
        """For the moves to come, from the noise with the new return included, where it leads."""
        schedule, most, limit = self.schedule, self.options.max_particles, self.options.max_noise
        if len(returns) == 1 or not schedule.can_grow(len(returns), most) or self.target.filter.exact:
            return schedule
        step = largest_step(self.log_weights, advanced.pending, 1.0, _NOISE_POINTS / 2)
        weights = (self.log_weights + step * advanced.pending).softmax(0)
        theta = advanced.theta[systematic(weights, _NOISE_POINTS, make_generator(self._seeds.next()))]
        noise = self.target.noise(theta, returns, schedule, self._seeds.next())
        self.effort.noise = noise.sd
        return schedule.refined(noise, 0.75 * limit, most) if noise.sd > limit else schedule

    def _grow(self, schedule: Schedule, returns: Tensor) -> Iterator[None]:
        """Exchange every filter for a larger one, by tempering in the ratio of their two estimates.

        In one step, that ratio is noisy enough to leave a handful of particles. Both estimates have the
        same mean, so the evidence does not change.
        """

        def with_larger(points: Points, seed: int) -> Points:
            larger = self.target.evaluate(
                points.theta, returns, schedule, derive_seed(seed, "larger")
            ).settled()
            ratio = larger.log_likelihood - points.log_likelihood
            return replace(
                points, pending=torch.where(ratio < math.inf, ratio, -math.inf), state=larger.state
            )

        smaller = self._evaluator(returns)
        self.points = with_larger(self.points, self._seeds.next())
        yield from self._temper(lambda theta, seed: with_larger(smaller(theta, seed).settled(), seed))
        self.schedule = schedule

    def _temper(self, evaluate: Evaluate) -> Generator[None, None, float]:
        """Raise the pending part's exponent from 0 to 1, and return the log of the evidence that it adds."""
        exponent, gain = 0.0, 0.0
        for stage in range(_MOST_STAGES):
            left = 1 - exponent
            last_chance = stage == _MOST_STAGES - 1
            step = (
                left
                if last_chance
                else largest_step(self.log_weights, self.points.pending, left, self._least_ess)
            )
            reweighted = self.log_weights.log_softmax(0) + step * self.points.pending
            gain += float(reweighted.logsumexp(0))
            self.log_weights, exponent = reweighted, exponent + step
            if step == left:
                break
            yield from self._resample_move(evaluate, exponent)
        self.points = self.points.settled()
        return gain

    def _resample(self) -> None:
        self.points = self.points.select(
            systematic(self.weights, self.options.draws, make_generator(self._seeds.next()))
        )
        self.log_weights = torch.zeros(self.options.draws, dtype=torch.float64)
        self.p = self.target.bind(self.points.theta)

    def _resample_move(self, evaluate: Evaluate, exponent: float) -> Iterator[None]:
        # The population of the stage before is nearly as good a sample, and steadies the fit.
        present = self.points.theta, self.weights
        (earlier, earlier_weights), self._earlier = self._earlier or present, present
        theta, weights = (
            torch.cat([present[0], earlier]),
            torch.cat([0.7 * present[1], 0.3 * earlier_weights]),
        )
        self._resample()
        kernel = FoldedKernel.fit(
            self.target.model, theta, weights, self.points.theta, self.options.local_share
        )
        self.effort.resamplings += 1
        moved = torch.zeros(self.options.draws, dtype=torch.bool)
        # An exact likelihood is cheap, so its particles are moved more thoroughly.
        rounds = 3 if self.target.filter.exact else 1
        for _ in range(rounds * self.options.max_sweeps):
            result = sweep(
                self.target,
                self.points,
                kernel,
                evaluate,
                self._seeds.next(),
                local_scale=self._local_scale,
                exponent=exponent,
            )
            self.points, moved = result.points, moved | result.accepted
            self.effort.sweeps += 1
            self.effort.accepted += float(result.accepted.double().mean())
            if result.local.any():
                # Noise caps the acceptance however short the step, hence the low aim and the floor.
                excess = float(result.accepted[result.local].double().mean()) - 0.17
                self._local_scale = min(max(self._local_scale * math.exp(excess), 0.3), 1.2)
            yield
            # The particles that stay tend to be copies of a few, so the share that moved is not enough.
            enough = 1 - moved.double().mean() <= (1 - self.options.min_moved) ** rounds
            if enough and self.variety() >= self.options.min_moved * self.options.draws / 2:
                break
        self.effort.variety = float(np.fmin(self.effort.variety, self.variety()))
        self.p = self.target.bind(self.points.theta)
