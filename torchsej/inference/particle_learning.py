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

from torchsej.filters.resampling import systematic
from torchsej.inference.closing_check import RELIABLE_ESS, ClosingCheck, Finding
from torchsej.inference.conjugate_particles import ConjugateParticles
from torchsej.inference.learner import Learner, Progress
from torchsej.inference.options import ParticleLearningOptions
from torchsej.inference.posterior import Posterior
from torchsej.inference.summaries import JointDraws, Table, reported_states, summarise
from torchsej.inference.target import Target
from torchsej.models.conjugate import ConjugateJumps
from torchsej.models.model import Model
from torchsej.seeds import derive_seed, make_generator

_FEWEST_LINEAGES = 10  # where the log evidence has an sd of about 0.3
_SUMMARY_DRAWS = 2048  # sorting every particle each day would cost more than the learning
_CHECK_DRAWS, _CHECK_PARTICLES, _MOST_CHECK_PARTICLES = 256, 128, 2048
_HISTOGRAM_EVERY = 50
_CURE = "Use resample-move, or raise draws, or narrow the priors."


class ParticleLearning(Learner):
    """Keeps the particles, their record by date, and the judgement of whether they can be trusted."""

    sequential = True
    options: ParticleLearningOptions

    @classmethod
    def fits(cls, model: Model) -> bool:
        return isinstance(model, ConjugateJumps)

    def __init__(
        self, model: ConjugateJumps, options: ParticleLearningOptions, seed: int, device: torch.device
    ) -> None:
        super().__init__(model, options, seed, device)
        self.particles = ConjugateParticles(model, options.draws, seed, device)
        self.target = Target(model, "auto", device)
        self.returns = pd.Series(dtype=float)
        self._parameters, self._states = Table(), Table()
        self._draws = JointDraws(seed)
        self._evidence: list[dict[str, float]] = []
        self._check: dict[str, Any] = {}
        self._replacement: Finding | None = None

    def steps(self, returns: pd.Series) -> Iterator[Progress]:
        self.returns = pd.concat([self.returns, returns]) if len(self.returns) else returns
        for y in torch.tensor(self.returns.to_numpy()[self.particles.time :], device=self.device):
            yield self._record(*self.particles.take_in(y))
        self._advance_replacement()

    def _record(self, increment: float, ess: float) -> Progress:
        particles, weights, done = self.particles, self.particles.weights, self.particles.time
        rows = systematic(
            weights, _SUMMARY_DRAWS, make_generator(self.seed, "table", done, device=self.device)
        )
        draws = {name: value[rows] for name, value in particles.params.items()}
        self._parameters.append(draws)
        self._draws.append(particles.params, weights, particles.state)
        self._states.append(reported_states(self.model, particles.p, particles.state, weights, self.seed))
        before = self._evidence[-1]["log_evidence"] if self._evidence else 0.0
        evidence = {"log_evidence": before + increment, "increment": increment}
        sampler = {"ess": ess, "lineages": particles.lineages()}
        self._evidence.append(evidence | sampler)
        scalars = dict([*self._parameters.bands(), *self._states.bands()])
        scalars |= {f"evidence/{name}": value for name, value in evidence.items()}
        scalars |= {f"sampler/{name}": value for name, value in sampler.items()}
        shown = self.target.names if done % _HISTOGRAM_EVERY == 0 or done == len(self.returns) else []
        return Progress(
            "learning", done, len(self.returns), scalars, {name: draws[name].cpu() for name in shown}
        )

    def closing_steps(self) -> Iterator[Progress]:
        if not self.options.closing_check:
            return
        seed = derive_seed(self.seed, "closing check", len(self.returns))
        rows = systematic(self.particles.weights.cpu(), _CHECK_DRAWS, make_generator(seed, "start"))
        theta = self.target.rows(self.particles.params).cpu()[rows]
        equal = theta.new_full((len(theta),), 1 / len(theta))
        check = ClosingCheck(self.target, torch.tensor(self.returns.to_numpy()), theta, equal, seed)
        finding = yield from check.run(_CHECK_PARTICLES, _MOST_CHECK_PARTICLES)
        if finding is None:
            return
        held = self._evidence[-1]["log_evidence"]
        replaced = finding.exceeds(held) or (finding.confirms(held) and self._degeneracy() is not None)
        self._replacement = finding if replaced else None
        self._check = finding.figures(held, replaced)

    def _advance_replacement(self) -> None:
        """Reweigh the check's draws by the returns that have come since."""
        if self._replacement is None or self._replacement.points.state.time == len(self.returns):
            return
        points = self._replacement.points
        later, particles = (
            torch.tensor(self.returns.to_numpy()[points.state.time :]),
            points.state.weights.shape[1],
        )
        result = self.target.advance(
            self.target.bind(points.theta), later, points.state, particles, derive_seed(self.seed, "later")
        )
        gain = result.log_likelihood.cpu()
        points = replace(points, log_likelihood=points.log_likelihood + gain, state=result.state)
        self._replacement = replace(
            self._replacement, points=points, log_weights=self._replacement.log_weights + gain
        )

    def posterior(self) -> Posterior:
        particles, index = self.particles, self.returns.index
        params, weights, state = particles.params, particles.weights, particles.state
        parameters = self._parameters.to_frame(index)
        parameters.iloc[-1] = summarise(torch.stack(list(params.values())), weights).flatten().tolist()
        log_evidence = sequential = self._evidence[-1]["log_evidence"]
        if (found := self._replacement) is not None:
            params, weights = self.target.params(found.points.theta), found.log_weights.softmax(0)
            state = found.points.state.thinned(make_generator(self.seed, "state", device=self.device))
            log_evidence = found.log_evidence
        problems, notes = self._verdict(sequential)
        return Posterior(
            self.model,
            "particle-learning",
            self.returns,
            {name: value.cpu() for name, value in params.items()},
            weights.cpu(),
            state,
            parameters,
            self._states.to_frame(index),
            pd.DataFrame(self._evidence, index),
            log_evidence=log_evidence,
            sequential_log_evidence=sequential,
            problems=problems,
            notes=notes,
            diagnostics={
                "draws": particles.size,
                "lineages": self._evidence[-1]["lineages"],
                "last_acceptance": dict(particles.acceptance),
                "closing_check": self._check or None,
            },
            particle_steps=particles.size * particles.time + self.target.particle_steps,
            _learner=self,
            draws_by_date=self._draws.by_name(),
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
        lineages = pd.Series([row["lineages"] for row in self._evidence], self.returns.index)
        if lineages.min() >= _FEWEST_LINEAGES:
            return None
        first = (lineages < _FEWEST_LINEAGES).idxmax()
        when = f"{first:%Y-%m-%d}" if isinstance(first, pd.Timestamp) else f"observation {first}"
        return (
            f"the paths degenerated from {when}, to as few as {lineages.min():.1f} effective histories "
            f"among {self.particles.size:,} particles"
        )
