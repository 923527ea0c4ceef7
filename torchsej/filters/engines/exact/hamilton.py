"""Hamilton's filter, (26) and (27) of Hainaut and Moraux (2018): exact where the regime is the only state."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsej.filters.engines.engine import ADMISSIBLE, Engine, Settings
from torchsej.filters.engines.periods import Periods
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise, unvalidated_distributions
from torchsej.models.zero_returns import log_density_bound
from torchsej.observations.kinds import STALE

_TINY = 1e-300


class FiniteChain(Protocol):
    """What the filter needs of a model with `finite_states`, whose only state is a `regime`, 1, 2, ..."""

    plain_returns: ClassVar[bool]

    @property
    def finite_states(self) -> int: ...

    def observation(self, p: Params, state: State) -> Distribution: ...

    def transition_matrix(self, p: Params) -> Tensor: ...

    def stationary_law(self, p: Params) -> Tensor: ...

    def indicators(self, regime: Tensor) -> dict[str, Tensor]: ...


@dataclass(frozen=True)
class HamiltonEngine:
    """Its clouds have one particle per regime, weighted by that regime's probability. It works in float64.

    A regime descends from all those of the day before, so `ancestors` is no genealogy to smooth by.

    Attributes:
        kernel: an engine that runs the model's `RegimeLaw`. Without one the filter runs in torch.
    """

    model: FiniteChain
    kernel: Engine | None = None

    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Periods,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """See `Engine.advance`."""
        size = self.model.finite_states
        if state is not None and state.log_weights.shape[1] != size:
            raise ValueError(f"state must come from the exact filter of a model with {size} regimes.")
        if self.kernel is None:
            increments, laws, log_law = self._in_torch(p, returns, state)
        else:
            increments, laws, log_law = _in_kernel(self.kernel, settings, p, returns, state)
        labels = torch.arange(1, size + 1, dtype=torch.float64, device=log_law.device)
        values, alive = State(regime=labels, **self.model.indicators(labels)), increments > -math.inf
        by_name = {name: torch.where(alive, laws @ x, math.nan) for name, x in values.items() if means}
        after = FilterState(
            State({name: value.expand_as(log_law) for name, value in values.items()}),
            log_law,
            torch.arange(size, device=log_law.device).expand_as(log_law),
            ("regime",),
            len(returns) + (0 if state is None else state.time),
        )
        ess = torch.where(alive, 1 / laws.detach().square().sum(2), 0).float()
        return FilterResult(increments, ess, by_name, after, engine="fused" if self.kernel else "torch")

    def _in_torch(
        self, p: Params, returns: Periods, state: FilterState | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The increments `[N, T]`, each date's law `[N, T, K]`, and the last log law `[N, K]`."""
        size, transition = self.model.finite_states, self.model.transition_matrix(p)[:, 0]
        law = self.model.stationary_law(p)[:, 0] if state is None else state.log_weights.double().exp()
        law, stale = law * p[ADMISSIBLE], returns.kinds == STALE
        labels = torch.arange(1, size + 1, dtype=law.dtype, device=law.device)
        with unvalidated_distributions():
            observation = self.model.observation(p, State(regime=labels[:, None, None]))
            log_densities = self._log_densities(observation, returns.values, torch.from_numpy(stale))
        log_densities = log_densities.expand(size, len(law), -1)
        top = log_densities.detach().amax(0).nan_to_num(0.0, 0.0, 0.0)
        laws, totals = [], []
        for density, held in zip((log_densities - top).exp().permute(2, 1, 0), stale, strict=True):
            joint = (law if held else (law[:, :, None] * transition).sum(1)) * density
            total = joint.sum(1, keepdim=True)
            alive = total > _TINY
            laws.append(law := torch.where(alive, joint, 0.0) / torch.where(alive, total, 1.0))
            totals.append(torch.where(alive, total, 0.0))
        return _log(torch.cat(totals, 1)) + top, torch.stack(laws, 1), _log(law)

    def _log_densities(self, observation: Distribution, returns: Tensor, stale: Tensor) -> Tensor:
        """A missing or stale return is as likely in one regime as in another."""
        plain = self.model.plain_returns
        skipped, bound = returns.isnan() | stale.to(returns.device), log_density_bound(returns)
        if returns.is_cpu and not skipped.any() and (not plain or bound.isinf().all()):
            return observation.log_prob(returns)
        typical = returns.detach().nanmedian().nan_to_num(1.0)
        log_densities = observation.log_prob(torch.where(returns.isnan(), typical, returns))
        return torch.where(skipped, 0.0, log_densities.clamp(max=bound) if plain else log_densities)


def _log(x: Tensor) -> Tensor:
    """The logarithm, with a gradient of zero where it is -inf."""
    if not x.requires_grad:
        return x.log()
    return torch.where(x > 0, torch.where(x > 0, x, 1.0).log(), -math.inf)


def _in_kernel(
    kernel: Engine, settings: Settings, p: Params, returns: Periods, state: FilterState | None
) -> tuple[Tensor, Tensor, Tensor]:
    """As `HamiltonEngine._in_torch`. If the increments are summed, it gives the last date's law alone."""
    if state is not None:
        log_law = state.log_weights.double()
        state = replace(state, values=State(log_law=log_law[:, None]), log_weights=log_law.amax(1, True))
    result = kernel.advance(settings, p, returns, state, 0, not settings.summed)
    last = torch.where(result.state.log_weights > -math.inf, result.state.values.log_law[:, 0], -math.inf)
    return result.increments, result.means.get("log_law", last[:, None]).exp(), last


class RegimeLaw(Model):
    """Hamilton's filter as a deterministic model, for a kernel to compile. Its state is the regimes' log law.

    That is what a `FilterState` holds, so a series gives the same bits whole or in pieces.
    """

    deterministic = True

    def __init__(self, chain: FiniteChain) -> None:
        super().__init__()
        self.chain = chain

    def initial(self, p: Params, noise: Noise) -> State:
        return State(log_law=self.chain.stationary_law(p).log())

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return State(log_law=self._predicted(p, state).log())

    def step(self, p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        labels = torch.arange(1, self.chain.finite_states + 1).to(y)[:, None, None]
        log_densities = self.chain.observation(p, State(regime=labels)).log_prob(y)
        log_densities = log_densities.expand(len(labels), -1, -1).movedim(0, -1)
        if self.chain.plain_returns:
            log_densities = log_densities.clamp(max=log_density_bound(y))
        top = log_densities.amax(-1, keepdim=True)
        joint = self._predicted(p, state) * (log_densities - top).exp()
        total = joint.sum(-1, keepdim=True)
        log_total = torch.where(total > _TINY, total.log(), -math.inf)
        return State(log_law=joint.log() - log_total), (log_total + top)[..., 0]

    def _predicted(self, p: Params, state: State) -> Tensor:
        return (state.log_law.exp()[..., None] * self.chain.transition_matrix(p)).sum(-2)
