"""Marginalised resample-move (Fulop and Li, 2013), also known as SMC²: one return at a time."""

from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.sequential import Sequential
from torchsej.inference.options import ResampleMoveOptions
from torchsej.inference.posterior import Posterior
from torchsej.inference.sampling.final_sample import LEAST_BATCH, RELIABLE_ESS, ClosingCheck, Finding
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.proposals import weighted_moments
from torchsej.models.model import Model
from torchsej.seeds import derive_seed

_CURE = "Raise draws and max_particles, or narrow the priors, and compare two seeds."
_UNCHECKED = (
    "The closing check could not fit this posterior ({}), so the result is unchecked. Compare two seeds."
)
_OUTLIVED_AFTER = 20  # times as many returns


@dataclass
class _Verdict:
    """What the closing check concluded. `correction` is added to the sequential evidence from then on."""

    correction: float = 0.0
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)


class ResampleMove(Sequential):
    """Keeps the population, and the judgement of whether it can be trusted."""

    distributed = True
    options: ResampleMoveOptions

    def __init__(self, model: Model, options: ResampleMoveOptions, seed: int, device: torch.device) -> None:
        super().__init__(model, options, seed, device)
        self.population = Population(self.target, options, seed)
        self._verdict = _Verdict()

    @classmethod
    def largest_batch(cls, options: ResampleMoveOptions) -> tuple[int, int]:
        return max(options.draws, LEAST_BATCH * options.closing_check), options.max_particles

    def _state(self) -> dict[str, Any]:
        verdict = {name: copy(value) for name, value in vars(self._verdict).items()}
        return super()._state() | {"population": self.population.state(), "verdict": verdict}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        self.population.load(state["population"])
        self._verdict = _Verdict(**deepcopy(state["verdict"]))

    def _take_in(self, returns: Tensor) -> Iterator[Progress]:
        population, before = self.population, self.population.log_evidence
        for _ in population.take_in(returns):
            yield Progress("learning", len(returns) - 1, len(self.returns))
        effort = population.effort
        evidence = {"log_evidence": population.log_evidence, "increment": population.log_evidence - before}
        sampler = {
            "ess": population.ess,
            "ess_untempered": effort.ess,
            "resamplings": effort.resamplings,
            "sweeps": effort.sweeps,
            "acceptance": effort.acceptance,
            "variety": effort.variety,
            "noise": effort.noise,
            "particles": self._particles(len(returns)),
        }
        yield self._record(population.p, population.weights, population.points.state, evidence, sampler)

    def _particles(self, days: int) -> int:
        """M on an average date."""
        pf = self.target.filter
        return pf.particles if pf.exact else round(self.population.schedule.average(days))

    def closing_steps(self) -> Iterator[Progress]:
        if not self.options.closing_check:
            return
        population, returns = self.population, torch.tensor(self.returns.to_numpy())
        seed = derive_seed(self.seed, "closing check", len(returns))
        check = ClosingCheck(self.target, returns, population.points.theta, population.weights, seed)
        finding = yield from check.run(population.schedule, self.options.max_particles)
        if finding is None:
            self._verdict.notes.append(_UNCHECKED.format("none of its draws had any weight"))
        elif self._judge(finding):
            population.adopt(finding.points, finding.log_weights, check.schedule)
            if not finding.reliable:
                for done, _ in enumerate(population.rejuvenate(returns), 1):
                    yield Progress("moving", done, max(done, self.options.max_sweeps))
        self._mark()

    def _judge(self, finding: Finding) -> bool:
        """Compare the check with the population, and say whether to replace it."""
        population = self.population
        held = population.log_evidence + self._verdict.correction
        more, confirmed = finding.exceeds(held), finding.confirms(held)
        found_mean, found_covariance = weighted_moments(finding.points.theta, finding.log_weights.softmax(0))
        mean, covariance = weighted_moments(population.points.theta, population.weights)
        spread = torch.maximum(covariance.diagonal(), found_covariance.diagonal()).sqrt()
        elsewhere = float(((found_mean - mean) / spread).abs().max()) > 0.8
        replaced = more or (confirmed and (elsewhere or population.variety() < RELIABLE_ESS))

        verdict = self._verdict = _Verdict(self._verdict.correction, self._verdict.notes)
        both = f"log evidence {finding.log_evidence:.1f} against the sequential {population.log_evidence:.1f}"
        if replaced or (confirmed and finding.log_evidence < held - finding.tolerance):
            verdict.correction += finding.log_evidence - held
            if not replaced:
                verdict.notes.append(f"The closing check found less mass ({both}); its figure is reported.")
        if replaced:
            found = "more posterior mass" if more else "a better sample of the posterior"
            verdict.notes.append(
                f"The closing check found {found} ({both}), and its draws replace the population. "
                "The results by date are those of the sequential run."
            )
        if replaced and not finding.reliable:
            verdict.problems.append(
                f"Not converged: the closing check found more mass, but its own ESS is "
                f"{finding.ess:.0f}. {_CURE}"
            )
        elif finding.reliable and not confirmed:
            verdict.problems.append(
                f"Not converged: the closing check cannot confirm the evidence ({both}). {_CURE}"
            )
        elif not finding.reliable:
            verdict.notes.append(_UNCHECKED.format(f"an ESS of {finding.ess:.0f}, {both}"))
        verdict.figures = finding.figures(held, replaced)
        return replaced

    def posterior(self) -> Posterior:
        population, verdict, by_date = self.population, self._verdict, self._by_date()
        evidence = by_date["evidence"]
        notes, problems = list(verdict.notes), list(verdict.problems)
        # A collapse is outlived once the check has confirmed what followed, or far more data has come.
        checked = verdict.figures["observations"] if verdict.figures.get("confirmed") else 0
        outlived = max(checked, len(evidence) // _OUTLIVED_AFTER)
        if collapse := self._collapse(evidence.iloc[:outlived]):
            notes.append(f"The results by date are rough for a while where {collapse}.")
        if collapse := self._collapse(evidence.iloc[outlived:]):
            problems.append(f"Not converged: {collapse}. {_CURE}")
        moves = evidence[evidence.sweeps > 0]
        diagnostics = {
            "draws": self.options.draws,
            "particles": self._particles(len(evidence)),
            "distinct_draws": population.variety(),
            "resamplings": int(evidence.resamplings.sum()),
            "sweeps": int(evidence.sweeps.sum()),
            "last_acceptance": float(moves.acceptance.iloc[-1]) if len(moves) else None,
            "closing_check": verdict.figures or None,
        }
        return Posterior(
            self.model,
            "resample-move",
            params=self.target.params(population.points.theta),
            weights=population.weights,
            state=population.points.state.gathered(),
            log_evidence=population.log_evidence + verdict.correction,
            sequential_log_evidence=population.log_evidence,
            problems=problems,
            notes=notes,
            diagnostics=diagnostics,
            particle_steps=self.target.particle_steps,
            _learner=self,
            **by_date,
        )

    def _collapse(self, evidence: pd.DataFrame) -> str | None:
        """In words, where the moves left so few different particles that they cannot describe a posterior."""
        failed = evidence[evidence.variety < min(self.options.draws / 8, 2 * len(self.target.names) + 10)]
        if failed.empty:
            return None
        first = failed.index[0]
        when = f"on {first:%Y-%m-%d}" if isinstance(first, pd.Timestamp) else f"at observation {first}"
        return (
            f"the moves failed, first {when}: acceptance fell to {failed.acceptance.min():.1%} and "
            f"left {failed.variety.min():.0f} effectively distinct draws of {self.options.draws}"
        )
