"""Marginalised resample-move (Fulop and Li, 2013): `sampling/sampler.py` over a model's filters."""

from dataclasses import asdict, fields
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.sequential import Sequential, WeightedFilters
from torchsej.inference.options import ResampleMoveOptions
from torchsej.inference.sampling import final_sample, importance, sampler
from torchsej.inference.sampling.population import SamplerOptions
from torchsej.inference.sampling.weights import ess
from torchsej.seeds import derive_seed

_POOL_FACTOR = 2  # importance sampling holds more filters than it has effective draws


class ResampleMove(Sequential):
    """Steps the sampler, and records each date that it completes.

    Attributes:
        settled: the sampler's state at the end of the last complete date.
        renewal: in the middle of a date, that date's return and the sampler's state.
    """

    distributed = True
    state_names = (*Sequential.state_names, "settled", "renewal")
    options: ResampleMoveOptions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        given = {name: value for name, value in asdict(self.options).items() if value is not None}
        self.sampling = SamplerOptions(
            **{x.name: given[x.name] for x in fields(SamplerOptions) if x.name in given}
        )
        self.settled = sampler.init(self.target, self.sampling, self.seed)
        self.renewal: tuple[Tensor, sampler.SamplerState] | None = None

    @classmethod
    def largest_batch(cls, options: ResampleMoveOptions) -> tuple[int, int]:
        return options.draws * (_POOL_FACTOR if options.move == "importance" else 1), options.max_particles

    def _step(self) -> Progress | None:
        before, value = self.settled, self.target.returns[self.reached].nan_to_num(1e300)
        # An update may have brought another return than the one whose renewal was interrupted.
        resumed = self.renewal[1] if self.renewal and self.renewal[0].equal(value) else before
        state = sampler.step(resumed, self.target, self.sampling)
        if state.renewing:
            self.renewal = value, state
            self._require_room(state.population)
            return None
        self.settled, self.renewal = state, None
        population, effort = state.population, state.population.effort
        figures = {
            "log_evidence": population.log_evidence,
            "increment": population.log_evidence - (before.population.log_evidence if before.time else 0.0),
            "ess": ess(population.log_weights),
            "ess_untempered": effort.ess,
            "resamplings": effort.renewals,
            "sweeps": effort.batches,
            **({"acceptance": effort.acceptance} if self.options.move == "metropolis" else {}),
            "variety": effort.variety,
            "noise": effort.noise,
            "particles": self.target.particles(population.estimator),
            **dict(zip(("pareto_k", "log_evidence_error"), state.accuracy(), strict=True)),
        }
        filters: Any = population.points.memory
        draws = WeightedFilters(self.target.bind(population.points.theta), population.weights, filters)
        return self._record(draws, figures, renewed=effort.renewals > 0)

    def _catch_up(self) -> None:
        """Start from the last date's recorded draws, which the next return renews."""
        draws = {name: torch.from_numpy(rows[-1]).double() for name, rows in self._draws.arrays().items()}
        last = {name: rows[-1] for name, rows in self._evidence.arrays().items()}
        particles, seed = int(last["particles"]), derive_seed(self.seed, "rewound", self.reached)
        theta, log_evidence = self.target.rows(draws), float(last["log_evidence"])
        self.settled = sampler.restarted(
            self.target, self.sampling, theta, self.reached, log_evidence, particles, seed
        )
        self.final = self._start_of_final_sample()

    def _own_draws(self) -> tuple[dict[str, Tensor], Tensor, FilterState]:
        population = self.settled.population
        filters: Any = population.points.memory
        return self.target.params(population.points.theta), population.weights, filters.gathered()

    def _start_of_final_sample(self) -> final_sample.FinalSampleState:
        move = self.settled.move
        return final_sample.init(
            self.settled.population, move if isinstance(move, importance.ImportanceState) else None
        )

    def _own_figures(self, evidence: pd.DataFrame) -> tuple[str, verdicts.Verdict, dict[str, Any]]:
        options = self.options
        diagnostics = {
            "move": options.move,
            "draws": options.draws,
            "particles": int(evidence.particles.iloc[-1]),
            "least_ess": float(evidence.ess.min()),
            "resamplings": int(evidence.resamplings.sum()),
            "sweeps": int(evidence.sweeps.sum()),
        }
        if options.move == "metropolis":
            rates = evidence.acceptance.dropna()
            diagnostics["last_acceptance"] = float(rates.iloc[-1]) if len(rates) else None
        verdict = verdicts.on_resample_move(evidence, options, len(self.target.names))
        return "resample-move", verdict, diagnostics
