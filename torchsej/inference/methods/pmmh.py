"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), on the whole sample."""

import math
from collections.abc import Generator, Iterator
from typing import Any

import pandas as pd
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.inference.methods.filtered_states import filtered_states
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.peaks_over_threshold import starting_point
from torchsej.inference.methods.resumable import Resumable
from torchsej.inference.options import PMMHOptions
from torchsej.inference.posterior import Posterior
from torchsej.inference.sampling.chains import Chains
from torchsej.inference.sampling.moves import Sweep
from torchsej.inference.tables import Table
from torchsej.seeds import make_generator

_HIGHEST_R_HAT, _LOWEST_ESS = 1.1, 100
_RETUNE_AT = (0.1, 0.25, 0.5, 0.85)  # shares of the warm-up
_FILTERED_DRAWS = 32


class PMMH(Resumable):
    """The draws are in order of chain, then iteration, each with one draw of its last state."""

    distributed = True
    options: PMMHOptions

    @classmethod
    def largest_batch(cls, options: PMMHOptions) -> tuple[int, int]:
        return max(options.chains, 48), options.particles or options.max_particles  # 48 measure the noise

    def steps(self, returns: pd.Series) -> Iterator[Progress]:
        target, values = self.target, torch.tensor(returns.to_numpy())
        chains = Chains(target, values, self.options, self.seed)
        yield from chains.start(starting_point(self.model, returns))
        yield from self._warm_up(chains)
        trace, state, acceptance = yield from self._sample(chains)
        theta = trace.flatten(0, 1)
        spaced = theta[torch.linspace(0, len(theta) - 1, _FILTERED_DRAWS).long()]
        states = yield from filtered_states(target, spaced, values, chains.particles, self.seed)

        parameters = Table()
        parameters.append(target.params(theta))
        diagnostics = {
            "chains": self.options.chains,
            "particles": chains.points.state.particles,
            "noise": chains.noise,
            "acceptance": acceptance,
            "r_hat": dict(zip(target.names, split_gelman_rubin(trace).tolist(), strict=True)),
            "ess": dict(zip(target.names, effective_sample_size(trace).tolist(), strict=True)),
        }
        verdict, poor = _verdict(diagnostics)
        cure = "Raise warmup and iterations; if the noise is well above 1.5, raise max_particles."
        self._posterior = Posterior(
            self.model,
            "pmmh",
            returns,
            target.params(theta),
            theta.new_full((len(theta),), 1 / len(theta)),
            state,
            parameters.to_frame(returns.index),
            states.to_frame(returns.index),
            pd.DataFrame({"log_evidence": math.nan, "increment": math.nan}, returns.index),
            problems=[f"Not converged. {verdict} {cure}"] if poor else [],
            notes=[] if poor else [verdict],
            diagnostics=diagnostics,
            particle_steps=target.particle_steps,
        )

    def posterior(self) -> Posterior:
        return self._posterior

    def _warm_up(self, chains: Chains) -> Iterator[Progress]:
        history, retunings = [], {math.ceil(share * self.options.warmup) for share in _RETUNE_AT}
        for iteration in range(1, self.options.warmup + 1):
            result = chains.tune_step()
            history.append(chains.points.theta)
            if iteration in retunings:
                chains.retune(torch.stack(history))
            yield self._progress("warming up", iteration, self.options.warmup, chains, result)

    def _sample(self, chains: Chains) -> Generator[Progress, None, tuple[Tensor, FilterState, float]]:
        """The trace `[chains, iterations, D]`, its last states, and the acceptance rate."""
        history, states, accepted = [], [], 0.0
        warmup, iterations = self.options.warmup, self.options.iterations
        generator = make_generator(self.seed, "last states")
        for kept in range(1, iterations + 1):
            result = chains.step()
            history.append(chains.points.theta)
            states.append(chains.points.state.thinned(generator))
            accepted += float(result.accepted.double().mean())
            progress = self._progress("sampling", warmup + kept, warmup + iterations, chains, result)
            if kept % 100 == 0 or kept == iterations:
                progress.draws.update(zip(chains.target.names, torch.cat(history).T, strict=True))
            yield progress
        by_chain = torch.arange(iterations * self.options.chains).reshape(iterations, -1).T.flatten()
        return torch.stack(history, 1), states[0].joined(*states[1:]).select(by_chain), accepted / iterations

    _acceptance = 0.25

    def _progress(self, stage: str, step: int, total: int, chains: Chains, result: Sweep) -> Progress:
        self._acceptance += (float(result.accepted.double().mean()) - self._acceptance) / min(step, 50)
        traces = torch.cat([chains.points.theta, chains.points.settled().log_likelihood[:, None]], 1)
        scalars = {
            f"trace_{name}/chain_{chain}": value
            for name, column in zip([*chains.target.names, "log_likelihood"], traces.T.tolist(), strict=True)
            for chain, value in enumerate(column, 1)
        }
        scalars["sampler/acceptance"] = self._acceptance
        scalars["sampler/particles"] = chains.points.state.particles
        return Progress(stage, step, total, scalars)


def _verdict(diagnostics: dict[str, Any]) -> tuple[str, bool]:
    """The worst figures in words, and whether they are poor. A chain that never moved gives NaN."""
    r_hat, ess = pd.Series(diagnostics["r_hat"]).fillna(math.inf), pd.Series(diagnostics["ess"]).fillna(0)
    text = (
        f"Split R-hat is at most {r_hat.max():.3f} ({r_hat.idxmax()}) and the ESS at least {ess.min():.0f} "
        f"({ess.idxmin()}), at an acceptance of {diagnostics['acceptance']:.0%} "
        f"and a noise of {diagnostics['noise']:.1f}."
    )
    return text, r_hat.max() > _HIGHEST_R_HAT or ess.min() < _LOWEST_ESS
