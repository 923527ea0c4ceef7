"""A sampler's state as tensors and plain values, which `torch.load(weights_only=True)` accepts.

Nothing that is read back is run: a dataclass is rebuilt only if the reader names it as one that it expects.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.results import FilterState
from torchsej.models.fields import State


class BlockLayout(TypedDict):
    """How to read a block of filters: each field's shape beyond `[N, M]`, and the carried fields."""

    shapes: dict[str, list[int]]
    carried: list[str]


def filter_block(log_weights: Tensor, values: Mapping[str, Tensor]) -> Tensor:
    """`[N, width, M]`, the log weights and then each field."""
    parts = [log_weights, *values.values()]
    return torch.cat([x[:, None] if x.ndim == 2 else x.flatten(2).mT for x in parts], 1)


def pack(state: FilterState) -> tuple[Tensor, BlockLayout]:
    block = filter_block(state.log_weights, state.values)
    shapes = {name: list(x.shape[2:]) for name, x in state.values.items()}
    return block, BlockLayout(shapes=shapes, carried=list(state.carried))


def unpack(block: Tensor, layout: BlockLayout, time: int) -> FilterState:
    """As views of the block. Parents are not kept, so each particle is given as its own."""
    values, start = State(), 1
    for name, shape in layout["shapes"].items():
        end = start + math.prod(shape)
        values[name] = block[:, start:end].mT.unflatten(2, shape) if shape else block[:, start]
        start = end
    own = torch.arange(block.shape[2], device=block.device).expand(len(block), -1)
    return FilterState(values, block[:, 0], own, tuple(layout["carried"]), time)


def class_name(kind: type) -> str:
    """The name of a class in a sampler's saved state."""
    return f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"


def stored(value: Any) -> Any:
    """With nothing but containers, numbers, text and CPU tensors. Filters on other ranks are gathered."""
    if hasattr(value, "gathered"):
        return {"_filters": stored(value.gathered())}
    if isinstance(value, FilterState):
        return {"_state": stored([*pack(value), value.time])}
    if isinstance(value, str):
        return str(value)  # a `Message` becomes its text
    if is_dataclass(value):
        return {
            "_class": class_name(type(value)),
            **{x.name: stored(getattr(value, x.name)) for x in fields(value)},
        }
    if isinstance(value, dict):
        return {key: stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(stored, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(np.array(value))
    if isinstance(value, Tensor):
        value = value.detach().cpu()  # with its strides, on which the rounding of a matrix product depends
        return value if value.untyped_storage().nbytes() == value.nbytes else value.clone()  # not its base
    return value.item() if isinstance(value, np.generic) else value


def restored(value: Any, builders: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Undo `stored`. `builders` has the dataclasses by `class_name`, and "filters" to share filters out."""
    if isinstance(value, list | tuple):
        return type(value)(restored(item, builders) for item in value)
    if not isinstance(value, dict):
        return value
    items, builders = {key: restored(item, builders) for key, item in value.items()}, builders or {}
    if "_state" in items:
        return unpack(*items["_state"])
    if "_filters" in items:
        return builders["filters"](items["_filters"])
    if "_class" in items:
        return builders[items.pop("_class")](**items)
    return items
