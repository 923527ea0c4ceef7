"""The posterior as samplers see it: a prior and a likelihood estimate, on rows of free parameters.

Samplers keep their own arithmetic on the CPU in float64. Only the filters live on the device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterResult, FilterState
from torchsej.inference.execution.bank import FilterBank, Filters
from torchsej.inference.execution.schedule import BLOCK, Noise, Schedule
from torchsej.models.fields import Params
from torchsej.models.model import Model

_WILD = 10.0  # an sd of the log-likelihood, beyond which more says nothing


@dataclass(frozen=True)
class Points:
    """Parameter rows `theta` `[N, D]`, each with its filter.

    The log target is `log_prior + log_likelihood + exponent * pending`, where `pending` is the part of the
    log-likelihood that tempering is bringing in.
    """

    theta: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    pending: Tensor
    state: Filters

    def log_target(self, exponent: float = 1.0) -> Tensor:
        return self.log_prior + self.log_likelihood + exponent * self.pending

    def settled(self) -> Self:
        """The same points with nothing pending."""
        return replace(
            self, log_likelihood=self.log_likelihood + self.pending, pending=torch.zeros_like(self.pending)
        )

    def select(self, rows: Tensor) -> Self:
        return self._mapped(lambda x: x[rows], self.state.select(rows))

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with `rows` replaced by the points of `other`, in order."""
        return self._mapped(lambda x, y: x.index_copy(0, rows, y), self.state.put(rows, other.state), other)

    def joined(self, other: Self) -> Self:
        return self._mapped(lambda *parts: torch.cat(parts), self.state.joined(other.state), other)

    def _mapped(self, function: Callable[..., Tensor], state: Filters, *others: Self) -> Self:
        names = "theta", "log_prior", "log_likelihood", "pending"
        return type(self)(
            state=state, **{name: function(*(getattr(x, name) for x in (self, *others))) for name in names}
        )


class Target:
    """A model's prior and filter. Counts the particle-steps that it spends."""

    def __init__(self, model: Model, engine: str, device: torch.device) -> None:
        self.model, self.names = model, list(model.free_priors)
        self.filter = ParticleFilter(model, engine=engine).to(device)
        self.bank = FilterBank(self.filter)
        self.particle_steps = 0

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Every parameter by name, the fixed ones too, each `[N]`."""
        free = dict(zip(self.names, theta.unbind(1), strict=True))
        return {
            name: theta.new_full((len(theta),), prior) if isinstance(prior, float) else free[name]
            for name, prior in self.model.priors.items()
        }

    def rows(self, params: dict[str, Tensor]) -> Tensor:
        return torch.stack([params[name] for name in self.names], 1)

    def bind(self, theta: Tensor) -> Params:
        return filtering_of(self.filter).bind(self.params(theta))

    def log_prior(self, theta: Tensor) -> Tensor:
        density = self.model.log_prior(self.params(theta))
        return torch.where(density < math.inf, density, -math.inf)

    @torch.no_grad()
    def advance(
        self, p: Params, returns: Tensor, state: FilterState | None, particles: int, seed: int
    ) -> FilterResult:
        """Run filters that the caller keeps: in this process alone, and again after a resumption."""
        result = filtering_of(self.filter).advance(
            p, returns.to(self.filter.device), state, seed, particles=particles
        )
        self.particle_steps += result.state.log_weights.numel() * len(returns)
        return result

    def evaluate(self, theta: Tensor, returns: Tensor, particles: int | Schedule, seed: int) -> Points:
        """Filter all of `returns` at rows inside the prior's support. The last return is left pending."""
        parts, filters = self._run(self.bind(theta), returns, None, particles, [len(returns) - 1], seed)
        earlier, last = parts.T.contiguous()
        return Points(theta, self.log_prior(theta), earlier, last, filters)

    def extend(
        self, points: Points, p: Params, returns: Tensor, seed: int, schedule: Schedule | None = None
    ) -> Points:
        """Go on from settled `points`, whose rows are bound as `p`. All of `returns` are left pending."""
        particles = schedule or points.state.particles
        parts, filters = self._run(p, returns, points.state, particles, [len(returns) - 1], seed)
        return replace(points, pending=parts.sum(1), state=filters)

    def _run(
        self,
        p: Params,
        returns: Tensor,
        origin: Filters | None,
        particles: int | Schedule,
        cuts: Sequence[int],
        seed: int,
    ) -> tuple[Tensor, Filters]:
        particles = self.filter.particles if self.filter.exact else particles
        schedule = particles if isinstance(particles, Schedule) else Schedule(particles)
        parts, filters = self.bank.run(p, returns, origin, schedule, cuts, seed)
        self.particle_steps += len(parts) * schedule.steps(filters.time - len(returns), filters.time)
        return parts, filters

    def noise(self, theta: Tensor, returns: Tensor, particles: int | Schedule, seed: int) -> Noise:
        """The typical noise of the log-likelihood at the rows of `theta`, from three runs at each."""
        cuts = range(BLOCK, len(returns), BLOCK)
        sd, variances = 0.0, torch.zeros(len(cuts) + 1, dtype=torch.float64)
        if not self.filter.exact:
            parts = self._run(self.bind(theta.repeat(3, 1)), returns, None, particles, cuts, seed)[0]
            repeats = parts.reshape(3, len(theta), -1)
            sds = repeats.sum(2).std(0).nan_to_num(nan=math.inf).clamp(max=_WILD)
            sd = float(sds.mean()) / math.gamma(1.5)  # the sd of three normals is low by this factor
            variances = repeats.var(0).nan_to_num(nan=_WILD**2).clamp(max=_WILD**2).mean(0)
        return Noise(sd, normalize(variances + 1e-12, 1, 0).numpy(), len(returns))
