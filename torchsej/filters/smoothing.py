"""Fixed-lag smoothing: each date's states, given the returns up to some periods later."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.engines.engine import Engine
from torchsej.filters.engines.exact.hamilton import HamiltonEngine
from torchsej.filters.engines.periods import Periods
from torchsej.filters.inputs import as_table
from torchsej.filters.particle_filter import ParticleFilter, filtering_of, look_ahead_of
from torchsej.filters.results import FilterState, aligned, weighted_mean
from torchsej.limits import require_count
from torchsej.models.fields import Params, State
from torchsej.observations.kinds import STALE
from torchsej.seeds import resolve_seed

#: From weights `[N, M]` on one day's cloud to the weights that they imply on the cloud of the day before.
_Backward = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SmoothingResult:
    """N smoothers over T observations.

    Attributes:
        means: name -> `[N, T, ...]`, given the returns up to `lag` periods later, or to the last if that is
            sooner. NaN where those returns have zero likelihood.
        index: the returns' dates, if they had any.
    """

    means: dict[str, Tensor]
    lag: int
    index: pd.Index | None = None

    def to_frame(self, row: int = 0) -> pd.DataFrame:
        """One smoother's results by date, in columns such as `jump_probability_mean`."""
        means = State(self.means).components()
        return pd.DataFrame({f"{name}_mean": x[row].cpu().numpy() for name, x in means.items()}, self.index)


@torch.no_grad()
def smooth(
    pf: ParticleFilter, returns: Any, params: Mapping[str, Any], *, lag: int = 20, seed: int | None = None
) -> SmoothingResult:
    """The means of the states, of what the steps report, and of the derived quantities, with hindsight.

    Only `lag + 1` clouds are held at a time. A longer lag sees more, but rests on fewer distinct ancestors.
    Hindsight reaches a field through the particle's new state, so a step that reports an expectation, such as
    a jump's probability, should give it conditional on that state.

    Args:
        returns: decimal log returns `[T]`, as a Series, array or tensor.
        params: name -> a number or `[N]`.
        lag: how many later returns inform each date. 0 gives the filtered means.
    """
    if not isinstance(pf, ParticleFilter):
        raise ValueError(
            f"pf must be a ParticleFilter, such as ParticleFilter(model), not {type(pf).__name__}."
        )
    require_count("lag", lag, 0)
    if filtering_of(pf).settings.resampling == "optimal-transport":
        raise ValueError("Transported particles have no ancestors to smooth by. Use systematic resampling.")
    values, index = as_table(returns, pf.model, pf.device)
    p = filtering_of(pf).bind(params)
    means: dict[str, Tensor] = {}
    clouds = _with_hindsight(pf, p, Periods.of(pf.model, values), lag, resolve_seed(seed))
    for t, (cloud, weights) in enumerate(clouds):
        for name, value in cloud.replace(**pf.model.derived(p, cloud)).broadcast(weights.shape).items():
            if name not in means:
                means[name] = weights.new_empty(len(weights), len(values), *value.shape[2:])
            means[name][:, t] = weighted_mean(value.movedim(1, -1), aligned(weights, value).movedim(1, -1))
    return SmoothingResult(means, lag, index)


def _with_hindsight(
    pf: ParticleFilter, p: Params, returns: Periods, lag: int, seed: int
) -> Iterator[tuple[State, Tensor]]:
    """Each day's cloud in turn, with the weights that the filter gives it `lag` days later."""
    window: deque[tuple[FilterState, _Backward]] = deque()
    filtering = filtering_of(pf).for_series(returns, None, p)
    engine = filtering.engine_for(p, returns)
    for t, day in enumerate(filtering.days(p, returns, None, seed, look_ahead_of(pf, p, returns)), 1):
        before = window[-1][0] if window else day.state
        window.append((day.state, _backward(engine, p, before, day.state, returns.kinds[t - 1])))
        if len(window) > lag or t == len(returns):
            weights = [day.state.weights]
            for _, backward in reversed(list(window)[1:]):
                weights.append(backward(weights[-1]))
            for _ in range(len(window) if t == len(returns) else 1):
                yield window.popleft()[0].values, weights.pop()


def _backward(engine: Engine, p: Params, before: FilterState, after: FilterState, kind: int) -> _Backward:
    """A particle hands its weight to its parent. A regime of an exact filter shares it by Bayes' rule."""
    if isinstance(engine, HamiltonEngine):
        if kind == STALE:
            return lambda weights: weights
        joint = before.weights[:, :, None] * engine.model.transition_matrix(p)[:, 0]
        came_from = (joint / joint.sum(1, keepdim=True)).nan_to_num(0.0)
        return lambda weights: (came_from * weights[:, None, :]).sum(2)
    host = "meta" if after.ancestors.is_meta else "cpu"  # a GPU would add in no fixed order
    parents = after.ancestors.long().to(host)
    return lambda x: torch.zeros_like(x, device=host).scatter_add_(1, parents, x.to(host)).to(x.device)
