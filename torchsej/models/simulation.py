"""Whole series from a model's one-period `simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import make_generator, resolve_seed


@dataclass(frozen=True)
class Simulation:
    """One series per parameter set: float64 log `returns` and end-of-period `states`, each `[N, T]`."""

    returns: Tensor
    states: dict[str, Tensor]


@torch.no_grad()
def simulate(model: Model, params: Mapping[str, Any], periods: int, *, seed: int | None = None) -> Simulation:
    """Simulate `periods` returns for each parameter set, from the model's initial state."""
    if not isinstance(periods, int) or periods < 1:
        raise ValueError(f"periods must be a positive whole number, not {periods!r}.")
    p = model.bind(params)
    model.require_admissible(p)
    shape = next(iter(p.values())).shape
    noise = TorchNoise(shape, make_generator(resolve_seed(seed), "simulate"), torch.float64, "cpu")
    returns, states = [], []
    with unvalidated_distributions():
        state = model.initial(p, noise)
        carried = list(state)
        for _ in range(periods):
            state, y = model.simulate(p, State({name: state[name] for name in carried}), noise)
            returns.append(y.expand(shape))
            states.append(state.replace(**model.derived(p, state)))
    paths = {name: torch.cat([state[name].expand(shape) for state in states], 1) for name in states[0]}
    return Simulation(torch.cat(returns, 1), paths)
