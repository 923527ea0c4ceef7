"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), on the whole sample."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from torchsej.filters.results import FilterState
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
from torchsej.inference.sampling import chains, final_sample, sampler
from torchsej.inference.sampling.moves import Sweep
from torchsej.inference.sampling.noise import NOISE_POINTS, NOISE_REPEATS
from torchsej.seeds import derive_seed

_HIGHEST_R_HAT, _LOWEST_ESS = 1.1, 100
_RETUNE_AT = (0.1, 0.25, 0.5, 0.85)  # shares of the warm-up
_SURVEY = final_sample.Goal(200)
_ACCEPTANCE_MEMORY = 50  # iterations, in the running figure that is shown
_HISTOGRAM_EVERY = 100
_FEWEST_FILTERED = 128  # particles for the states by date, which are filtered without looking ahead


class PMMH(Learner):
    """The draws are in order of chain, then iteration, each with one draw of its last state.

    Attributes:
        stage: the state of the work in hand. A pilot is tempered from the prior. Importance sampling with
            scouts then surveys the posterior from it, and the chains start from that sample.
        history, states: the chains' rows after each iteration, and their last states after the warm-up.
        accepted: the share of proposals that each iteration accepted.
        filtering: how far the states by date have come, at the end.
    """

    distributed = True
    state_names = ("stage", "history", "states", "accepted", "filtering")
    options: PMMHOptions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.stage: sampler.State | final_sample.State | chains.State | None = None
        self.history, self.states, self.accepted = list[Tensor](), list[FilterState](), list[float]()
        self.filtering: dict[str, Any] = {}
        self._limits = self.options.particles or 1, self.options.particles or self.options.max_particles

    @classmethod
    def largest_batch(cls, options: PMMHOptions) -> tuple[int, int]:
        return max(options.chains, NOISE_POINTS * NOISE_REPEATS), options.particles or options.max_particles

    def steps(self, check: bool) -> Iterator[Progress]:
        total = self.options.warmup + self.options.iterations
        while len(self.history) < total:
            yield self._iterate(self.stage) if isinstance(self.stage, chains.State) else self._prepare()
        yield from self._finish()

    def _prepare(self) -> Progress:
        target, time, stage = self.target, len(self.returns), self.stage
        if stage is None or (isinstance(stage, sampler.State) and stage.renewing):
            stage = (
                sampler.step(stage, target, PILOT) if stage else sampler.pilot(target, time, PILOT, self.seed)
            )
            self.stage = stage
            return pilot_progress(stage)
        if isinstance(stage, sampler.State):  # a point estimate is a second route, which a scout follows
            point = starting_point(self.model, self.returns)
            hints = target.rows(as_batch([point])) if point else None
            stage = final_sample.init(stage.population, hints=hints)
        assert isinstance(stage, final_sample.State)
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

    def _iterate(self, state: chains.State) -> Progress:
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

    def _progress(self, state: chains.State, result: Sweep, done: int) -> Progress:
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
        progress = Progress("sampling", done, warmup + self.options.iterations, scalars)
        if (done - warmup) % _HISTOGRAM_EVERY == 0 or done == progress.total:
            progress.draws.update(zip(names, torch.cat(self.history[warmup:]).T, strict=True))
        return progress

    def _finish(self) -> Iterator[Progress]:
        assert isinstance(self.stage, chains.State)
        target, options = self.target, self.options
        trace, particles = (
            torch.stack(self.history[options.warmup :], 1),
            target.particles(self.stage.population.estimator),
        )
        theta = trace.flatten(0, 1)
        spaced = theta[torch.linspace(0, len(theta) - 1, FILTERED_DRAWS).long()]
        size = options.particles or max(particles, _FEWEST_FILTERED)
        states = yield from filtered_states(target, spaced, size, self.seed, self.filtering)
        by_chain = torch.arange(len(theta)).reshape(options.iterations, -1).T.flatten()
        diagnostics = {
            "chains": options.chains,
            "particles": particles,
            "noise": self.stage.noise,
            "acceptance": sum(self.accepted[options.warmup :]) / options.iterations,
            "r_hat": dict(zip(target.names, split_gelman_rubin(trace).tolist(), strict=True)),
            "ess": dict(zip(target.names, effective_sample_size(trace).tolist(), strict=True)),
        }
        verdict, poor = _verdict(diagnostics)
        cure = "Raise warmup and iterations; if the noise is well above 1.5, raise max_particles."
        self._result = PosteriorData(
            method="pmmh",
            state=self.states[0].joined(*self.states[1:]).select(by_chain),
            problems=[f"Not converged. {verdict} {cure}"] if poor else [],
            notes=[] if poor else [verdict],
            diagnostics=diagnostics,
            **result_fields(
                target, self.returns, theta, theta.new_full((len(theta),), 1 / len(theta)), states
            ),
        )


def _verdict(diagnostics: dict[str, Any]) -> tuple[str, bool]:
    """The worst figures in words, and whether they are poor. A chain that never moved gives NaN."""
    r_hat, ess = pd.Series(diagnostics["r_hat"]).fillna(math.inf), pd.Series(diagnostics["ess"]).fillna(0)
    text = (
        f"Split R-hat is at most {r_hat.max():.3f} ({r_hat.idxmax()}) and the ESS at least {ess.min():.0f} "
        f"({ess.idxmin()}), at an acceptance of {diagnostics['acceptance']:.0%} "
        f"and a noise of {diagnostics['noise']:.1f}."
    )
    return text, r_hat.max() > _HIGHEST_R_HAT or ess.min() < _LOWEST_ESS
