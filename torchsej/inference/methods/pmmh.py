"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), on the whole sample."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Learner, Progress
from torchsej.inference.methods.peaks_over_threshold import starting_point
from torchsej.inference.methods.prior_box import stacked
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
from torchsej.inference.sampling.noise import NOISE_POINTS, NOISE_REPEATS
from torchsej.seeds import derive_seed

_GROWTH = 1.5  # of chains that have not converged, before they are judged again
_RETUNE_AT = (0.1, 0.25, 0.5, 0.85)  # shares of the warm-up
_SURVEY = final_sample.Goal(200)
_ACCEPTANCE_MEMORY = 50  # iterations, in the running figure that is shown
_HISTOGRAM_EVERY = 100
_LONGEST_BATCH = 5  # points that a chain holds at once, where the filters have many particles
_FEWEST_FILTERED = 128  # particles for the states by date, which are filtered without looking ahead


class PMMH(Learner):
    """The draws are in order of chain, then iteration, each with one draw of its last state.

    Chains that have not converged after `iterations` go on, up to `max_iterations`.

    Attributes:
        stage: the state of the work in hand. A pilot is tempered from the prior. Importance sampling with
            scouts then surveys the posterior from it, and the chains start from that sample.
        history, states: the chains' parameters after each iteration, and their last states after the warm-up,
            in pieces of one step.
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
        filters = max(_LONGEST_BATCH * options.chains, NOISE_POINTS * NOISE_REPEATS)
        return filters, options.particles or options.max_particles

    def steps(self, check: bool) -> Iterator[Progress]:
        while not self._ended():
            if isinstance(self.stage, chains.ChainsState):
                yield from self._iterate(self.stage)
            else:
                yield self._prepare()
        yield from self._finish()

    @property
    def _kept(self) -> int:
        return len(self.accepted) - self.options.warmup

    def _next_judged(self, kept: int) -> int:
        """The first number of kept iterations, from `kept` on, at which the chains are judged."""
        length, most = self.options.iterations, self.options.max_iterations
        assert length and most
        while length < kept:
            length = math.ceil(_GROWTH * length)
        return min(length, most)

    def _ended(self) -> bool:
        if self._kept < self._next_judged(self._kept):
            return False
        self._diagnostics = self._figures()
        return self._kept == self.options.max_iterations or not verdicts.on_chains(self._diagnostics).problems

    def _trace(self) -> Tensor:
        """`[chains, iterations, D]`, after the warm-up."""
        return torch.cat(self.history)[self.options.warmup :].transpose(0, 1)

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
        if isinstance(stage, sampler.SamplerState):
            # A point estimate is a second route, which a scout follows.
            point = starting_point(self.model, self.returns)
            hints = target.rows(stacked([point])) if point else None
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

    def _iterate(self, state: chains.ChainsState) -> list[Progress]:
        """One batch of iterations, which ends where the chains are retuned or judged, if not before."""
        warmup, before = self.options.warmup, len(self.accepted)
        retunings = [math.ceil(share * warmup) for share in _RETUNE_AT]
        total = warmup if before < warmup else warmup + self._next_judged(self._kept + 1)
        most = min(x for x in (*retunings, total) if x > before) - before
        state, result = (chains.tuning_step if before < warmup else chains.step)(state, self.target, most)
        self.history.append(result.points.theta[result.rows])
        self.accepted += result.accepted.double().mean(1).tolist()
        if (done := len(self.accepted)) in retunings:
            history = torch.cat(self.history)
            state = chains.retuned(state, self.target, history, self._limits, late=2 * done >= warmup)
        if done > warmup:
            seed = derive_seed(self.seed, done)
            self.states.append(last_states(result.points.memory, result.rows.flatten(), seed))
        self.stage = state
        traces = torch.column_stack([result.points.theta, result.points.log_likelihood])[result.rows]
        particles = self.target.particles(state.population.estimator)
        return [
            self._progress(x, k, total, particles)
            for k, x in enumerate(traces.mT.flatten(1).tolist(), before + 1)
        ]

    @cached_property
    def _trace_tags(self) -> list[str]:
        names, numbers = [*self.target.names, "log_likelihood"], range(1, self.options.chains + 1)
        return [f"trace_{name}/chain_{chain}" for name in names for chain in numbers]

    def _progress(self, traces: list[float], done: int, total: int, particles: int) -> Progress:
        warmup, recent = self.options.warmup, self.accepted[max(done - _ACCEPTANCE_MEMORY, 0) : done]
        scalars = dict(zip(self._trace_tags, traces, strict=True))
        scalars |= {"sampler/acceptance": sum(recent) / len(recent), "sampler/particles": particles}
        progress = Progress("warming up" if done <= warmup else "sampling", done, total, scalars)
        if done > warmup and ((done - warmup) % _HISTOGRAM_EVERY == 0 or done == total):
            progress.draws.update(zip(self.target.names, self._trace().flatten(0, 1).T, strict=True))
        return progress

    def _finish(self) -> Iterator[Progress]:
        target, options, diagnostics = self.target, self.options, self._diagnostics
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
