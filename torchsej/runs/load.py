"""`load_run`: from a run folder to its posterior."""

import os

import torch

from torchsej.filters.results import FilterState
from torchsej.inference.posterior import Posterior
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.runs.folder import RunFolder
from torchsej.runs.settings import model_of


def load_run(path: str | os.PathLike[str], *, model: Model | str | None = None) -> Posterior:
    """Open a run folder. Nothing in it is imported or run.

    Args:
        model: for a run of your own model, that model again, or its name as `package.module:Class`.
    """
    folder = RunFolder.open(str(path))
    summary, saved = folder.summary(), folder.checkpoint()
    returns, log_weights = folder.table("returns").log_return, saved["state_log_weights"]
    ancestors = torch.arange(log_weights.shape[1]).expand_as(log_weights)
    return Posterior(
        model_of(folder.config(), model),
        summary["method"],
        returns,
        saved["params"],
        saved["weights"],
        FilterState(State(saved["state"]), log_weights, ancestors, tuple(saved["state"]), len(returns)),
        *map(folder.table, ("parameters", "states", "evidence")),
        **{name: summary[name] for name in _FIGURES},
        draws_by_date=saved["draws_by_date"],
    )


_FIGURES = "log_evidence", "sequential_log_evidence", "problems", "notes", "diagnostics", "particle_steps"
