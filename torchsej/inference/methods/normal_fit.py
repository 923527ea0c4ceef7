"""What maximum likelihood and variational inference share: where they start, and how they end."""

import math
from collections.abc import Generator
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.execution.likelihood import Points
from torchsej.inference.methods.filtered_states import filtered_states
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.quadratic_fit import plausible
from torchsej.inference.methods.resumable import Resumable
from torchsej.inference.options import MLEOptions, ResampleMoveOptions, SVIOptions
from torchsej.inference.posterior import Posterior
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.proposals import distinct, normals, weighted_moments
from torchsej.inference.sampling.streams import Streams
from torchsej.inference.tables import Table
from torchsej.seeds import make_generator

_PILOT = ResampleMoveOptions(draws=128, particles=128, max_sweeps=3, local_share=0.5)
_FINAL_DRAWS, _FILTERED_DRAWS = 512, 32
_FINAL_PARTICLES = 256  # states, pooled over many filters, need fewer than a likelihood does
_MOST_TRIES = 200


class NormalFit(Resumable):
    """A method that fits a normal shape, in `coordinates`, to batches of likelihood estimates.

    It reads values and no gradients. The fused engine gives hundreds of values in the time of one gradient,
    and they say more: on a long series a filter's gradient is noisier than the score is large.
    """

    options: MLEOptions | SVIOptions
    _posterior: Posterior

    @classmethod
    def largest_batch(cls, options: MLEOptions | SVIOptions) -> tuple[int, int]:
        return max(options.draws, _FINAL_DRAWS), options.particles or options.max_particles

    def posterior(self) -> Posterior:
        return self._posterior

    def _start(self, returns: pd.Series) -> Generator[Progress, None, tuple[Tensor, Tensor]]:
        """Temper a small population from the prior, which finds the main peak where a climb might not.

        Gives its mean, or its best point if that is ruled out, and the root of its covariance.
        """
        self.values, self.seeds = torch.tensor(returns.to_numpy()), Streams(self.seed, "piloted")
        self.particles = self.options.particles or min(_PILOT.particles, self.options.max_particles)
        pilot = Population(self.target, _PILOT, self.seeds.next())
        for sweeps, _ in enumerate(pilot.take_in_at_once(self.values), 1):
            yield Progress("pilot", sweeps, max(sweeps + 1, 60))
        theta, weights = distinct(pilot.points.theta, pilot.weights)
        self.coordinates = Coordinates.fit(self.model, theta, weights)
        z = self.coordinates.forward(theta)
        mean, covariance = weighted_moments(z, weights)
        if len(z) < 2 * z.shape[1] + 2:  # too few to span the space
            covariance = covariance + torch.diag(covariance.diagonal() + (0.03 * self._prior_spread()) ** 2)
        if not self._allowed(mean[None]):
            mean = z[weights.argmax()]
        return mean, torch.linalg.cholesky(covariance)

    def _prior_spread(self) -> Tensor:
        """`[D]`: each coordinate's sd under the prior, judged by its quartiles."""
        z = self.coordinates.forward(self.target.rows(self.model.sample_prior(1024, seed=0)))
        return (z.quantile(0.75, 0) - z.quantile(0.25, 0)) / 1.349

    def _choose_particles(self, z: Tensor, aim: float) -> None:
        """Measure the log-likelihood's `noise` at `z` `[D]`, and set M for `aim` unless the user has."""
        theta = self.coordinates.inverse(z.expand(16, -1))
        self.noise = self.target.noise(theta, self.values, self.particles, self.seeds.next()).sd
        if self.options.particles is None and self.noise > 1.2 * aim:
            before, wanted = self.particles, self.particles * (self.noise / aim) ** 2
            self.particles = min(32 * math.ceil(wanted / 32), self.options.max_particles)
            self.noise *= math.sqrt(before / self.particles)

    def _allowed(self, z: Tensor) -> Tensor:
        """Which rows lie inside the prior's support and meet the model's conditions."""
        theta = self.coordinates.inverse(z)
        allowed = self.target.log_prior(theta).isfinite()
        if allowed.any():
            conditions = self.model.admissible(self.model.bind(self.target.params(theta[allowed])))
            rows = allowed.nonzero()[:, 0]
            for holds in conditions.values():
                allowed[rows] &= holds[:, 0]
        return allowed

    def _normal_draws(self, centre: Tensor, root: Tensor, count: int) -> Tensor:
        """`count` allowed rows from a normal whose covariance has this root, narrowed if few are allowed."""
        generator, kept = make_generator(self.seeds.next()), centre.new_empty(0, len(centre))
        for attempt in range(_MOST_TRIES):
            z = centre + 0.5 ** (attempt // 20) * normals(2 * count, root.shape[1], generator) @ root.T
            if len(kept := torch.cat([kept, z[self._allowed(z)]])) >= count:
                return kept[:count]
        raise ValueError(
            "The fit has run into a corner of what the priors allow. Widen them, or use resample-move."
        )

    def _evaluate(self, z: Tensor, particles: int | None = None) -> Points:
        theta = self.coordinates.inverse(z)
        return self.target.evaluate(
            theta, self.values, particles or self.particles, self.seeds.next()
        ).settled()

    def _results(
        self, returns: pd.Series, centre: Tensor, root: Tensor
    ) -> Generator[Progress, None, dict[str, Any]]:
        """The fields of a `Posterior` that follow from a normal's draws."""
        particles = self.options.particles or min(self.particles, _FINAL_PARTICLES)
        points = self._evaluate(self._normal_draws(centre, root, _FINAL_DRAWS), particles)
        if not (alive := plausible(points.log_likelihood)).any():
            raise ValueError(
                "Every fitted draw gives the series zero likelihood. Check the data, or the priors."
            )
        weights, parameters = alive.double() / alive.sum(), Table()
        parameters.append(self.target.params(points.theta), weights)
        spaced = points.theta[systematic(weights, _FILTERED_DRAWS, make_generator(self.seeds.next()))]
        states = yield from filtered_states(self.target, spaced, self.values, particles, self.seed)
        return {
            "model": self.model,
            "returns": returns,
            "params": self.target.params(points.theta),
            "weights": weights,
            "state": points.state.thinned(make_generator(self.seeds.next())),
            "parameters": parameters.to_frame(returns.index),
            "states": states.to_frame(returns.index),
            "evidence": pd.DataFrame({"log_evidence": math.nan, "increment": math.nan}, returns.index),
            "particle_steps": self.target.particle_steps,
        }

    def _figures(self) -> dict[str, Any]:
        return {
            "particles": self.target.filter.particles if self.target.filter.exact else self.particles,
            "noise": self.noise,
        }
