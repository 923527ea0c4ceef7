"""Particle learning (Jacquier, Polson and Sokolov, 2016): one pass, at a constant cost for each return.

A particle never revises the jumps and variances that it has drawn, so in time all of them share one early
history, and the posterior is conditional on it. This learner counts the histories that are left. Its closing
check uses the likelihood itself, which has no such memory, and stands in for particles that have degenerated.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.resampling import systematic
from torchsej.inference.execution.schedule import Schedule
from torchsej.inference.methods.conjugate_particles import ConjugateParticles
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.sequential import Sequential
from torchsej.inference.options import ParticleLearningOptions
from torchsej.inference.posterior import Posterior
from torchsej.inference.sampling.final_sample import RELIABLE_ESS, ClosingCheck, Finding
from torchsej.inference.tables import summarise
from torchsej.models.conjugate import ConjugateJumps
from torchsej.models.model import Model
from torchsej.seeds import derive_seed, make_generator

_FEWEST_LINEAGES = 10  # where the log evidence has an sd of about 0.3
_CHECK_DRAWS, _CHECK_PARTICLES, _MOST_CHECK_PARTICLES = 256, 128, 2048
_CURE = "Use resample-move, or raise draws, or narrow the priors."


class ParticleLearning(Sequential):
    """Keeps the particles, and the judgement of whether they can be trusted."""

    options: ParticleLearningOptions

    @classmethod
    def fits(cls, model: Model) -> bool:
        return isinstance(model, ConjugateJumps)

    def __init__(
        self, model: ConjugateJumps, options: ParticleLearningOptions, seed: int, device: torch.device
    ) -> None:
        super().__init__(model, options, seed, device)
        self.particles = ConjugateParticles(model, options.draws, seed, device)
        self._check: dict[str, Any] = {}
        self._replacement: Finding | None = None

    @classmethod
    def largest_batch(cls, options: ParticleLearningOptions) -> tuple[int, int]:
        return options.draws, 1

    def _state(self) -> dict[str, Any]:
        found = self._replacement and vars(self._replacement)
        return super()._state() | {"particles": self.particles.saved(), "check": self._check, "found": found}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        self.particles.load(state["particles"])
        self._check, self._replacement = state["check"], state["found"] and Finding(**state["found"])

    @property
    def _log_evidence(self) -> float:
        return float(self._evidence.arrays()["log_evidence"][-1]) if self.reached else 0.0

    def _take_in(self, returns: Tensor) -> Iterator[Progress]:
        particles = self.particles
        increment, ess = particles.take_in(returns[-1].to(self.device))
        self._advance_replacement(returns[-1:])
        evidence = {"log_evidence": self._log_evidence + increment, "increment": increment}
        sampler = {"ess": ess, "lineages": particles.lineages()}
        yield self._record(particles.p, particles.weights, particles.state, evidence, sampler)

    def closing_steps(self) -> Iterator[Progress]:
        if not self.options.closing_check:
            return
        seed = derive_seed(self.seed, "closing check", len(self.returns))
        rows = systematic(self.particles.weights.cpu(), _CHECK_DRAWS, make_generator(seed, "start"))
        theta = self.target.rows(self.particles.params).cpu()[rows]
        equal = theta.new_full((len(theta),), 1 / len(theta))
        check = ClosingCheck(self.target, torch.tensor(self.returns.to_numpy()), theta, equal, seed)
        finding = yield from check.run(Schedule(_CHECK_PARTICLES), _MOST_CHECK_PARTICLES)
        if finding is not None:
            held = self._log_evidence
            replaced = finding.exceeds(held) or (finding.confirms(held) and self._degeneracy() is not None)
            self._replacement = finding if replaced else None
            self._check = finding.figures(held, replaced)
        self._mark()

    def _advance_replacement(self, later: Tensor) -> None:
        """Reweigh the check's draws by returns that have come since."""
        if (found := self._replacement) is not None:
            p, seed = self.target.bind(found.points.theta), derive_seed(self.seed, "later")
            points = self.target.extend(found.points, p, later, seed)
            log_weights = found.log_weights + points.pending
            self._replacement = replace(found, points=points.settled(), log_weights=log_weights)

    def posterior(self) -> Posterior:
        particles, by_date = self.particles, self._by_date()
        params, weights, state = particles.params, particles.weights, particles.state
        exact = summarise(torch.stack(list(params.values())), weights)
        by_date["parameters"].iloc[-1] = exact.flatten().tolist()
        log_evidence = sequential = self._log_evidence
        if (found := self._replacement) is not None:
            params, weights = self.target.params(found.points.theta), found.log_weights.softmax(0)
            state = found.points.state.gathered().thinned(
                make_generator(self.seed, "state", device=self.device)
            )
            log_evidence = found.log_evidence
        problems, notes = self._verdict(sequential)
        return Posterior(
            self.model,
            "particle-learning",
            params={name: value.cpu() for name, value in params.items()},
            weights=weights.cpu(),
            state=state,
            log_evidence=log_evidence,
            sequential_log_evidence=sequential,
            problems=problems,
            notes=notes,
            diagnostics={
                "draws": particles.size,
                "lineages": float(by_date["evidence"].lineages.iloc[-1]),
                "last_acceptance": dict(particles.acceptance),
                "closing_check": self._check or None,
            },
            particle_steps=particles.size * particles.time + self.target.particle_steps,
            _learner=self,
            **by_date,
        )

    def _verdict(self, sequential: float) -> tuple[list[str], list[str]]:
        """The problems and the notes."""
        found, degeneracy = self._replacement, self._degeneracy()
        if found is None:
            if degeneracy:
                return [
                    f"Not converged: {degeneracy}, so the posterior is too narrow and may be off. {_CURE}"
                ], []
            if self._check and self._check["ess"] >= RELIABLE_ESS and not self._check["confirmed"]:
                return [f"Not converged: the closing check cannot confirm the evidence. {_CURE}"], []
            return [], []
        note = (
            f"The closing check's draws replace the particles (log evidence {found.log_evidence:.1f} "
            f"against the sequential {sequential:.1f}), because {degeneracy or 'it found more mass'}. "
            "The results by date are still the particles' own, and rough; resample-move gives better ones."
        )
        if found.reliable:
            return [], [note]
        cure = "Update with check=True." if self._check["confirmed"] else _CURE
        return [f"Not converged: the closing check's draws have an ESS of only {found.ess:.0f}. {cure}"], [
            note
        ]

    def _degeneracy(self) -> str | None:
        """In words, from when too few histories were left."""
        lineages = pd.Series(self._evidence.arrays()["lineages"], self.returns.index)
        if lineages.min() >= _FEWEST_LINEAGES:
            return None
        first = (lineages < _FEWEST_LINEAGES).idxmax()
        when = f"{first:%Y-%m-%d}" if isinstance(first, pd.Timestamp) else f"observation {first}"
        return (
            f"the paths degenerated from {when}, to as few as {lineages.min():.1f} effective histories "
            f"among {self.particles.size:,} particles"
        )
