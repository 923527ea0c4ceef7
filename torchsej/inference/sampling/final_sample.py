"""Adaptive importance sampling at the last date, which looks for mass that a population has missed.

A population can look healthy and still lie far from the posterior's main mass, because proposals fitted
to it seldom leave it. Here each round's proposal is wider than the last round's weighted draws, so it
climbs. The evidence comes from a final round alone, with the proposal held fixed.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsej.filters.resampling import effective_sample_size, systematic
from torchsej.inference.execution.likelihood import Points, Target
from torchsej.inference.execution.schedule import Schedule
from torchsej.inference.methods.learner import Progress
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.proposals import StudentT, distinct, weighted_moments
from torchsej.inference.sampling.weights import largest_step
from torchsej.seeds import derive_seed, make_generator

MOST_ROUNDS, MOST_FINAL_BATCHES, LEAST_BATCH = 40, 16, 128
#: The ESS below which the final round's estimates are not relied on.
RELIABLE_ESS = 20
_STAGE = "closing check"
_POOLED_ROUNDS = 2
_FINAL_FREEDOM = 10  # the search's heavier tails would waste a third of the final draws
#: State particles that the final round may hold before it is thinned to two batches' worth of filters.
_HELD_PARTICLES = 2**24


class LostError(Exception):
    """No draw of a round has any weight."""


@dataclass(frozen=True)
class Finding:
    """The final round: the draws inside the prior's support, their log weights, and how many were drawn."""

    points: Points
    log_weights: Tensor
    drawn: int
    rounds: int

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.logsumexp(0)) - math.log(self.drawn)

    @property
    def ess(self) -> float:
        return float(effective_sample_size(self.log_weights))

    @property
    def standard_error(self) -> float:
        """Of `log_evidence`, by the delta method."""
        return math.sqrt(max(1 / max(self.ess, 1) - 1 / self.drawn, 0))

    @property
    def reliable(self) -> bool:
        return self.ess >= RELIABLE_ESS

    @property
    def tolerance(self) -> float:
        """How far another estimate of the log evidence may be from this one and still agree with it."""
        return 0.5 + 3 * self.standard_error

    def exceeds(self, log_evidence: float) -> bool:
        """Whether this holds clearly more mass."""
        return self.log_evidence > log_evidence + self.tolerance

    def confirms(self, log_evidence: float) -> bool:
        """Whether this accounts for that much mass. An unbiased estimate is seldom 20 times too high."""
        return self.reliable and self.log_evidence > log_evidence - 3

    def thinned(self, size: int, generator: torch.Generator) -> Self:
        """At most `size` of the draws, by weight. The evidence is kept, and the ESS falls a little."""
        rows, copies = systematic(self.log_weights.softmax(0), size, generator).unique(return_counts=True)
        log_weights = self.log_weights.logsumexp(0) + (copies.double() / size).log()
        return replace(self, points=self.points.select(rows), log_weights=log_weights)

    def figures(self, log_evidence: float, replaced: bool) -> dict[str, Any]:
        """For `Posterior.diagnostics`, after a comparison with `log_evidence`."""
        return {
            "observations": self.points.state.time,
            "log_evidence": self.log_evidence,
            "standard_error": self.standard_error,
            "ess": self.ess,
            "rounds": self.rounds,
            "replaced": replaced,
            "confirmed": self.confirms(log_evidence),
        }


@dataclass(frozen=True)
class _Round:
    proposal: StudentT
    z: Tensor
    log_target: Tensor


def _pooled(rounds: list[_Round]) -> tuple[Tensor, Tensor]:
    """The rounds' draws, and their log weights as draws from the sum of the rounds' proposals."""
    z = torch.cat([past.z for past in rounds])
    log_mixture = torch.stack([past.proposal.log_density(z) for past in rounds]).logsumexp(0)
    return z, torch.cat([past.log_target for past in rounds]) - log_mixture


def _tempered(log_weights: Tensor, ess: float) -> Tensor:
    """The weights, flattened as far as it takes to reach `ess`."""
    return (largest_step(torch.zeros_like(log_weights), log_weights, 1.0, ess) * log_weights).softmax(0)


class ClosingCheck:
    """The search from one weighted population, in rounds of as many draws as it has."""

    #: That of the final round's filters.
    schedule: Schedule

    def __init__(self, target: Target, returns: Tensor, theta: Tensor, weights: Tensor, seed: int) -> None:
        self.target, self.returns, self.seed = target, returns, seed
        self.size = max(len(theta), LEAST_BATCH)
        theta, weights = distinct(theta, weights)
        self.coordinates = Coordinates.fit(target.model, theta, weights)
        self.proposal = StudentT(*weighted_moments(self.coordinates.forward(theta), weights))
        self._fitted = self.proposal  # without the lead and the stretch
        self._rounds: list[_Round] = []
        self._rounds_at_rest = 0
        self._drift = torch.zeros_like(self.proposal.mean)

    def run(self, schedule: Schedule, max_particles: int) -> Generator[Progress, None, Finding | None]:
        """The final round, or None if the proposal lost the posterior's support altogether."""
        try:
            return (yield from self._search(schedule, max_particles))
        except LostError:
            return None

    def climb(
        self, schedule: Schedule, stage: str = _STAGE
    ) -> Generator[Progress, None, tuple[Tensor, Tensor]]:
        """Adapt until the proposal is at rest. Returns weighted rows that cover the mass it has found."""
        rounds, levels = self._rounds, list[float]()
        while len(rounds) < MOST_ROUNDS:
            points, z = self._draw(schedule, len(rounds))
            rounds.append(_Round(self.proposal, z, points.log_target() + self.coordinates.log_jacobian(z)))
            level, ess = self._refit(rounds[-_POOLED_ROUNDS:])
            levels.append(level)
            yield self._progress(stage, len(rounds), level, ess)
            if self._settled(levels, ess):
                break
        z, log_weights = _pooled(rounds[-(self._rounds_at_rest + _POOLED_ROUNDS) :])
        wanted = min(max(len(z) / 7, 4 * z.shape[1]), int(log_weights.isfinite().sum()) / 2)
        return self.coordinates.inverse(z), _tempered(log_weights, wanted)

    def _search(self, schedule: Schedule, max_particles: int) -> Generator[Progress, None, Finding]:
        theta, weights = yield from self.climb(schedule)
        self.proposal = StudentT(*weighted_moments(self.coordinates.forward(theta), weights), _FINAL_FREEDOM)
        theta, rounds = theta[systematic(weights, 16, make_generator(self.seed))], self._rounds
        self.schedule = self._quietened(schedule, theta, max_particles)
        particles = self.schedule.on(len(self.returns) - 1)
        finding: Finding | None = None
        for batch in range(MOST_FINAL_BATCHES):
            if finding is not None and batch > 2 and (batch + 1) * self.size * particles > _HELD_PARTICLES:
                finding = finding.thinned(2 * self.size, make_generator(self.seed, "thinning", batch))
            finding = self._with_batch(finding, batch)
            yield self._progress(_STAGE, len(rounds) + batch + 1, finding.log_evidence, finding.ess)
            if batch > 0 and finding.ess >= max(self.size / 4, 2 * RELIABLE_ESS):
                break
        assert finding is not None
        return finding

    def _quietened(self, schedule: Schedule, theta: Tensor, max_particles: int) -> Schedule:
        """Importance sampling is most efficient near a noise of 1, lower than suits the moves."""
        for attempt in range(2):  # the first refinement shows where more particles helped less than expected
            if schedule.can_grow(len(self.returns), max_particles):
                seed = derive_seed(self.seed, "noise", attempt)
                if (noise := self.target.noise(theta, self.returns, schedule, seed)).sd < 1.25:
                    break
                schedule = schedule.refined(noise, 1.0, max_particles)
        return schedule

    def _with_batch(self, so_far: Finding | None, batch: int) -> Finding:
        points, z = self._draw(self.schedule, MOST_ROUNDS + batch)
        log_weights = self._log_weights(points, z)
        if so_far is not None:
            points, log_weights = so_far.points.joined(points), torch.cat([so_far.log_weights, log_weights])
        return Finding(points, log_weights, (batch + 1) * self.size, len(self._rounds))

    def _draw(self, schedule: Schedule, number: int) -> tuple[Points, Tensor]:
        """A round's draws that lie inside the prior's support; the rest weigh nothing."""
        z = self.proposal.sample(self.size, make_generator(self.seed, "draws", number))
        inside = self.target.log_prior(self.coordinates.inverse(z)).isfinite()
        if not inside.any():
            raise LostError
        z = z[inside]
        seed = derive_seed(self.seed, "filters", number)
        return self.target.evaluate(self.coordinates.inverse(z), self.returns, schedule, seed).settled(), z

    def _log_weights(self, points: Points, z: Tensor) -> Tensor:
        return points.log_target() + self.coordinates.log_jacobian(z) - self.proposal.log_density(z)

    def _refit(self, rounds: list[_Round]) -> tuple[float, float]:
        """Refit to the rounds' pooled draws, with weights tempered up to a usable ESS.

        Returns the log evidence and the ESS of the untempered weights.
        """
        z, log_weights = _pooled(rounds)
        if log_weights.isfinite().sum() < 2:
            raise LostError
        wanted = min(max(self.size / 4, 3 * z.shape[1]), int(log_weights.isfinite().sum()) / 2)
        mean, covariance = weighted_moments(z, _tempered(log_weights, wanted))
        # Part of the old scale steadies the fit. Leading and stretching along the drift speeds a climb.
        self._drift = drift = 0.8 * self._drift + mean - self._fitted.mean
        self._fitted = StudentT(mean, torch.lerp(covariance, self._fitted.scale, 0.4))
        self.proposal = StudentT(mean + drift / 2, self._fitted.scale + drift.outer(drift))
        # At rest, noise alone gives the drift a squared length of about 1.4 D / ESS.
        travelling = drift @ torch.linalg.solve(self._fitted.scale, drift) > 0.2 + 2.2 * len(drift) / wanted
        self._rounds_at_rest = 0 if travelling else self._rounds_at_rest + 1
        return float(log_weights.logsumexp(0)) - math.log(self.size), float(
            effective_sample_size(log_weights)
        )

    def _settled(self, levels: list[float], ess: float) -> bool:
        """Whether the proposal is at rest and the evidence level. On fewer draws, that must hold longer.

        The evidence alone would not do: along a ridge it can stay flat, within its noise, for many rounds.
        """
        patience = 2 if ess >= self.size / 2 else 3 if ess >= self.size / 4 else 5
        rested = len(levels) > patience and self._rounds_at_rest >= patience
        return rested and max(levels[-patience:]) < max(levels[:-patience]) + 0.5

    def _progress(self, stage: str, step: int, log_evidence: float, ess: float) -> Progress:
        scalars = {"closing_check/log_evidence": log_evidence, "closing_check/ess": ess}
        return Progress(stage, step, MOST_ROUNDS + MOST_FINAL_BATCHES, scalars)
