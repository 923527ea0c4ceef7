"""States by date for a method that learns from the whole sample at once."""

from collections.abc import Generator

import torch
from torch import Tensor

from torchsej.inference.execution.likelihood import Target
from torchsej.inference.methods.learner import Progress
from torchsej.inference.tables import Table, reported_states
from torchsej.seeds import derive_seed


def filtered_states(
    target: Target, theta: Tensor, returns: Tensor, particles: int, seed: int
) -> Generator[Progress, None, Table]:
    """Filter at each of the equally weighted rows `theta`, and summarise the states over all of them."""
    p, weights, seed = target.bind(theta), torch.ones(len(theta)), derive_seed(seed, "hindsight")
    table, state = Table(), None
    for y in returns.split(1):
        state = target.advance(p, y, state, particles, seed).state
        table.append(reported_states(target.model, p, state, weights, seed)[1])
        yield Progress("filtering", state.time, len(returns), table.bands())
    return table
