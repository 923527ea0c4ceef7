"""A model and its posterior draws in the form that the analyses compute with: float64, on the CPU."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsej.models.model import Model


def as_columns(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Draws `[N]` in the shape that a model takes: float64 `[N, 1]`."""
    return {name: x.detach().to("cpu", torch.float64)[:, None] for name, x in values.items()}


def in_double(model: Model) -> Model:
    """The model, or if it has tensors of its own a copy that takes `as_columns`."""
    return copy.deepcopy(model).to("cpu", torch.float64) if model.state_dict() else model
