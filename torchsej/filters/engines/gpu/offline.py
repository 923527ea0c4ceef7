"""Compile a model's kernels for a GPU that need not be there, to see what they would use of it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.gpu.engine import TritonEngine
from torchsej.filters.engines.periods import Periods
from torchsej.filters.filtering import Filtering
from torchsej.filters.look_ahead import grid_states
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.tracing.gpu.compilation import Launch


@torch.no_grad()
def launches(model: Model, params: dict[str, Tensor], values: Tensor, particles: int) -> dict[str, Launch]:
    """The kernels that filters at one row of `params` would run: "plain", and any "twisted" and "table"."""
    filtering = Filtering(model, Settings(particles), "torch")
    if filtering.exact and model.finite_states:
        return {}
    p, returns = filtering.bind(params), Periods.of(model, values)
    engine, settings = TritonEngine(filtering.traced(p, returns)), filtering.settings
    found = {"plain": engine.filter_launch(settings, p, [returns], None, [0], True)}
    if ahead := filtering.sorting(p, returns):
        twisted = replace(settings, look_ahead=ahead)
        found["twisted"] = engine.filter_launch(twisted, p, [returns], None, [0], True)
        state = filtering.advance(p, returns[:1], None, 0).state
        nodes = grid_states(ahead.axes, State({name: state.values[name] for name in state.carried}))
        found["table"] = engine.table_launch(p, returns, ahead.axes, nodes)
    return found
