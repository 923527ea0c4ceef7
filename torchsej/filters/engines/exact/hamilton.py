"""Hamilton's filter, (26) and (27) of Hainaut and Moraux (2018): exact where the regime is the only state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsej.filters.engines.compilation import compiled
from torchsej.filters.engines.engine import ADMISSIBLE, Settings
from torchsej.filters.engines.periods import Periods
from torchsej.filters.results import FilterResult, FilterState
from torchsej.models.fields import Params, State
from torchsej.models.noise import unvalidated_distributions
from torchsej.models.zero_returns import log_density_bound
from torchsej.observations.kinds import STALE

_CACHED_DENSITIES = 2**16  # on the CPU, days are taken in blocks that hold about this many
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
        compiled: whether to run the recursion in numba, which needs the CPU and gives no gradients.
    """

    model: FiniteChain
    compiled: bool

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
        size, transition = self.model.finite_states, self.model.transition_matrix(p)[:, 0]
        if state is not None and state.log_weights.shape[1] != size:
            raise ValueError(f"state must come from the exact filter of a model with {size} regimes.")
        law = self.model.stationary_law(p)[:, 0] if state is None else state.log_weights.double().exp()
        law = law * p[ADMISSIBLE]
        labels = torch.arange(1, size + 1, dtype=law.dtype, device=law.device)
        with unvalidated_distributions():
            observation = self.model.observation(p, State(regime=labels[:, None, None]))

        shape, block = (len(law), len(returns)), max(64, _CACHED_DENSITIES // law.numel())
        increments, ess = law.new_empty(shape), law.new_empty(shape, dtype=torch.float32)
        values = State(regime=labels, **self.model.indicators(labels))
        by_name = {name: law.new_empty(shape) for name in values if means}
        recursion = _recur_in_numba if self.compiled else _recur_in_torch
        stale = torch.from_numpy(returns.kinds == STALE).to(law.device)
        for start in range(0, len(returns), block):
            days = slice(start, start + block)
            with unvalidated_distributions():
                log_densities = self._log_densities(observation, returns.values[days], stale[days])
            log_densities = log_densities.expand(size, len(law), -1)
            top = log_densities.detach().amax(0).nan_to_num(0.0, 0.0, 0.0)
            laws, totals, ess[:, days] = recursion(law, transition, (log_densities - top).exp_(), stale[days])
            law, increments[:, days] = laws[..., -1].T, _log(totals) + top
            for name, mean in by_name.items():
                mean[:, days] = torch.where(totals > 0, torch.tensordot(values[name], laws, 1), math.nan)

        after = FilterState(
            State({name: value.expand_as(law) for name, value in values.items()}),
            _log(law),
            torch.arange(size, device=law.device).expand_as(law),
            ("regime",),
            len(returns) + (0 if state is None else state.time),
        )
        return FilterResult(increments, ess, by_name, after, engine="fused" if self.compiled else "torch")

    def _log_densities(self, observation: Distribution, returns: Tensor, stale: Tensor) -> Tensor:
        """A missing or stale return is as likely in one regime as in another."""
        plain = self.model.plain_returns
        skipped, bound = returns.isnan() | stale, log_density_bound(returns)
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


def _recur_in_torch(
    law: Tensor, transition: Tensor, densities: Tensor, stale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From `law` `[N, K]` and `densities` `[K, N, T]`: each day's law `[K, N, T]`, total and ESS `[N, T]`.

    The regime does not move on the days that are `stale` `[T]`.
    """
    laws, totals = [], []
    for density, held in zip(densities.permute(2, 1, 0), stale, strict=True):
        joint = torch.where(held, law, (law[:, :, None] * transition).sum(1)) * density
        total = joint.sum(1, keepdim=True)
        alive = total > _TINY
        law = torch.where(alive, joint, 0.0) / torch.where(alive, total, 1.0)
        laws.append(law.T)
        totals.append(torch.where(alive, total, 0.0))
    stacked = torch.stack(laws, -1)
    return stacked, torch.cat(totals, 1), stacked.detach().square().sum(0).reciprocal().nan_to_num(posinf=0.0)


def _recur_in_numba(
    law: Tensor, transition: Tensor, densities: Tensor, stale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`_recur_in_torch`, overwriting `densities`."""
    first, matrix, laws = (np.ascontiguousarray(x.detach().numpy()) for x in (law, transition, densities))
    totals, ess = np.zeros(laws.shape[1:]), np.zeros(laws.shape[1:])
    _compiled_loop()((0,) * len(laws), first, matrix, stale.numpy(), laws, totals, ess)
    return torch.from_numpy(laws), torch.from_numpy(totals), torch.from_numpy(ess)


@cache
def _compiled_loop() -> Callable[..., None]:
    return compiled(_loop)


def _loop(
    regimes: tuple[int, ...],
    first: np.ndarray,
    matrix: np.ndarray,
    stale: np.ndarray,
    laws: np.ndarray,
    totals: np.ndarray,
    ess: np.ndarray,
) -> None:
    size = len(regimes)  # a tuple's length is known to the compiler, which then unrolls the inner loops
    _, filters, days = laws.shape
    law, joint = np.empty(size), np.empty(size)
    for n in range(filters):
        law[:] = first[n]
        for t in range(days):
            total = squares = 0.0
            for j in range(size):
                predicted = 0.0
                for i in range(size):
                    predicted += law[i] * matrix[n, i, j]
                joint[j] = (law[j] if stale[t] else predicted) * laws[j, n, t]
                total += joint[j]
            if not total > _TINY:
                laws[:, n, t:] = 0
                break
            inverse = 1 / total
            for j in range(size):
                laws[j, n, t] = law[j] = joint[j] * inverse
                squares += law[j] * law[j]
            totals[n, t], ess[n, t] = total, 1 / squares
