"""Returns of zero, at which the density of a model with a free volatility has no bound.

A zero is a move of under half a tick, or a period with no trade. Where zeros are rare, each is taken as a
small move, and its density is bounded by that of the finest tick. Where they are common the price is stale,
and any volatility model would fit them by switching between no volatility and far too much. A stale period
is therefore skipped: the state stays as it is, and the likelihood is that of the series without the period.

Whether a zero is stale depends on the earlier returns alone, and is decided once, where returns are checked.
A stale one is then written as -0.0 and any other as 0.0. The series still equals the user's, and the marks
pass with it through slices, casts and checkpoints to every engine.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsej.models.columns import return_count
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise, TorchNoise

Step = Callable[[Params, State, Tensor, Noise], tuple[State, Tensor]]

#: A smaller return is a zero. Vendors' adjusted prices are float32, whose rounding moves a price by 2e-7.
HALF_TICK = 5e-7
#: The chance of a move of under half a tick is at most one, so its density is at most one over the tick.
_LARGEST_LOG_DENSITY = -math.log(2 * HALF_TICK)

# A zero is stale if it follows `_FEWEST_ZEROS` in a row, or if at least that many of the last `_WINDOW`
# returns, and `_STALE_SHARE` of them, were zeros. The S&P 500 since 1950 and WTI since 1986 never get there,
# while `sv` bears the tenth of all returns that can remain as ordinary zeros.
_WINDOW, _STALE_SHARE, _FEWEST_ZEROS = 60, 0.15, 2


def zero_flags(values: Tensor, model: Model) -> np.ndarray:
    """bool `[T]`: the periods of a series `[T]` or a table `[T, K]` in which no observed price moved."""
    if values.is_meta or not model.plain_returns:
        return np.zeros(len(values), bool)
    observed = values.detach().cpu().numpy().reshape(len(values), -1)[:, : return_count(model)]
    return (np.abs(observed) < HALF_TICK).all(1)


def stale_flags(zeros: np.ndarray, earlier: Sequence[bool] = ()) -> np.ndarray:
    """bool `[T]`: which of the periods flagged in `zeros` are stale. `earlier` flags the periods before."""
    counts = np.concatenate([[0], earlier, zeros]).astype(int).cumsum()
    now = np.arange(len(earlier), len(earlier) + len(zeros))
    recent, latest = (counts[now] - counts[np.maximum(now - back, 0)] for back in (_WINDOW, _FEWEST_ZEROS))
    common = recent >= np.maximum(_STALE_SHARE * np.minimum(now, _WINDOW), _FEWEST_ZEROS)
    return zeros & (common | (latest == _FEWEST_ZEROS))


def recent_zeros(values: Tensor, model: Model, earlier: Sequence[bool] = ()) -> tuple[bool, ...]:
    """The flags that the periods after `values` need as their `earlier`."""
    return (*earlier, *zero_flags(values[-_WINDOW:], model).tolist())[-_WINDOW:]


def mark_stale(values: Tensor, model: Model, earlier: Sequence[bool] = ()) -> Tensor:
    """`values`, with -0.0 as the observation of each stale period and nowhere else."""
    if not model.plain_returns or values.is_meta:
        return values
    stale = torch.from_numpy(stale_flags(zero_flags(values, model), earlier)).to(values.device)
    table = values.reshape(len(values), -1)
    observed = torch.arange(table.shape[1], device=values.device) < return_count(model)
    return torch.where(stale[:, None] & observed, -0.0, table + 0.0).reshape(
        values.shape
    )  # -0.0 + 0.0 is 0.0


def is_stale(y: Tensor) -> Tensor:
    """Where `mark_stale` has left its mark. Unlike `signbit`, a division is known to every engine."""
    return (1 / y < 0) & (y == 0)


def log_density_bound(y: Tensor) -> Tensor:
    """The most that the log density of each return may be: infinite, unless the return is a zero."""
    return torch.where(y.abs() < HALF_TICK, _LARGEST_LOG_DENSITY, torch.full_like(y, math.inf))


def guarded(model: Model, step: Step) -> Step:
    """`step` for marked returns: it bounds the weight of an ordinary zero, and skips a stale one."""

    def guarded_step(p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        moved, log_weight = step(p, state, y, noise)
        returns = y[..., : return_count(model)] if isinstance(model.observed, tuple) else y
        if isinstance(noise, TorchNoise) and y.is_cpu and float(returns.detach().abs().min()) >= HALF_TICK:
            return moved, log_weight  # an eager step on a CPU can ask, which beats selecting
        stale, bound = is_stale(returns), log_density_bound(returns)
        if isinstance(model.observed, tuple):
            stale, bound = stale.all(-1), bound.sum(-1)
        held = model.when_stale(p, state)
        fields = {name: _chosen(stale, held.get(name, 0.0), x) for name, x in moved.items()}
        return State(fields), _chosen(stale, 0.0, log_weight.clamp(max=bound))

    return guarded_step if model.plain_returns else step


def _chosen(stale: Tensor, held: Tensor | float, moved: Tensor) -> Tensor:
    return torch.where(stale[..., None] if moved.ndim > 2 else stale, held, moved)
