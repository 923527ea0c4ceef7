"""Returns of zero, at which the density of a model with a free volatility has no bound.

An ordinary zero is taken as a small move, and its density is bounded by that of the finest tick. A period
whose price is stale, as `observations.kinds` decides, is skipped: the state stays as it is, and the
likelihood is that of the series without the period.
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
from torchsej.observations.kinds import HALF_TICK, WINDOW, kinds_of, zeros_in

Step = Callable[[Params, State, Tensor, Noise], tuple[State, Tensor]]

#: The chance of a move of under half a tick is at most one, so its density is at most one over the tick.
_LARGEST_LOG_DENSITY = -math.log(2 * HALF_TICK)


def period_kinds(values: Tensor | np.ndarray, model: Model, earlier: Sequence[bool] = ()) -> np.ndarray:
    """uint8 `[T]`: the kind of each period of `model`'s series `[T]` or table `[T, K]`.

    For a later piece of a series, `earlier` are the `recent_zeros` of the pieces before.
    """
    return kinds_of(_returns_in(values, model), are_returns=model.plain_returns, earlier_zeros=earlier)


def recent_zeros(values: Tensor, model: Model, earlier: Sequence[bool] = ()) -> tuple[bool, ...]:
    """Which of the latest periods had a return of zero, as far back as a stale price depends on them."""
    return (*earlier, *zeros_in(_returns_in(values[-WINDOW:], model)).tolist())[-WINDOW:]


def _returns_in(values: Tensor | np.ndarray, model: Model) -> np.ndarray:
    if isinstance(values, Tensor):
        values = np.ones(values.shape) if values.is_meta else values.detach().cpu().numpy()
    return values[:, None] if values.ndim == 1 else values[:, : return_count(model)]


def log_density_bound(y: Tensor) -> Tensor:
    """The most that the log density of each return may be: infinite, unless the return is a zero."""
    return torch.where(y.abs() < HALF_TICK, _LARGEST_LOG_DENSITY, torch.full_like(y, math.inf))


def bounded(model: Model, step: Step) -> Step:
    """`step`, with the log weight of a zero return held to `log_density_bound`."""

    def bounded_step(p: Params, state: State, y: Tensor, noise: Noise) -> tuple[State, Tensor]:
        moved, log_weight = step(p, state, y, noise)
        returns = y[..., : return_count(model)] if isinstance(model.observed, tuple) else y
        if isinstance(noise, TorchNoise) and y.is_cpu and float(returns.detach().abs().min()) >= HALF_TICK:
            return moved, log_weight  # on a CPU, a branch is cheaper than the clamp
        bound = log_density_bound(returns)
        return moved, log_weight.clamp(max=bound.sum(-1) if isinstance(model.observed, tuple) else bound)

    return bounded_step if model.plain_returns else step


def unless_stale(model: Model, p: Params, stale: Tensor, before: State, after: State) -> State:
    """The fields `after` a step, but where `stale` `[N, M]` holds, what a period with no trade reports."""
    held = model.when_stale(p, before)
    flags = {name: stale.reshape(*stale.shape, *[1] * (x.ndim - 2)) for name, x in after.items()}
    return State({name: torch.where(flags[name], held.get(name, 0.0), x) for name, x in after.items()})
