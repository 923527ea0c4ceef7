"""Particle learning (Jacquier, Polson and Sokolov, 2016): one pass, at a constant cost for each return.

A particle never revises the jumps and variances that it has drawn, so in time all of them share one early
history, and the posterior is conditional on it. This learner counts the histories that are left, and records
a problem when they are few. The closing check uses the likelihood itself, which has no such memory.
"""

import math
from typing import Any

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
        particles = self.particles
        before = float(self._evidence.arrays()["log_evidence"][-1]) if self.reached else 0.0
        increment, ess = particles.take_in(self.target.periods[self.reached : self.reached + 1])
        self.target.particle_steps += particles.size
        lineages = particles.lineages()
        error = math.sqrt(max(1 / lineages - 1 / particles.size, 0.0))  # Chan and Lai (2013)
        figures = {"log_evidence": before + increment, "increment": increment, "ess": ess}
        figures |= {"lineages": lineages, "log_evidence_error": error}
        draws = JointDraws.from_clouds(
            particles.p, particles.weights, particles.state, self.seed, particles.time
        )
        return self._record(draws, figures, renewed=False)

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
