"""What maximum likelihood and variational inference share: where they start, and how they end."""

import math
from collections.abc import Generator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.engine import ADMISSIBLE
from torchsej.filters.resampling import systematic
from torchsej.inference.methods.learner import Learner, Progress
from torchsej.inference.methods.quadratic_fit import plausible
from torchsej.inference.methods.whole_sample import (
    FILTERED_DRAWS,
    PILOT,
    filtered_states,
    last_states,
    pilot_progress,
    result_fields,
)
from torchsej.inference.options import MLEOptions, SVIOptions
from torchsej.inference.sampling import sampler
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.noise import measure_noise, particles_for
from torchsej.inference.sampling.proposals import distinct, normals, weighted_moments
from torchsej.inference.sampling.target import Estimator
from torchsej.messages import InputError, Option
from torchsej.seeds import derive_seed, make_generator

_PRIOR_DRAWS, _FINAL_DRAWS = 1024, 512
_FINAL_PARTICLES = 256  # states, pooled over many filters, need fewer than a likelihood does
_FIRST_PARTICLES = 128
_MOST_TRIES = 200
_DIFFERENTIATED_PARTICLES = 2**17  # at a time, since each filter keeps clouds for its backward pass
#: A gradient takes about as long as this many values.
GRADIENT_COST = 4


def prior_spread(draws: Tensor) -> Tensor:
    """`[D]`: each coordinate's sd among `draws` from the prior, judged by its quartiles."""
    low, high = np.quantile(draws.numpy(), [0.25, 0.75], 0)
    return torch.from_numpy(high - low) / 1.349


class NormalFit(Learner):
    """A method that fits a normal shape, in `coordinates`, to batches of likelihood estimates.

    Attributes:
        by_gradient: whether it reads the filter's gradients as well as its values. An exact filter's values
            are enough, and the GPU's kernel has no gradients.
    """

    options: MLEOptions | SVIOptions

    @classmethod
    def largest_batch(cls, options: MLEOptions | SVIOptions) -> tuple[int, int]:
        return max(options.draws, _FINAL_DRAWS), options.particles or options.max_particles

    def _set_up(self) -> None:
        self.seeds = (derive_seed(self.seed, "normal fit", number) for number in count())
        self.by_gradient, self.noise = not self.target.exact and self.device.type == "cpu", 0.0
        self.estimator = Estimator(
            self.options.particles or min(_FIRST_PARTICLES, self.options.max_particles)
        )
        frame = Coordinates.unbounded(self.target.bounds)
        # A logit would bend a straight ridge, such as that of SV's alpha and beta.
        self.coordinates = replace(frame, maps=tuple(x.replace("logit", "plain") for x in frame.maps))

    def _start(
        self, given: dict[str, float] | None = None
    ) -> Generator[Progress, None, tuple[Tensor, Tensor]]:
        """The pilot's mean, or its best point if that is ruled out, and the root of its covariance."""
        if given is not None:
            return self._given_start(given)
        pilot = sampler.pilot(self.target, len(self.returns), PILOT, self.seed)
        while pilot.renewing:
            pilot = sampler.step(pilot, self.target, PILOT)
            yield pilot_progress(pilot)
        theta, weights = distinct(pilot.population.points.theta, pilot.population.weights)
        self.coordinates = Coordinates.fit(self.target.bounds, theta, weights)
        z = self.coordinates.forward(theta)
        mean, covariance = weighted_moments(z, weights)
        if len(z) < 2 * z.shape[1] + 2:  # too few to span the space
            covariance = covariance + torch.diag(
                covariance.diagonal() + (0.03 * prior_spread(self._prior_draws())) ** 2
            )
        if not self._allowed(mean[None]):
            mean = z[weights.argmax()]
        return mean, torch.linalg.cholesky(covariance)

    def _given_start(self, given: dict[str, float]) -> tuple[Tensor, Tensor]:
        """The user's point, and a guess at its standard errors, which fall with the root of the sample."""
        self.model.require_admissible(p := self.model.bind(given))
        z = self.coordinates.forward(self.target.rows(dict(p))[..., 0])
        if not (z.isfinite().all() and self._allowed(z)):
            raise InputError(
                Option("initial"), " must lie inside the priors' supports, and not at their ends."
            )
        spread = prior_spread(self._prior_draws())
        return z[0], torch.diag(spread * min(2 / math.sqrt(len(self.returns)), 0.5))

    def _prior_draws(self) -> Tensor:
        return self.coordinates.forward(self.target.sample_prior(_PRIOR_DRAWS, self.seed))

    def _choose_particles(self, z: Tensor, aim: float, most: float = math.inf) -> None:
        """Look ahead from `z` `[D]`, measure the `noise` there, and set M for `aim` unless the user has."""
        theta, time, before = self.coordinates.inverse(z[None]), len(self.returns), self.estimator.particles
        estimator, equal = Estimator(before, theta[0], time), theta.new_zeros(1)
        noise = measure_noise(self.target, theta, equal, time, estimator, next(self.seeds))
        most = int(min(most, self.options.max_particles))
        size = self.options.particles or particles_for(aim, noise, before, before, most)
        self.estimator, self.noise = replace(estimator, particles=size), noise * math.sqrt(before / size)

    def _allowed(self, z: Tensor) -> Tensor:
        """Which rows lie inside the prior's support and meet the model's conditions."""
        return self._log_prior(self.coordinates.inverse(z)).isfinite()

    def _log_prior(self, theta: Tensor) -> Tensor:
        """Of each row, and -inf for one that breaks the model's conditions."""
        density = self.target.log_prior(theta).double()
        if (allowed := density.isfinite()).any():
            allowed[allowed.clone()] = self.target.bind(theta.detach()[allowed])[ADMISSIBLE][:, 0].cpu()
        return density.where(allowed, -math.inf)

    def _normal_draws(self, centre: Tensor, root: Tensor, size: int) -> Tensor:
        """`size` allowed rows from a normal whose covariance has this root, narrowed if few are allowed."""
        generator, kept = make_generator(next(self.seeds)), centre.new_empty(0, len(centre))
        for attempt in range(_MOST_TRIES):
            z = centre + 0.5 ** (attempt // 20) * normals(2 * size, root.shape[1], generator) @ root.T
            if len(kept := torch.cat([kept, z[self._allowed(z)]])) >= size:
                return kept[:size]
        raise ValueError(
            "The fit has run into a corner of what the priors allow. Widen them, or use resample-move."
        )

    def _log_likelihood(self, z: Tensor) -> Tensor:
        theta = self.coordinates.inverse(z)
        return self.target.evaluate(theta, len(self.returns), self.estimator, next(self.seeds))[0]

    @torch.enable_grad()
    def _differentiate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood `[N]`, and its gradient `[N, D]` in the coordinates."""
        values, gradients = list[Tensor](), list[Tensor]()
        for rows in z.detach().split(max(_DIFFERENTIATED_PARTICLES // self.estimator.particles, 1)):
            theta = self.coordinates.inverse(rows.requires_grad_())
            values.append(self.target.differentiable(theta, self.estimator, next(self.seeds)))
            reached = values[-1].requires_grad  # a model may read a parameter only through a comparison
            found = (
                torch.autograd.grad(values[-1].sum(), rows, materialize_grads=True) if reached else [0 * rows]
            )
            gradients += found
        return torch.cat(values).detach(), torch.cat(gradients).detach()

    def _results(self, centre: Tensor, root: Tensor) -> Generator[Progress, None, dict[str, Any]]:
        """The fields of a posterior that follow from a normal's draws."""
        particles = self.options.particles or min(self.estimator.particles, _FINAL_PARTICLES)
        theta = self.coordinates.inverse(self._normal_draws(centre, root, _FINAL_DRAWS))
        estimator = replace(self.estimator, particles=particles)
        log_likelihood, filters = self.target.evaluate(theta, len(self.returns), estimator, next(self.seeds))
        if not (alive := plausible(log_likelihood)).any():
            raise ValueError(
                "Every fitted draw gives the series zero likelihood. Check the data, or the priors."
            )
        weights = alive.double() / alive.sum()
        spaced = theta[systematic(weights, FILTERED_DRAWS, make_generator(next(self.seeds)))]
        states = yield from filtered_states(self.target, spaced, particles, self.seed)
        last = last_states(filters, torch.arange(len(theta)), next(self.seeds))
        return result_fields(self.target, self.returns, theta, weights, states) | {"state": last}

    def _scalars(self, centre: Tensor, **others: float) -> dict[str, float]:
        """For a step's `Progress`: the estimate at `centre`, some other figures of it, and M."""
        theta = dict(zip(self.target.names, self.coordinates.inverse(centre[None])[0].tolist(), strict=True))
        scalars = {f"estimate/{name}": value for name, value in (theta | others).items()}
        return scalars | {"sampler/particles": self.target.particles(self.estimator)}

    def _figures(self) -> dict[str, Any]:
        return {
            "particles": self.target.particles(self.estimator),
            "noise": self.noise,
            "by_gradient": self.by_gradient,
        }
