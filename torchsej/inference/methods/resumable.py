"""A learner that can stop anywhere, and go on later to the same result."""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.inference.execution.bank import FilterBank, Filters
from torchsej.inference.execution.journal import Journal
from torchsej.inference.execution.likelihood import Points, Target
from torchsej.inference.methods.learner import Learner
from torchsej.models.model import Model


class Resumable(Learner):
    """Its checkpoint is its state at the last `_mark`, and the journal of what its filters have said since.

    One that never marks its state is replayed from its start.
    """

    def __init__(self, model: Model, options: Any, seed: int, device: torch.device) -> None:
        super().__init__(model, options, seed, device)
        self.target = Target(model, getattr(options, "engine", "auto"), device)
        self._marked: dict[str, Any] | None = None

    def checkpoint(self) -> dict[str, Any]:
        return plain({"marked": self._marked, "bank": self.target.bank.saved()})

    def restore(self, saved: dict[str, Any], returns: pd.Series, *, replay: bool = True) -> pd.Series:
        bank = self.target.bank
        bank.restore(saved["bank"])
        if saved["marked"] is not None:
            self._marked = marked = _revived(saved["marked"], bank)
            bank.require_named(saved["bank"])
            self.target.particle_steps, bank.count = marked["particle_steps"], marked["filters"]
            self._load(marked["state"])
        if not replay:
            bank.journal = Journal()
            bank.tidy()
        return returns

    def _mark(self) -> None:
        """Note the present state as the one to resume from. This copies no array, and can be done daily."""
        bank = self.target.bank
        bank.journal.clear()
        self._marked = {
            "state": self._state(),
            "particle_steps": self.target.particle_steps,
            "filters": bank.count,
        }

    def _state(self) -> dict[str, Any]:
        """Plain values, arrays, tensors and `Points`, none of which is ever changed in place."""
        return {}

    def _load(self, state: dict[str, Any]) -> None:
        """Undo `_state`. Arrays come back as tensors, and all of them on the CPU."""


def plain(value: Any) -> Any:
    """With nothing but containers, numbers, text and CPU tensors: what `weights_only` loading accepts."""
    if isinstance(value, Points):
        return {"_points": plain({field.name: getattr(value, field.name) for field in fields(value)})}
    if isinstance(value, Filters):
        return {"_filters": plain([value.numbers, value.particles, value.time])}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(np.require(value, requirements=["C", "W"]))
    if isinstance(value, Tensor):
        value = value.detach().cpu().contiguous()
        return value if value.untyped_storage().nbytes() == value.nbytes else value.clone()  # not its base
    return value.item() if isinstance(value, np.generic) else value


def _revived(value: Any, bank: FilterBank) -> Any:
    if isinstance(value, list):
        return [_revived(item, bank) for item in value]
    if not isinstance(value, dict):
        return value
    if "_filters" in value:
        return bank.filters(*value["_filters"])
    items = {key: _revived(item, bank) for key, item in value.items()}
    return Points(**items["_points"]) if "_points" in items else items
