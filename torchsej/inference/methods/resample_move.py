"""Marginalised resample-move (Fulop and Li, 2013): `sampling/sampler.py` over a model's filters."""

import math
from dataclasses import asdict, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.joint_draws import STATE_DRAWS, JointDraws
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.sequential import Sequential
from torchsej.inference.options import ResampleMoveOptions
from torchsej.inference.sampling import final_sample, sampler
from torchsej.inference.sampling.late_modes import LateMode, late_mode
from torchsej.inference.sampling.population import Population, SamplerOptions, Stretch
from torchsej.seeds import derive_seed

_POOL_FACTOR = 2  # importance sampling holds more filters than it has effective draws
#: What a stretch costs besides its filters, in particle-steps, times the share of the series that usually
#: lies between two renewals.
_STRETCH_COST = 1e5


class ResampleMove(Sequential):
    """Steps the sampler, and records each date that it completes.

    Attributes:
        renewal: if the next date needs a renewal, that date's return and the sampler's state so far.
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
        self.renewal: tuple[Tensor, sampler.SamplerState] | None = None
        self._going_back_from = 0

    @cached_property
    def settled(self) -> sampler.SamplerState:
        """The sampler's state at the end of the last complete date. At first, draws from the prior."""
        return sampler.init(self.target, self.sampling, self.seed)

    @classmethod
    def largest_batch(cls, options: ResampleMoveOptions) -> tuple[int, int]:
        return options.draws * (_POOL_FACTOR if options.move == "importance" else 1), options.max_particles

    def _step(self) -> Progress | None:
        # An update may have brought another return than the one whose renewal was interrupted.
        if self.renewal and self.renewal[0].equal(self._next_return()):
            return self._renew(self.renewal[1])
        return self._take_stretch() if self.reached else self._renew(self.settled)

    def _next_return(self) -> Tensor:
        return self.target.returns[self.reached].nan_to_num(1e300)

    def _take_stretch(self) -> Progress | None:
        """Find how far the points can go without a renewal, and go there again for the joint draws."""
        state, end, progress = self.settled, self._end_of_stretch(), None
        points, estimator, seed = state.population.points, state.population.estimator, state.observing_seed
        stretch = sampler.quiet_stretch(
            state, self.sampling, self.target.foresee(points, end, estimator, seed)
        )
        self.renewal = None
        if len(stretch):
            draws, filters = self.target.joint_draws(
                points, stretch.weights, estimator, seed, self._state_draws()
            )
            self.settled = sampler.after(state, stretch, filters)
            progress = self._record(draws, self._figures(stretch), renewed=False)
        if self.reached < end:
            self.renewal = self._next_return(), self.settled
        return progress

    def _state_draws(self) -> int:
        """With one state to a point, four draws for each effective point add only 3% to a mean's variance."""
        single = self.target.particles(self.settled.population.estimator) == 1
        return STATE_DRAWS // 2 if single and 4 * self.options.draws <= STATE_DRAWS // 2 else STATE_DRAWS

    def _end_of_stretch(self) -> int:
        """The filters' work beyond a renewal is lost, so the costlier a date, the shorter a stretch."""
        population, time, anchors = self.settled.population, self.reached, final_sample.ANCHOR_EVERY
        cost = len(population.points) * self.target.particles(population.estimator)
        length = min(math.ceil(math.sqrt(_STRETCH_COST * time / cost)), self.longest_stretch)
        return min(time + length, (time // anchors + 1) * anchors, self._going_back_from or len(self.returns))

    def _renew(self, state: sampler.SamplerState) -> Progress | None:
        """One step on a date that is taken alone, since it is the first or needs a renewal."""
        state = sampler.step(state, self.target, self.sampling)
        population, effort = state.population, state.population.effort
        if state.renewing:
            self.renewal = self._next_return(), state
            self._require_room(population)
            return None
        self.settled, self.renewal = state, None
        filters: Any = population.points.memory
        p = self.target.bind(population.points.theta)
        draws = JointDraws.from_clouds(p, population.weights, filters, self.seed, state.time)
        figures = self._figures(population.today) | {"ess_untempered": effort.ess}
        progress = self._record(draws, figures, renewed=effort.renewals > 0)
        if self._going_back_from or not effort.renewals or state.time == 1:
            return progress
        late = late_mode(state, self.target, self._evidence.arrays()["log_evidence"][:-1], self._recorded)
        return self._learn_again(late) if late else progress

    def _learn_again(self, late: LateMode) -> Progress:
        """Go back for a mode that was found late. It is one step, so no saved run is shorter than before."""
        self._going_back_from, steps = self.reached, list[Progress]()
        self._forget_after(late.kept)
        self.settled = late.added_to(self._restarted(), self.target)
        while self.reached < self._going_back_from:
            steps += filter(None, [self._step()])
        self._going_back_from = 0
        return replace(steps[-1], earlier=lambda: [x for step in steps for x in step.each()][:-1])

    def _figures(self, stretch: Stretch) -> dict[str, Any]:
        """The evidence table's rows for a `stretch` that ends at `settled`."""
        population, effort = self.settled.population, self.settled.population.effort
        tail_index, error = self.settled.move.accuracy(population.points, stretch)
        before = self._evidence.arrays()["log_evidence"][-1] if self.reached else 0.0
        return {
            "log_evidence": stretch.log_evidences,
            "increment": np.diff(stretch.log_evidences, prepend=before),
            "ess": stretch.sizes,
            "ess_untempered": stretch.sizes,
            "resamplings": effort.renewals,
            "sweeps": effort.batches,
            **({"acceptance": effort.acceptance} if self.options.move == "metropolis" else {}),
            "variety": effort.variety,
            "noise": effort.noise,
            "particles": self.target.particles(population.estimator),
            "pareto_k": tail_index,
            "log_evidence_error": error,
            **({"learned_again_at": float(self._going_back_from)} if self._going_back_from else {}),
        }

    def _catch_up(self) -> None:
        self.settled = sampler.SamplerState(self._restarted(), sampler.MOVES[self.sampling.move]())
        self.final = self._start_of_final_sample()

    def _restarted(self) -> Population:
        """From the last date's recorded draws, which the next return renews."""
        last = {name: rows[-1] for name, rows in self._evidence.arrays().items()}
        particles, seed = int(last["particles"]), derive_seed(self.seed, "rewound", self.reached)
        theta, log_evidence = self._recorded(-1), float(last["log_evidence"])
        return sampler.restarted(self.target, theta, self.reached, log_evidence, particles, seed)

    def _recorded(self, dates: int | slice) -> Tensor:
        """The parameters `[..., 64, D]` that were kept of these dates."""
        draws = self._draws.arrays()
        return torch.from_numpy(np.stack([draws[name][dates] for name in self.target.names], -1)).double()

    def _own_draws(self) -> tuple[dict[str, Tensor], Tensor, FilterState]:
        population = self.settled.population
        filters: Any = population.points.memory
        return self.target.params(population.points.theta), population.weights, filters.gathered()

    def _start_of_final_sample(self) -> final_sample.FinalSampleState:
        return final_sample.init(self.settled.population, self.settled.move)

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
        verdict += verdicts.on_late_modes(evidence)
        return "resample-move", verdict, diagnostics
