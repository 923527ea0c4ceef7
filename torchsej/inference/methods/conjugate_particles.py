"""The particles of particle learning (Carvalho, Johannes, Lopes and Polson, 2010).

Each holds parameters, a state, and the sufficient statistics of its own history of jumps and variances. A
new return weighs the particles by their predictive density; they are resampled; and only then does each draw
the day's jumps and add them to its statistics. No earlier return is looked at again.

Parameters are redrawn given the statistics, from their conjugate laws. A Metropolis-Hastings test corrects
each draw to the model's own prior, so the posterior and evidence are those that other methods estimate.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.engines.periods import Periods
from torchsej.filters.resampling import effective_sample_size, systematic
from torchsej.filters.results import FilterState
from torchsej.models.conjugate import ConjugateJumps, ConjugateKernel, Scale
from torchsej.models.fields import Params, State
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.observations.kinds import STALE
from torchsej.seeds import derive_seed, make_generator

_RESAMPLE_BELOW = 0.5  # of the particles, in effective sample size


class ConjugateParticles:
    """`size` weighted particles after `time` returns. Parameters `p` and states are `[size, 1]`."""

    def __init__(self, model: ConjugateJumps, size: int, seed: int, device: torch.device) -> None:
        self.model, self.size, self.seed, self.device, self.time = model, size, seed, device, 0
        self.p = model.bind(model.sample_prior(size, derive_seed(seed, "particles")), device)
        with unvalidated_distributions():
            self._state, self._statistics = model.start(self.p, self._noise("start"))
            self._stand_ins = self._conjugate_stand_ins()
        self._carried = tuple(self._state)
        self._log_weights = self._log_admissible(self.p)[:, 0] - math.log(size)
        self._lineage = torch.arange(size, device=device)  # each particle's first ancestor
        #: By parameter, the share of its redraws that was accepted in the latest sweep.
        self.acceptance: dict[str, float] = {}

    @property
    def weights(self) -> Tensor:
        return self._log_weights.exp()

    @property
    def params(self) -> dict[str, Tensor]:
        return {name: self.p[name][:, 0] for name in self.model.priors}

    @property
    def state(self) -> FilterState:
        """As `size` filters of one particle each."""
        alone = torch.zeros_like(self._log_weights)[:, None]
        return FilterState(self._state, alone, alone.long(), self._carried, self.time)

    def saved(self) -> dict[str, Any]:
        """The particles' state at the end of a day, as saved in a checkpoint."""
        return {
            "time": self.time,
            "p": dict(self.p),
            "state": dict(self._state),
            "statistics": dict(self._statistics),
            "log_weights": self._log_weights,
            "lineage": self._lineage,
            "acceptance": dict(self.acceptance),
        }

    def load(self, saved: dict[str, Any]) -> None:
        p, state, statistics = (
            {name: x.to(self.device) for name, x in saved[key].items()}
            for key in ("p", "state", "statistics")
        )
        self.p, self._state, self._statistics = Params(p), State(state), State(statistics)
        self._log_weights, self._lineage = (saved[key].to(self.device) for key in ("log_weights", "lineage"))
        self.time, self.acceptance = saved["time"], dict(saved["acceptance"])

    def lineages(self) -> float:
        """The effective number of first ancestors. While it is large, var(log evidence) is its inverse."""
        host = on_host({"lineage": self._lineage, "weights": self.weights})  # a GPU adds in no fixed order
        return 1 / float(torch.bincount(host["lineage"], host["weights"]).square().sum())

    @torch.no_grad()
    @unvalidated_distributions()
    def take_in(self, period: Periods) -> tuple[float, float]:
        """Weigh, resample, propagate, and redraw the parameters. Gives log p(y | the past) and the ESS.

        The one `period` is on the host. If y is missing, each particle draws its own and is not weighed.
        """
        if period.kinds[0] == STALE:
            self._state = State({k: x if k in self._carried else 0 * x for k, x in self._state.items()})
            self.time += 1
            return 0.0, float(effective_sample_size(self._log_weights))
        y, noise, size = period.values[0], self._noise("step"), self.size
        missing = bool(y.isnan())
        y = self.model.simulate(self.p, self._state, noise)[1] if missing else y.to(self.device)
        predictive = self.model.predictive(self.p, self._state, y, noise)
        log_weights = self._log_weights
        if not missing:
            log_weights = (log_weights + predictive.log_density[:, 0]).nan_to_num(*[-math.inf] * 3)
        increment, ess = torch.stack([log_weights.logsumexp(0), effective_sample_size(log_weights)]).tolist()
        if increment == -math.inf:
            raise ValueError(
                f"No particle can explain the return of {float(y):.4g}, number {self.time + 1}. "
                "Check the returns, or widen the priors."
            )
        self._log_weights = log_weights - increment

        if resampled := ess < _RESAMPLE_BELOW * size:
            ancestors = systematic(self.weights, size, noise.generator)
            self.p = Params(_rows(self.p, ancestors))
            self._state = State(_rows(self._state, ancestors))
            self._statistics = State(_rows(self._statistics, ancestors))
            self._lineage, predictive = self._lineage[ancestors], predictive.select(ancestors)
            self._log_weights = torch.full_like(log_weights, -math.log(size))
            y = y[ancestors] if missing else y

        count, jump = predictive.draw(noise)
        state, added = self.model.propagate(self.p, self._state, y - jump, noise)
        self._state = state.replace(**predictive.expected())
        for name, value in (added | self.model.jump_statistics(count, jump)).items():
            self._statistics[name] = self._statistics.get(name, 0.0) + value
        if resampled:
            self._redraw_parameters(noise)
        self.time += 1
        return 0.0 if missing else increment, ess

    def _redraw_parameters(self, noise: TorchNoise) -> None:
        """One sweep over the parameters, which leaves their law given the statistics as it is."""
        p, log_target = self.p, self._log_target(self.p)
        shares = {}
        for name, stand_in in self._stand_ins.items():
            forward = self.model.kernels(p, self._statistics)[name] * stand_in
            proposed = self.model.prepare(p.replace(**{name: forward.draw(noise)}))
            backward = self.model.kernels(proposed, self._statistics)[name] * stand_in
            proposed_target = self._log_target(proposed)
            log_odds = proposed_target - log_target
            log_odds = log_odds + backward.log_density(p[name]) - forward.log_density(proposed[name])
            accepted = -noise.exponential() < log_odds  # false for NaN
            p = p.replace(**{k: torch.where(accepted, x, p[k]) for k, x in proposed.items() if x is not p[k]})
            log_target = torch.where(accepted, proposed_target, log_target)
            shares[name] = accepted.double().mean()
        self.p, self.acceptance = p, {name: float(x) for name, x in on_host(shares).items()}

    def _log_target(self, p: Params) -> Tensor:
        values = on_host({name: p[name][:, 0] for name in self.model.priors})  # where the priors' tensors are
        log_prior = self.model.log_prior(values)[:, None].to(self.device)
        return log_prior + self._log_admissible(p) + self.model.complete_log_likelihood(p, self._statistics)

    def _log_admissible(self, p: Params) -> Tensor:
        everywhere = torch.ones_like(next(iter(p.values())), dtype=torch.bool)
        return reduce(torch.logical_and, self.model.admissible(p).values(), everywhere).double().log()

    def _conjugate_stand_ins(self) -> dict[str, ConjugateKernel]:
        """For each free parameter, the conjugate prior nearest to its own. Refuses what cannot be learned."""
        noise, zero = self._noise("trial"), torch.zeros_like(next(iter(self.p.values())))
        trial = self.model.propagate(self.p, self._state, zero, noise)[1]
        kernels = self.model.kernels(self.p, State(trial | self.model.jump_statistics(zero, zero)))
        for name, prior in self.model.priors.items():
            if prior == 0 and isinstance(kernels.get(name), Scale):
                raise ValueError(
                    f"Particle learning cannot hold {name} at 0, where the draws it conditions on have no "
                    "density. Give it a positive value, or use resample-move."
                )
        if unknown := [name for name in self.model.free_priors if name not in kernels]:
            raise ValueError(
                f"{self.model.name} has no sufficient statistics for {', '.join(unknown)}. Use resample-move."
            )
        draws = self.model.sample_prior(4096, derive_seed(self.seed, "stand-ins"))
        return {
            name: kernels[name].resembling(draws[name].to(self.device)) for name in self.model.free_priors
        }

    def _noise(self, purpose: str) -> TorchNoise:
        generator = make_generator(self.seed, "particle-learning", purpose, self.time, device=self.device)
        return TorchNoise((self.size, 1), generator, torch.float64, self.device)


def _rows(fields: Mapping[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    return {name: value[rows] for name, value in fields.items()}
