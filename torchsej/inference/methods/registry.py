"""The learning methods by name, and the checks that one suits a model, the processes and the memory."""

from importlib import import_module
from typing import Any

import torch

from torchsej.filters.devices import Workload
from torchsej.inference.execution.memory import require_room
from torchsej.inference.methods.learner import Learner
from torchsej.inference.options import METHODS
from torchsej.models.model import Model
from torchsej.spelling import require_known

# About what resample-move comes to with SE-M1 on decades of returns, renewals and closing check included.
_SEQUENTIAL_PASSES, _USUAL_PARTICLES = 100, 128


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


def workload(method: str, options: Any) -> Workload:
    """Roughly what a method will filter, for the choice of a device."""
    given, learner = {name: x for name, x in vars(options).items() if x is not None}, learner_class(method)
    passes = _SEQUENTIAL_PASSES if learner.sequential else given.get("iterations", 1) + given.get("warmup", 0)
    filters, particles = given.get("chains", given.get("draws", 1)), given.get("particles", _USUAL_PARTICLES)
    if "max_particles" in given and learner.sequential:  # M starts low and grows
        particles = min(max(particles, _USUAL_PARTICLES), given["max_particles"])
    return Workload(filters, particles, passes, given.get("engine", "auto"), learner.gpu_kernel)


def learner_class(method: str) -> type[Learner]:
    require_known("method", method, METHODS)
    module, _, name = METHODS[method][1].partition(":")
    return getattr(import_module(f"torchsej.inference.methods.{module}"), name)
