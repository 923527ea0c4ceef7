"""Weighted parameter points, which every sampler here holds, and the options that the samplers share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsej.inference.sampling.target import Estimator, Points, Target, evaluated
from torchsej.inference.sampling.weights import relative_weights
from torchsej.seeds import derive_seed


@dataclass(frozen=True)
class SamplerOptions:
    """The samplers' settings, as `ResampleMoveOptions` describes them, with every value filled in.

    Attributes:
        budget: the most draws that one renewal by importance sampling may take for each effective one.
    """

    draws: int = 128
    particles: int = 64
    max_particles: int = 2048
    max_noise: float = 1.1
    ess_threshold: float = 0.5
    move: str = "importance"
    min_moved: float = 0.45
    max_sweeps: int = 10
    local_share: float = 0.3
    budget: int = 100

    @property
    def least_ess(self) -> float:
        return self.ess_threshold * self.draws


@dataclass(frozen=True)
class Effort:
    """What one observation cost.

    Attributes:
        ess: the ESS after the observation, before any renewal.
        renewals: how often the points were renewed, by importance sampling or by resampling and moves.
        batches: the number of batches of proposals.
        accepted: the sum of those batches' acceptance rates, if they were Metropolis moves.
        noise: the sd of the log-likelihood, if it was measured.
        variety: the least effective number of distinct points that a renewal left.
    """

    ess: float = math.nan
    renewals: int = 0
    batches: int = 0
    accepted: float = 0.0
    noise: float = math.nan
    variety: float = math.nan

    @property
    def acceptance(self) -> float:
        return self.accepted / self.batches if self.batches else math.nan

    def after_batch(self, acceptance: float = 0.0) -> Self:
        return replace(self, batches=self.batches + 1, accepted=self.accepted + acceptance)

    def after_renewal(self, variety: float) -> Self:
        return replace(self, renewals=self.renewals + 1, variety=min(variety, self.variety))  # NaN comes last


@dataclass(frozen=True, eq=False)
class Stretch:
    """The same N points on T dates in a row: their `log_weights` and `log_likelihoods`, each `[T, N]`."""

    log_weights: np.ndarray
    log_likelihoods: np.ndarray

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def weights(self) -> np.ndarray:
        """`[T, N]`, each over the largest of its date."""
        return relative_weights(self.log_weights)

    @cached_property
    def sizes(self) -> np.ndarray:
        """`[T]`, the ESS."""
        return np.square(self.weights.sum(1)) / np.maximum(np.square(self.weights).sum(1), 1)

    @cached_property
    @np.errstate(divide="ignore")
    def log_evidences(self) -> np.ndarray:
        return self.log_weights.max(1) + np.log(self.weights.sum(1))


@dataclass(frozen=True, eq=False)
class Population:
    """Points with weights that sum to the evidence, and the `estimator` that extends their likelihoods.

    Its random numbers come from `seed` and from the count of the `streams` that it has used.
    """

    points: Points
    log_weights: Tensor
    estimator: Estimator
    seed: int
    streams: int = 0
    effort: Effort = Effort()

    @classmethod
    def from_prior(cls, target: Target, size: int, particles: int, seed: int) -> Self:
        """Before any observation. A draw that was rounded onto the edge of its support is left out."""
        theta, estimator = target.sample_prior(size, derive_seed(seed, "prior")), Estimator(particles)
        points = evaluated(target, theta[target.log_prior(theta).isfinite()], 0, estimator, seed)
        return cls(points, theta.new_full((len(points),), -math.log(size)), estimator, seed)

    @cached_property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0))

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def today(self) -> Stretch:
        """The stretch of the present date alone."""
        return Stretch(self.log_weights.numpy()[None], self.points.log_likelihood.numpy()[None])

    def observed(self, advanced: Points) -> Self:
        """After the observation that is pending in these same points, `advanced`."""
        return replace(self, points=advanced.settled(), log_weights=self.log_weights + advanced.pending)

    def last(self, size: int) -> Self:
        """Without the points before the last `size`."""
        if size == len(self.points):
            return self
        rows = torch.arange(len(self.points) - size, len(self.points))
        return replace(self, points=self.points.select(rows), log_weights=self.log_weights[rows])

    def next_seed(self) -> tuple[Self, int]:
        return replace(self, streams=self.streams + 1), derive_seed(self.seed, "stream", self.streams)
