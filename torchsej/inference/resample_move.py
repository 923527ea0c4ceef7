"""Marginalised resample-move (Fulop and Li, 2013), also known as SMC²: one return at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch

from torchsej.filters.resampling import systematic
from torchsej.inference.closing_check import RELIABLE_ESS, ClosingCheck, Finding
from torchsej.inference.learner import Learner, Progress
from torchsej.inference.options import ResampleMoveOptions
from torchsej.inference.population import Population
from torchsej.inference.posterior import Posterior
from torchsej.inference.proposals import weighted_moments
from torchsej.inference.summaries import JointDraws, Table, reported_states
from torchsej.inference.target import Target
from torchsej.models.model import Model
from torchsej.seeds import derive_seed, make_generator

_CURE = "Raise draws and max_particles, or narrow the priors, and compare two seeds."
_UNCHECKED = (
    "The closing check could not fit this posterior ({}), so the result is unchecked. Compare two seeds."
)
_HISTOGRAM_EVERY = 50
_OUTLIVED_AFTER = 20  # times as many returns


@dataclass
class _Verdict:
    """What the closing check concluded. `correction` is added to the sequential evidence from then on."""

    correction: float = 0.0
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)


class ResampleMove(Learner):
    """Keeps the population, its record by date, and the judgement of whether it can be trusted."""

    sequential = True
    options: ResampleMoveOptions

    def __init__(self, model: Model, options: ResampleMoveOptions, seed: int, device: torch.device) -> None:
        super().__init__(model, options, seed, device)
        self.target = Target(model, options.engine, device)
        self.population = Population(self.target, options, seed)
        self.returns = pd.Series(dtype=float)
        self._parameters, self._states = Table(), Table()
        self._draws = JointDraws(seed)
        self._evidence: list[dict[str, float]] = []
        self._verdict = _Verdict()

    def steps(self, returns: pd.Series) -> Iterator[Progress]:
        self.returns = pd.concat([self.returns, returns]) if len(self.returns) else returns
        values = torch.tensor(self.returns.to_numpy())
        for time in range(len(self._evidence), len(values)):
            before = self.population.log_evidence
            for _ in self.population.take_in(values[: time + 1]):
                yield Progress("learning", time, len(values))
            yield self._record(self.population.log_evidence - before)

    def _record(self, increment: float) -> Progress:
        population, effort = self.population, self.population.effort
        params, weights = self.target.params(population.points.theta), population.weights
        self._parameters.append(params, weights)
        self._draws.append(params, weights, population.points.state)
        self._states.append(
            reported_states(self.model, population.p, population.points.state, weights, self.seed)
        )
        evidence = {"log_evidence": population.log_evidence, "increment": increment}
        sampler = {
            "ess": population.ess,
            "ess_untempered": effort.ess,
            "resamplings": effort.resamplings,
            "sweeps": effort.sweeps,
            "acceptance": effort.acceptance,
            "variety": effort.variety,
            "noise": effort.noise,
            "particles": population.points.state.log_weights.shape[1],
        }
        self._evidence.append(evidence | sampler)
        scalars = dict([*self._parameters.bands(), *self._states.bands()])
        scalars |= {f"evidence/{name}": value for name, value in evidence.items()}
        scalars |= {f"sampler/{name}": value for name, value in sampler.items() if not math.isnan(value)}
        done, draws = len(self._evidence), {}
        if done % _HISTOGRAM_EVERY == 0 or done == len(self.returns):
            rows = systematic(weights, len(weights), make_generator(self.seed, "histogram"))
            draws = {name: params[name][rows] for name in self.target.names}
        return Progress("learning", done, len(self.returns), scalars, draws)

    def closing_steps(self) -> Iterator[Progress]:
        if not self.options.closing_check:
            return
        population, returns = self.population, torch.tensor(self.returns.to_numpy())
        seed = derive_seed(self.seed, "closing check", len(returns))
        check = ClosingCheck(self.target, returns, population.points.theta, population.weights, seed)
        finding = yield from check.run(population.particles, self.options.max_particles)
        if finding is None:
            self._verdict.notes.append(_UNCHECKED.format("none of its draws had any weight"))
        elif self._judge(finding):
            population.adopt(finding.points, finding.log_weights)
            if finding.ess < 2 * RELIABLE_ESS:
                for done, _ in enumerate(population.rejuvenate(returns), 1):
                    yield Progress("moving", done, max(done, self.options.max_sweeps))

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
        population, verdict, index = self.population, self._verdict, self.returns.index
        evidence = pd.DataFrame(self._evidence, index)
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
            "particles": population.points.state.log_weights.shape[1],
            "distinct_draws": population.variety(),
            "resamplings": int(evidence.resamplings.sum()),
            "sweeps": int(evidence.sweeps.sum()),
            "last_acceptance": float(moves.acceptance.iloc[-1]) if len(moves) else None,
            "closing_check": verdict.figures or None,
        }
        return Posterior(
            self.model,
            "resample-move",
            self.returns,
            self.target.params(population.points.theta),
            population.weights,
            population.points.state,
            self._parameters.to_frame(index),
            self._states.to_frame(index),
            evidence,
            population.log_evidence + verdict.correction,
            population.log_evidence,
            problems,
            notes,
            diagnostics,
            self.target.particle_steps,
            self,
            self._draws.by_name(),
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
