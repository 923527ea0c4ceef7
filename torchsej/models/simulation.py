"""Whole series from a model's one-period `simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost
from torchsej.models.columns import as_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.progress import counted, progress
from torchsej.seeds import make_generator, resolve_seed

# What a period keeps until the end: a few tensors, and in them a few numbers for each series, held twice.
_PERIOD_BYTES, _VALUE_BYTES = 4096, 96


@dataclass(frozen=True)
class Simulation:
    """One series per parameter set: log `returns` and end-of-period `states`, each `[N, T, ...]`."""

    returns: Tensor
    states: dict[str, Tensor]


@torch.no_grad()
@progress("Simulating")
def simulate(
    model: Model, params: Mapping[str, Any], periods: int, *, seed: int | None = None, covariates: Any = None
) -> Simulation:
    """Simulate `periods` returns for each parameter set, from the model's initial state.

    It works in float64 on the CPU, or if the model has weights, in their dtype on their device.

    Args:
        covariates: for a model that has them, a DataFrame or `[periods, C]`.
    """
    like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float64))
    p = model.bind(params, like.device)
    model.require_admissible(p)
    shape = next((value.shape for value in p.values()), torch.Size((1, 1)))
    require_periods(periods, shape[0], like.device)
    p = Params({name: value.to(like.dtype) for name, value in p.items()})
    dated = [
        p.replace(**{name: x.expand(shape) for name, x in zip(model.covariates, row, strict=True)})
        for row in _covariates(model, covariates, periods).to(like)
    ]
    generator = make_generator(resolve_seed(seed), "simulate", device=like.device)
    noise = TorchNoise(shape, generator, like.dtype, like.device)
    returns, states = [], []
    with unvalidated_distributions():
        state = model.initial(dated[0], noise).broadcast(shape)
        carried = list(state)
        for today in counted(dated):
            state, y = model.simulate(today, State({name: state[name] for name in carried}), noise)
            returns.append(y.expand(*shape, *y.shape[2:]))
            states.append(state.replace(**model.derived(p, state)).broadcast(shape))
    paths = {name: torch.cat([state[name] for state in states], 1) for name in states[0]}
    return Simulation(torch.cat(returns, 1), paths)


def require_periods(periods: int, series: int = 1, device: torch.device | str = "cpu") -> None:
    """Refuse a length that is no positive whole number, or is too much to simulate."""
    if not isinstance(periods, int) or periods < 1:
        raise ValueError(f"periods must be a positive whole number, not {periods!r}.")
    cost = Cost(
        periods * (STEP_SECONDS + series * PATH_STEP_SECONDS),
        periods * (_PERIOD_BYTES + series * _VALUE_BYTES),
    )
    cost.require(
        f"Simulating {series:,} series of {periods:,} periods", "Ask for fewer periods.", torch.device(device)
    )


def _covariates(model: Model, given: Any, periods: int) -> Tensor:
    if (given is None) == bool(model.covariates):
        raise ValueError(
            f"covariates must match those of {model.name}: {', '.join(model.covariates) or 'none'}."
        )
    values = torch.empty(periods, 0) if given is None else as_columns("covariates", given, model.covariates)
    if len(values) != periods or not values.isfinite().all():
        raise ValueError(
            f"covariates must have {periods} rows, one a period, all finite. There are {len(values)}."
        )
    return values
