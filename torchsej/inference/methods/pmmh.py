"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), on the whole sample."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Learner, Progress
from torchsej.inference.methods.peaks_over_threshold import starting_point
from torchsej.inference.methods.prior_box import as_batch
from torchsej.inference.methods.whole_sample import (
    FILTERED_DRAWS,
    PILOT,
    filtered_states,
    last_states,
    pilot_progress,
    result_fields,
)
from torchsej.inference.options import PMMHOptions
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling import chains, final_sample, mixing, sampler
from torchsej.inference.sampling.moves import Sweep
from torchsej.inference.sampling.noise import NOISE_POINTS, NOISE_REPEATS
from torchsej.seeds import derive_seed

_GROWTH = 1.5  # of chains that have not converged, before they are judged again
_RETUNE_AT = (0.1, 0.25, 0.5, 0.85)  # shares of the warm-up
_SURVEY = final_sample.Goal(200)
_ACCEPTANCE_MEMORY = 50  # iterations, in the running figure that is shown
_HISTOGRAM_EVERY = 100
_FEWEST_FILTERED = 128  # particles for the states by date, which are filtered without looking ahead


class PMMH(Learner):
    """The draws are in order of chain, then iteration, each with one draw of its last state.

    Chains that have not converged after `iterations` go on, up to `max_iterations`.

    Attributes:
        stage: the state of the work in hand. A pilot is tempered from the prior. Importance sampling with
            scouts then surveys the posterior from it, and the chains start from that sample.
        history, states: the chains' parameters after each iteration, and their last states after the warm-up.
        accepted: the share of proposals that each iteration accepted.
        filtering: how far the states by date have come, at the end.
    """

    distributed = True
    state_names = ("stage", "history", "states", "accepted", "filtering")
    options: PMMHOptions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.stage: sampler.SamplerState | final_sample.FinalSampleState | chains.ChainsState | None = None
        self.history, self.states, self.accepted = list[Tensor](), list[FilterState](), list[float]()
        self.filtering: dict[str, Any] = {}
        self._limits = self.options.particles or 1, self.options.particles or self.options.max_particles

    @classmethod
    def largest_batch(cls, options: PMMHOptions) -> tuple[int, int]:
        return max(options.chains, NOISE_POINTS * NOISE_REPEATS), options.particles or options.max_particles

    def steps(self, check: bool) -> Iterator[Progress]:
        while not self._ended():
            yield self._iterate(self.stage) if isinstance(self.stage, chains.ChainsState) else self._prepare()
        yield from self._finish()

    @property
    def _kept(self) -> int:
        return len(self.history) - self.options.warmup

    @property
    def _next_judged(self) -> int:
        """The number of kept iterations at which the chains are next judged, which may be the present one."""
        length, most = self.options.iterations, self.options.max_iterations
        assert length and most
        while length < self._kept:
            length = math.ceil(_GROWTH * length)
        return min(length, most)

    def _ended(self) -> bool:
        if self._kept < self._next_judged:
            return False
        return self._kept == self.options.max_iterations or not verdicts.on_chains(self._figures()).problems

    def _trace(self) -> Tensor:
        """`[chains, iterations, D]`, after the warm-up."""
        return torch.stack(self.history[self.options.warmup :], 1)

    def _figures(self) -> dict[str, Any]:
        assert isinstance(self.stage, chains.ChainsState)
        draws = dict(zip(self.target.names, self._trace().permute(2, 0, 1).numpy(), strict=True))
        measures = {"r_hat": mixing.r_hat, "ess": mixing.bulk_ess, "tail_ess": mixing.tail_ess}
        return {
            "chains": self.options.chains,
            "iterations": self._kept,
            "particles": self.target.particles(self.stage.population.estimator),
            "noise": self.stage.noise,
            "acceptance": sum(self.accepted[self.options.warmup :]) / self._kept,
            **{key: {name: measure(x) for name, x in draws.items()} for key, measure in measures.items()},
        }

    def _prepare(self) -> Progress:
        target, time, stage = self.target, len(self.returns), self.stage
        if stage is None or (isinstance(stage, sampler.SamplerState) and stage.renewing):
            stage = (
                sampler.step(stage, target, PILOT) if stage else sampler.pilot(target, time, PILOT, self.seed)
            )
            self.stage = stage
            return pilot_progress(stage)
        if isinstance(
            stage, sampler.SamplerState
        ):  # a point estimate is a second route, which a scout follows
            point = starting_point(self.model, self.returns)
            hints = target.rows(as_batch([point])) if point else None
            stage = final_sample.init(stage.population, hints=hints)
        assert isinstance(stage, final_sample.FinalSampleState)
        most = max(PILOT.particles, self._limits[1])
        self.stage = stage = final_sample.step(
            stage, target, replace(PILOT, max_particles=most), _SURVEY, time
        )
        if final_sample.ready(stage, time):
            self.stage = chains.init(stage.population, target, self.options.chains, self._limits)
        return Progress(
            "fitting the proposal",
            min(int(final_sample.so_far(stage)[1]), int(_SURVEY.ess)),
            int(_SURVEY.ess),
        )

    def _iterate(self, state: chains.ChainsState) -> Progress:
        warmup, done = self.options.warmup, len(self.history) + 1
        state, result = (chains.tuning_step if done <= warmup else chains.step)(state, self.target)
        self.history.append(result.points.theta)
        self.accepted.append(float(result.accepted.double().mean()))
        if done in {math.ceil(share * warmup) for share in _RETUNE_AT}:
            history = torch.stack(self.history)
            state = chains.retuned(state, self.target, history, self._limits, late=2 * done >= warmup)
        if done > warmup:
            self.states.append(
                last_states(result.points.memory, self.options.chains, derive_seed(self.seed, done))
            )
        self.stage = state
        return self._progress(state, result, done)

    def _progress(self, state: chains.ChainsState, result: Sweep, done: int) -> Progress:
        names, warmup, recent = self.target.names, self.options.warmup, self.accepted[-_ACCEPTANCE_MEMORY:]
        traces = torch.column_stack([result.points.theta, result.points.log_likelihood])
        scalars = {
            f"trace_{name}/chain_{chain}": value
            for name, column in zip([*names, "log_likelihood"], traces.T.tolist(), strict=True)
            for chain, value in enumerate(column, 1)
        }
        scalars["sampler/acceptance"] = sum(recent) / len(recent)
        scalars["sampler/particles"] = self.target.particles(state.population.estimator)
        if done <= warmup:
            return Progress("warming up", done, warmup, scalars)
        progress = Progress("sampling", done, warmup + self._next_judged, scalars)
        if (done - warmup) % _HISTOGRAM_EVERY == 0 or done == progress.total:
            progress.draws.update(zip(names, torch.cat(self.history[warmup:]).T, strict=True))
        return progress

    def _finish(self) -> Iterator[Progress]:
        target, options, diagnostics = self.target, self.options, self._figures()
        theta = self._trace().flatten(0, 1)
        spaced = theta[torch.linspace(0, len(theta) - 1, FILTERED_DRAWS).long()]
        size = options.particles or max(diagnostics["particles"], _FEWEST_FILTERED)
        states = yield from filtered_states(target, spaced, size, self.seed, self.filtering)
        by_chain = torch.arange(len(theta)).reshape(self._kept, -1).T.flatten()
        self._result = PosteriorData(
            method="pmmh",
            state=self.states[0].joined(*self.states[1:]).select(by_chain),
            **verdicts.on_chains(diagnostics).as_fields(),
            diagnostics=diagnostics,
            **result_fields(
                target, self.returns, theta, theta.new_full((len(theta),), 1 / len(theta)), states
            ),
        )
