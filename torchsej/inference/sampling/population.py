"""Weighted parameter points, which every sampler here holds, and the options that the samplers share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from torchsej.inference.sampling.target import Estimator, Points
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

    @cached_property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0))

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    def next_seed(self) -> tuple[Self, int]:
        return replace(self, streams=self.streams + 1), derive_seed(self.seed, "stream", self.streams)
