"""The ways in: `learn`, `resume`, `update` and `load_run`. The commands of these names call them."""

import copy
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from torchsej.files import locked
from torchsej.filters.devices import resolve_device
from torchsej.inference.options import method_options
from torchsej.models.model import Model
from torchsej.quoting import command
from torchsej.runs.checkpoint import Checkpoint, undamaged
from torchsej.runs.cluster import launched
from torchsej.runs.folder import RunFolder, require_dates
from torchsej.runs.measured_data import with_measures
from torchsej.runs.posterior import Posterior, placed, warn_of_problems, wrapped
from torchsej.runs.settings import config_of
from torchsej.runs.updating import require_sequential, with_new_data
from torchsej.runs.work import Work
from torchsej.seeds import resolve_seed

_LOG = logging.getLogger("torchsej")


def learn(
    model: Model,
    returns: Any,
    *,
    implied: Any = None,
    realised: Any = None,
    method: str = "resample-move",
    seed: int | None = None,
    device: str | torch.device = "auto",
    out: str | os.PathLike[str] | bool | None = None,
    progress: bool | None = None,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    devices: int | None = None,
    num_nodes: int | None = None,
    checkpoint_every: float = 60.0,
    **options: Any,
) -> Posterior:
    """Learn a model's parameters and states from decimal log returns.

    Args:
        model: it takes the frequency of dated returns. One that was given another frequency is refused.
        returns: a Series, array or tensor `[T]`. For a model with covariates or several observed columns,
            a DataFrame or `[T, K]`.
        implied: an implied volatility such as the VIX, to learn from as well: a Series by date, or a file.
        realised: likewise, each period's realised variance, or "range" for the prices' highs and lows.
        method: "resample-move", "pmmh", "particle-learning", "pot", "mle" or "svi".
        device: "cpu", "cuda", or "auto" for whichever should be faster.
        out: a new or empty folder for the run's checkpoints, tables, report and TensorBoard events, or True
            for a new one under `runs/`.
        progress: whether to show a progress bar. By default it shows on a terminal and in Jupyter.
        callbacks: Lightning callbacks. Their module has the `date` and the `posterior` after each step.
        logger: a Lightning logger, or a list of them, for the figures of each step.
        devices: processes on each machine, which share the filters.
        num_nodes: machines, each of which makes this call.
        checkpoint_every: seconds between checkpoints in `out`.
        options: the method's own, such as `draws` and `particles`.

    A result that fails the sampler's checks comes with a `ConvergenceWarning`, and `converged` False.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, such as get_model('sv'), not {model!r}.")
    model, data = with_measures(model, returns, {"implied": implied, "realised": realised})
    settings, seed = asdict(method_options(method, options)), resolve_seed(seed)
    how = {
        "progress": progress,
        "callbacks": callbacks,
        "logger": logger,
        "checkpoint_every": checkpoint_every,
    }
    with _working(model, device, devices, num_nodes, **how) as work:
        if work.cluster.rank:
            return work.follow(model)
        config = config_of(model) | {"method": method, **settings, "seed": seed, "device": str(device)}
        saved = Checkpoint(config, settings, data, copy.deepcopy(dict(model.state_dict())))
        work = work.placed(saved, model)
        if not out:
            return _finished(work.lead(saved, model), None, device)
        require_dates(data.table)
        folder = RunFolder.create(
            None if out is True else out, f"{model.name}-{Path(data.source.reading.get('data', 'run')).stem}"
        )
        with locked(folder.path):
            folder.require_empty()
            saved.write(folder.checkpoint_path)
            folder.write_config(saved)
            watch = command("tensorboard", "--logdir", folder.tensorboard)
            _LOG.info("Learning %s from %s returns. Watch with: %s", model.name, f"{len(data):,}", watch)
            return _finished(work.lead(saved, model, folder), folder, device)


def resume(
    path: str | os.PathLike[str],
    *,
    model: Model | str | None = None,
    device: str | torch.device = "auto",
    **how: Any,
) -> Posterior:
    """Finish an interrupted run in its folder, to the result that it would have had.

    A finished run is left as it is, unless some of its files are missing.

    Args:
        model: for a run of your own model, that model again, or its name as `package.module:Class`.
        how: `progress`, `callbacks`, `logger`, `devices`, `num_nodes` and `checkpoint_every`, as for `learn`.
    """
    with _working(model, device, **how) as work:
        if work.cluster.rank:
            return work.follow(model)
        folder = RunFolder.find(path)
        with locked(folder.path):
            return _finished(_carried_on(work, folder, *_opened(folder, model)), folder, device)


def update(
    path: str | os.PathLike[str],
    data: Any,
    *,
    implied: Any = None,
    realised: Any = None,
    check: bool = False,
    revise: bool = False,
    reading: dict[str, Any] | None = None,
    model: Model | str | None = None,
    device: str | torch.device = "auto",
    **how: Any,
) -> Posterior:
    """Take in the returns after a run's last date, and extend its folder. With nothing new, nothing changes.

    Args:
        data: dated returns, or a file or built-in series, which is read as the run's own data were.
        implied, realised: as for `learn`, if the run has them. By default their files are read again.
        check: end with the closing check, even if the run was learned without it.
        revise: accept returns that differ from the run's, by learning again from the first such date.
        reading: options of `load_returns` for `data`, where they differ from the run's.
        model, how: as for `resume`.
    """
    with _working(model, device, **how) as work:
        if work.cluster.rank:
            return work.follow(model)
        folder = RunFolder.find(path)
        with locked(folder.path):
            saved, built = _opened(folder, model)
            require_sequential(saved.method, "run")
            if not (saved.finished or folder.has_results):
                raise ValueError(folder.unfinished)
            measures = {"implied": implied, "realised": realised}
            saved = with_new_data(saved, built, data, measures, reading or {}, revise=revise)
            saved = replace(saved, check=check, finished=saved.finished and not check)
            return _finished(_carried_on(work, folder, saved, built), folder, device)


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
    saved, built = _opened(folder, model)
    posterior = placed(_posterior_of(folder, saved, built), folder, resolve_device(device))
    if not saved.finished:
        posterior.problems.append(folder.unfinished)
    return posterior


@contextmanager
def _working(
    model: Model | str | None,
    device: str | torch.device,
    devices: int | None = None,
    num_nodes: int | None = None,
    **how: Any,
) -> Iterator[Work]:
    """Gather the options of the work, and start this machine's other processes if any are asked for."""
    name = model.name if isinstance(model, Model) else model
    with launched(devices, num_nodes, name) as cluster:
        yield Work(wrapped, cluster, device, **how)


def _opened(folder: RunFolder, named: Model | str | None) -> tuple[Checkpoint, Model]:
    saved = folder.checkpoint()
    return saved, saved.model(named)


def _posterior_of(folder: RunFolder, saved: Checkpoint, model: Model) -> Posterior:
    with undamaged(folder.checkpoint_path):
        data = saved.posterior(model)
    if data is None:
        raise ValueError(folder.unfinished)
    return wrapped(data, saved)


def _carried_on(work: Work, folder: RunFolder, saved: Checkpoint, model: Model) -> Posterior:
    if not saved.finished:
        return work.placed(saved, model).lead(saved, model, folder)
    work.dismiss()
    posterior = _posterior_of(folder, saved, model)
    if not folder.published:
        folder.publish(saved, posterior)
    return posterior


def _finished(posterior: Posterior, folder: RunFolder | None, device: str | torch.device) -> Posterior:
    warn_of_problems(posterior, depth=2)
    return placed(posterior, folder, device)
