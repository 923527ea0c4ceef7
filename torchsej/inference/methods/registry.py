"""`learn`: from a model and returns to a posterior."""

import re
from importlib import import_module
from typing import Any

import torch

from torchsej.filters.inputs import as_series
from torchsej.inference.execution.memory import require_room
from torchsej.inference.methods.learner import Learner
from torchsej.inference.options import METHODS, method_options
from torchsej.inference.posterior import Posterior
from torchsej.models.model import Model
from torchsej.seeds import resolve_seed
from torchsej.spelling import require_known


def learn(
    model: Model,
    returns: Any,
    *,
    method: str = "resample-move",
    seed: int | None = None,
    device: str | torch.device = "auto",
    **options: Any,
) -> Posterior:
    """Learn a model's parameters and states from decimal log returns.

    Args:
        returns: a Series, array or tensor `[T]`. For a model with covariates or several observed columns,
            a DataFrame or `[T, K]`.
        method: "resample-move", "pmmh", "particle-learning", "pot", "mle" or "svi".
        device: "cpu", "cuda", or "auto" for CUDA where there is one.
        options: the method's own, such as `draws` and `particles`.

    A result that fails the sampler's checks comes with a `ConvergenceWarning`, and `converged` False.
    """
    learner = make_learner(model, method, options, resolve_seed(seed), device)
    for _ in learner.run(as_series(returns, model)):
        pass
    posterior = learner.posterior()
    posterior._warn()
    return posterior


def make_learner(
    model: Model,
    method: str,
    options: dict[str, Any],
    seed: int,
    device: str | torch.device,
    processes: int = 1,
) -> Learner:
    """Check that the method suits the model, the processes and the memory, and set it up."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, such as get_model('sv'), not {model!r}.")
    settings = method_options(method, options)
    if not model.priors:
        raise ValueError(
            f"{model.name} has no parameters to learn. Name them in default_priors, or train its torch "
            "weights with an optimiser."
        )
    if not model.free_priors:
        raise ValueError("The priors fix every parameter, so there is nothing to learn. Use the filter.")
    if not learner_class(method).fits(model):
        suitable = ", ".join(name for name in METHODS if learner_class(name).fits(model))
        raise ValueError(f"The method {method} does not fit the model {model.name}. These do: {suitable}.")
    learner, device = learner_class(method), resolve_device(device)
    if processes > 1 and not learner.distributed:
        raise ValueError(f"The method {method} runs in one process. Use resample-move or pmmh for several.")
    require_room(model, *learner.largest_batch(settings), device, processes)
    return learner(model, settings, seed, device)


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
