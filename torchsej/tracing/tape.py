"""The operations on a model's weights and covariates alone, which run in torch once for a whole series.

A network of the covariates may therefore be of any size and kind, and autograd differentiates it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

#: The filters that a model is traced with. A covariate has a row for each.
TRACED_ROWS = 2


def mapped(arguments: Any, function: Callable[[Any], Any]) -> Any:
    """`function` of each item in nested lists, tuples and dicts."""
    if isinstance(arguments, dict):
        return {name: mapped(x, function) for name, x in arguments.items()}
    if isinstance(arguments, list | tuple):
        return [mapped(x, function) for x in arguments]
    return function(arguments)


def tensors_in(values: Sequence[Any]) -> Iterator[Tensor]:
    for x in values:
        if isinstance(x, Tensor):
            yield x
        elif isinstance(x, list | tuple):
            yield from tensors_in(x)


@dataclass(frozen=True)
class Slot:
    """Stands for a tensor on the tape. It is `dated` if it depends on a covariate."""

    number: int
    dated: bool


@dataclass
class Tape:
    """Calls of torch's operations, whose arguments and results are slots."""

    weights: dict[str, Slot] = field(default_factory=dict)
    covariates: list[Slot] = field(default_factory=list)
    calls: list[tuple[Any, Any, Any, list[Slot]]] = field(default_factory=list)
    size: int = 0

    def new_slot(self, dated: bool) -> Slot:
        self.size += 1
        return Slot(self.size, dated)

    def record(self, operation: Any, args: Any, options: Any, results: int, dated: bool) -> list[Slot]:
        slots = [self.new_slot(dated) for _ in range(results)]
        self.calls.append((operation, args, options, slots))
        return slots

    def undated(self, wanted: Sequence[Slot], weights: Mapping[str, Tensor], device: torch.device) -> Tensor:
        """The elements of the `wanted` tensors, one after another."""
        return self._run(wanted, {slot: weights[name] for name, slot in self.weights.items()}, device)

    def dated(self, wanted: Sequence[Slot], weights: Mapping[str, Tensor], covariates: Tensor) -> Tensor:
        """`[T, elements]`: the same for each row of `covariates` `[T, K]`."""

        def one_date(row: Tensor) -> Tensor:
            known = {slot: weights[name] for name, slot in self.weights.items()}
            known |= {slot: row[k].repeat(TRACED_ROWS, 1) for k, slot in enumerate(self.covariates)}
            return self._run(wanted, known, row.device)

        return torch.vmap(one_date)(covariates)

    def _run(self, wanted: Sequence[Slot], known: dict[Slot, Tensor], device: torch.device) -> Tensor:
        def value(x: Any) -> Any:
            if isinstance(x, Slot):
                return known[x]
            return x.to(device) if isinstance(x, Tensor) else device if isinstance(x, torch.device) else x

        last = max(slot.number for slot in wanted)
        for operation, args, options, slots in self.calls:
            if slots[0].number <= last and (wanted[0].dated or not slots[0].dated):
                result = operation(*mapped(args, value), **mapped(options, value))
                known.update(zip(slots, tensors_in([result]), strict=True))
        return torch.cat([known[slot].flatten().double() for slot in wanted])
