"""`load_run`: from a run folder to its posterior."""

import os

import torch

from torchsej.inference.methods.registry import resolve_device
from torchsej.inference.posterior import Posterior
from torchsej.models.model import Model
from torchsej.runs.checkpoint import undamaged
from torchsej.runs.folder import RunFolder


def load_run(
    path: str | os.PathLike[str], *, model: Model | str | None = None, device: str | torch.device = "cpu"
) -> Posterior:
    """Open a run folder. Nothing in it is changed, and no code that it names is imported or run.

    An interrupted sequential run opens at the date that it had reached, and `problems` says so.

    Args:
        model: for a run of your own model, that model again, or its name as `package.module:Class`.
        device: where `update` will run the filters.
    """
    folder = RunFolder.find(path)
    saved = folder.checkpoint()
    built, device = saved.model(model), resolve_device(device)
    with undamaged(folder.checkpoint_path):
        posterior = saved.posterior(built, device)
    if posterior is None:
        raise ValueError(folder.unfinished)
    if not saved.finished:
        posterior.problems.append(folder.unfinished)
    return posterior
