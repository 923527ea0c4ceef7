"""The learning methods by name, and the checks that one suits a model, the processes and the memory."""

import re
from importlib import import_module
from typing import Any

import torch

from torchsej.inference.execution.memory import require_room
from torchsej.inference.methods.learner import Learner
from torchsej.inference.options import METHODS
from torchsej.models.model import Model
from torchsej.spelling import require_known


def require_feasible(model: Model, method: str, options: Any, device: torch.device, processes: int) -> None:
    """Refuse, before any work, what cannot be learned in this way. `options` is the method's dataclass."""
    if not model.priors:
        raise ValueError(
            f"{model.name} has no parameters to learn. Name them in default_priors, or train its torch "
            "weights with an optimiser."
        )
    if not model.free_priors:
        raise ValueError("The priors fix every parameter, so there is nothing to learn. Use the filter.")
    if not (learner := learner_class(method)).fits(model):
        suitable = ", ".join(name for name in METHODS if learner_class(name).fits(model))
        raise ValueError(f"The method {method} does not fit the model {model.name}. These do: {suitable}.")
    if processes > 1 and not learner.distributed:
        raise ValueError(f"The method {method} runs in one process. Use resample-move or pmmh for several.")
    require_room(model, *learner.largest_batch(options), device, processes)


def resolve_device(device: str | torch.device) -> torch.device:
    """The device that a user's choice names."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, number = str(device).partition(":")
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise ValueError(f"Unknown device {device!r}. Choose from: auto, cpu, cuda, cuda:N.")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"Device {device} was asked for, but torch finds no such GPU. Use cpu.")
    return torch.device(device)


def learner_class(method: str) -> type[Learner]:
    require_known("method", method, METHODS)
    module, _, name = METHODS[method][1].partition(":")
    return getattr(import_module(f"torchsej.inference.methods.{module}"), name)
