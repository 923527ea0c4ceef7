"""What the sequential methods share: the tables by date, and the closing check."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.results import FilterState
from torchsej.inference.execution.memory import require_room
from torchsej.inference.joint_draws import JointDraws
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Learner, Progress
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling import final_sample
from torchsej.inference.sampling.population import Population, SamplerOptions
from torchsej.inference.sampling.proposals import distinct
from torchsej.inference.tables import Columns, SummaryTable
from torchsej.seeds import derive_seed

_KEPT = 64  # of a day's joint draws
_MOST_HISTOGRAMS, _LEAST_GAP = 10, 50  # of each parameter, and the dates between them
#: The final sample aims at this many times `draws`, but no more than the second figure on that account.
_FINAL_FACTOR, _FINAL_LIMIT = 4, 1024
#: Once the series is so long that a date's bookkeeping outweighs its filters, the final sample goes on to
#: this many times its aim, within so many particle-steps for each effective draw of the aim.
_AMPLE_AFTER, _AMPLE_FACTOR, _SPARE_STEPS = 500, 4, 1.5e6


class Sequential(Learner):
    """Takes in the returns in order, and adds a row to its tables for each.

    Attributes:
        final: the state of the final sample, which the closing check draws.
    """

    sequential = True
    state_names: ClassVar[tuple[str, ...]] = ("final",)
    #: The settings of the final sample: its limits on M, and the `draws` from which its size follows.
    sampling: SamplerOptions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._parameters, self._states = SummaryTable(), SummaryTable()
        self._evidence, self._draws = Columns(), Columns()
        self.final: final_sample.FinalSampleState | None = None

    @property
    def reached(self) -> int:
        """How many returns have been taken in."""
        return len(self._evidence)

    def steps(self, check: bool) -> Iterator[Progress]:
        if self.reached and self.final is None:  # the tables are there, but not the state that wrote them
            self._catch_up()
        while self.reached < len(self.returns):
            yield self._step() or Progress("learning", self.reached, len(self.returns))
        aim = max(min(_FINAL_FACTOR * self.sampling.draws, _FINAL_LIMIT), self.sampling.draws)
        ample = _AMPLE_FACTOR * aim * (self.reached > _AMPLE_AFTER)
        goal = final_sample.Goal(aim, ample, aim * _SPARE_STEPS / self.reached)
        while (
            (check or self.options.closing_check)
            and self.final
            and not final_sample.ready(self.final, self.reached)
        ):
            self.final = final_sample.step(self.final, self.target, self.sampling, goal, self.reached)
            self._require_room(self.final.population)
            log_evidence, size = final_sample.so_far(self.final)
            scalars = {"closing_check/log_evidence": log_evidence, "closing_check/ess": size} if size else {}
            yield Progress("closing check", min(int(size), aim), aim, scalars)

    def _require_room(self, population: Population) -> None:
        """Stop cleanly before the filters fill the memory, since their number is not known beforehand."""
        particles, ranks = population.estimator.particles, self.target.ranks.size
        require_room(self.model, len(population.points), particles, self.device, ranks)

    @abstractmethod
    def _step(self) -> Progress | None:
        """Work on the next returns. Gives `_record`'s progress once any is taken in, and None until then."""

    @abstractmethod
    def _catch_up(self) -> None:
        """Rebuild the method's state, and `final`, as of the last date in the tables."""

    @abstractmethod
    def _own_draws(self) -> tuple[dict[str, Tensor], Tensor, FilterState]:
        """The method's own parameters, weights and filters after the last complete return."""

    @abstractmethod
    def _start_of_final_sample(self) -> final_sample.FinalSampleState: ...

    @abstractmethod
    def _own_figures(self, evidence: pd.DataFrame) -> tuple[str, verdicts.Verdict, dict[str, Any]]:
        """The method's name, its verdict on the results by date, and its diagnostics."""

    def _record(self, draws: JointDraws, figures: Mapping[str, Any], *, renewed: bool) -> Progress:
        """Add the dates of `draws`, of which only the last may be an anchor of the final sample.

        `figures` start with `log_evidence` and `increment`, and then have the sampler's. Each is one number,
        or one for each date.
        """
        (dates, size), total = draws.rows.shape, len(self.returns)
        times = range(self.reached + 1, self.reached + 1 + dates)
        params, states = (
            on_host({name: draws.p[name][:, 0] for name in self.model.priors}),
            draws.reported(self.model),
        )
        by_date = {name: np.broadcast_to(value, dates) for name, value in figures.items()}
        self._parameters.add_weighted(params, draws.weights)
        self._states.add_draws(states)
        self._evidence.extend(by_date)

        # A systematic sample in order of volatility, on which a forecast depends most.
        every = size // _KEPT
        first = np.array([[derive_seed(self.seed, "kept draws", time) % every] for time in times])
        kept = np.arange(dates)[:, None], first + np.arange(0, size, every)
        if "volatility" in states:
            kept = kept[0], states.volatility.numpy().reshape(dates, size, -1).sum(2).argsort()[kept]
        joint = {name: x.numpy()[draws.rows[kept]] for name, x in params.items()}
        joint |= {name: states[name].numpy()[kept] for name in draws.carried}
        self._draws.extend({name: x.astype("float32") for name, x in joint.items()})
        # The final sample starts from the population of an earlier date, so a day's update only extends it.
        if renewed or final_sample.is_anchor(times[-1]):
            self.final = self._start_of_final_sample()

        scalars = self._parameters.bands(dates) | self._states.bands(dates)
        for name, values in by_date.items():
            scalars[f"{'evidence' if name in ('log_evidence', 'increment') else 'sampler'}/{name}"] = values
        histograms = {
            time: {name: params[name][rows] for name in self.target.names}
            for time, rows in zip(times, draws.rows, strict=True)
            if (total - time) % max(total // _MOST_HISTOGRAMS + 1, _LEAST_GAP) == 0
        }
        labels = self.returns.index[times[0] - 1 : times[-1]]
        return Progress.over_dates("learning", times, total, scalars, histograms, labels)

    def _forget_after(self, dates: int) -> None:
        """Keep only the first `dates` rows of each table."""

        def first(table: SummaryTable | Columns) -> dict[str, np.ndarray]:
            return {name: rows[:dates] for name, rows in table.arrays().items()}

        self._parameters, self._states = (
            SummaryTable(first(self._parameters)),
            SummaryTable(first(self._states)),
        )
        self._evidence, self._draws = Columns(first(self._evidence)), Columns(first(self._draws))

    def restore(self, saved: dict[str, Any], so_far: PosteriorData | None) -> None:
        super().restore(saved, so_far)
        if so_far is not None:
            self.target.particle_steps = so_far.particle_steps
            self._parameters, self._states = map(SummaryTable.from_frame, (so_far.parameters, so_far.states))
            self._evidence, self._draws = (
                Columns(dict(so_far.evidence.items())),
                Columns(so_far.draws_by_date),
            )

    def posterior(self) -> PosteriorData | None:
        """The final sample if it is there and sound, and otherwise the method's own draws."""
        if not self.reached:
            return None
        returns = self.returns.iloc[: self.reached]
        evidence = pd.DataFrame(self._evidence.arrays(), returns.index)
        last = evidence.iloc[-1]
        method, verdict, diagnostics = self._own_figures(evidence)
        sample, check = None, None
        if self.final is not None and final_sample.ready(self.final, self.reached):
            sample = final_sample.sample(self.final)
            check, closing = verdicts.on_closing_check(
                sample.figures() if sample else None, float(last.log_evidence), float(last.log_evidence_error)
            )
            verdict += closing
        if sample is not None and check is not None and check["used"]:
            filters: Any = sample.points.memory
            params, weights, state = (
                self.target.params(sample.points.theta),
                sample.log_weights.softmax(0),
                filters.gathered(),
            )
        else:
            params, weights, state = self._own_draws()
        return PosteriorData(
            self.model,
            method,
            returns,
            params,
            weights,
            state,
            self._parameters.to_frame(returns.index),
            self._states.to_frame(returns.index),
            evidence,
            log_evidence=check["log_evidence"] if check and check["used"] else float(last.log_evidence),
            sequential_log_evidence=float(last.log_evidence),
            **verdict.as_fields(),
            diagnostics=diagnostics
            | {
                "distinct_draws": 1 / float(distinct(self.target.rows(params), weights)[1].square().sum()),
                "closing_check": check,
            },
            particle_steps=self.target.particle_steps,
            draws_by_date={name: torch.tensor(x) for name, x in self._draws.arrays().items()},
        )
