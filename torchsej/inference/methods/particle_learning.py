"""Particle learning (Jacquier, Polson and Sokolov, 2016): one pass, at a constant cost for each return.

A particle never revises the jumps and variances that it has drawn, so in time all of them share one early
history, and the posterior is conditional on it. This learner counts the histories that are left, and records
a problem when they are few. The closing check uses the likelihood itself, which has no such memory.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.resampling import systematic
from torchsej.filters.results import FilterState
from torchsej.inference.joint_draws import JointDraws
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.conjugate_particles import ConjugateParticles
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.sequential import Sequential
from torchsej.inference.options import ParticleLearningOptions
from torchsej.inference.sampling import final_sample
from torchsej.inference.sampling.population import Population, SamplerOptions
from torchsej.inference.sampling.target import Estimator, Points
from torchsej.models.conjugate import ConjugateJumps
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.seeds import make_generator

_ROUGH_DRAWS = 512  # of the particles, from which the final sample starts


class ParticleLearning(Sequential):
    """Steps the conjugate particles, and records each date."""

    state_names = (*Sequential.state_names, "particle_state")
    sampling = SamplerOptions()
    gpu_kernel = False
    options: ParticleLearningOptions

    @classmethod
    def fits(cls, model: Model) -> bool:
        return isinstance(model, ConjugateJumps)

    @classmethod
    def largest_batch(cls, options: ParticleLearningOptions) -> tuple[int, int]:
        return options.draws, 1

    def __init__(self, model: ConjugateJumps, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self.particles = ConjugateParticles(model, self.options.draws, self.seed, self.device)

    @property
    def particle_state(self) -> dict[str, Any]:
        return self.particles.saved()

    @particle_state.setter
    def particle_state(self, saved: dict[str, Any]) -> None:
        self.particles.load(saved)

    def _step(self) -> Progress:
        """Dates up to the next resampling. Those before it share their parameters, which are sorted once."""
        particles, days = self.particles, list[tuple[JointDraws, dict[str, float]]]()
        p, end = particles.p, min(self.reached + self.longest_stretch, len(self.returns))
        log_evidence = float(self._evidence.arrays()["log_evidence"][-1]) if self.reached else 0.0
        while not days or (
            particles.p is p and particles.time < end and not final_sample.is_anchor(particles.time)
        ):
            increment, ess = particles.take_in(self.target.periods[particles.time : particles.time + 1])
            self.target.particle_steps += particles.size
            log_evidence, lineages = log_evidence + increment, particles.lineages()
            error = math.sqrt(max(1 / lineages - 1 / particles.size, 0.0))  # Chan and Lai (2013)
            figures = {"log_evidence": log_evidence, "increment": increment, "ess": ess}
            draws = JointDraws.from_clouds(
                particles.p, particles.weights, particles.state, self.seed, particles.time
            )
            days.append((draws, figures | {"lineages": lineages, "log_evidence_error": error}))
        if particles.p is p or len(days) == 1:
            return self._record_days(days)
        before = self._record_days(days[:-1])
        return replace(self._record_days(days[-1:]), earlier=before.each)

    def _record_days(self, days: list[tuple[JointDraws, dict[str, float]]]) -> Progress:
        draws, figures = zip(*days, strict=True)
        joined = replace(
            draws[0],
            weights=np.concatenate([x.weights for x in draws]),
            rows=np.concatenate([x.rows for x in draws]),
            values=State({name: torch.cat([x.values[name] for x in draws]) for name in draws[0].values}),
        )
        return self._record(joined, {name: [x[name] for x in figures] for name in figures[0]}, renewed=False)

    def _catch_up(self) -> None:
        """Take in the recorded returns again, since the tables do not hold the sufficient statistics."""
        for time, period in enumerate(self.target.periods[: self.reached].split(1), 1):
            self.particles.take_in(period)
            self.target.particle_steps += self.particles.size
            if final_sample.is_anchor(time):
                self.final = self._start_of_final_sample()

    def _own_draws(self) -> tuple[dict[str, Tensor], Tensor, FilterState]:
        particles = self.particles
        return on_host(particles.params), particles.weights.cpu(), particles.state

    def _start_of_final_sample(self) -> final_sample.FinalSampleState:
        params, weights, _ = self._own_draws()
        theta = self.target.rows(params)[
            systematic(weights, _ROUGH_DRAWS, make_generator(self.seed, "rough"))
        ]
        zeros = torch.zeros(len(theta), dtype=torch.float64)
        points = Points(theta, zeros, zeros, zeros, None, self.particles.time)
        return final_sample.init(Population(points, zeros, Estimator(self.sampling.particles), self.seed))

    def _own_figures(self, evidence: pd.DataFrame) -> tuple[str, verdicts.Verdict, dict[str, Any]]:
        diagnostics = {
            "draws": self.options.draws,
            "lineages": float(evidence.lineages.iloc[-1]),
            "last_acceptance": dict(self.particles.acceptance),
        }
        return "particle-learning", verdicts.on_particle_learning(evidence), diagnostics
