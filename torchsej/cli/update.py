"""`torchsej update`: take in the returns after a run's last date."""

import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.cli.data_arguments import add_data_arguments
from torchsej.cli.model_data import read_for
from torchsej.data.options import ReadOptions
from torchsej.runs.cluster import Cluster

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model
    from torchsej.runs.job import Job


def add_arguments(parser: ArgumentParser) -> None:
    work.add_existing_run_arguments(parser)
    add_data_arguments(parser)
    parser.set_defaults(kind=None, units=None)  # DATA is read as the run's was, unless a flag says otherwise
    parser.add_argument("--check", action="store_true", help="End with the closing check, as learn does.")


def run(arguments: Namespace) -> dict[str, Any] | None:
    return work.on_first_rank(arguments, _update)


def _update(arguments: Namespace, cluster: Cluster) -> dict[str, Any]:
    import pandas as pd

    from torchsej.inference.methods.registry import learner_class
    from torchsej.runs.folder import RunFolder

    folder = RunFolder.find(arguments.run)
    with folder.locked():
        saved = folder.checkpoint()
        model = saved.model(arguments.model)
        if not learner_class(saved.method).sequential:
            raise ValueError(f"A {saved.method} run cannot be updated. Learn again, or use resample-move.")
        if saved.closing and not saved.finished:
            raise ValueError(folder.unfinished)
        options = _reading(saved.config, arguments)
        # What an interrupted update had yet to take in gives way to the new data.
        known = saved.returns.iloc[: saved.reached]
        later, whole = _later(known, arguments.data, options, model)
        if saved.finished and not len(later) and not arguments.check:
            news = f"Nothing new: the run ends on {saved.returns.index[-1]:%Y-%m-%d}."
            return work.nothing_to_learn(folder, saved, arguments, cluster, news) | {"added": 0}
        work.require_feasible(saved, model, arguments, cluster)
        returns = pd.concat([known, later]) if len(later) else known
        config = saved.config
        if len(later) or not saved.finished:
            config = config | {"updated": _source(folder.path, arguments.data, options, returns, whole)}
        saved = replace(saved, config=config, returns=returns, closing=arguments.check, finished=False)
        return work.finish(folder, saved, model, arguments, cluster, _directly) | {"added": len(later)}


def _directly(job: "Job") -> None:
    """Loading Lightning would take far longer than a day's update does."""
    while job.work():
        pass


def _reading(config: dict[str, Any], arguments: Namespace) -> ReadOptions:
    names = [option.name for option in fields(ReadOptions)]
    given = {name: arguments[name] for name in names if arguments[name] is not None}
    if given.get("periods_per_year", config["periods_per_year"]) != config["periods_per_year"]:
        raise ValueError(f"The run has {config['periods_per_year']:g} periods a year, and keeps them.")
    kept: dict[str, Any] = {name: config.get(name) for name in names if name != "end"}
    return ReadOptions(**kept | given)


def _later(known: "pd.Series", data: str, options: ReadOptions, model: "Model") -> tuple["pd.Series", bool]:
    """The returns that follow the run's, and whether `data` holds all of the run's too."""
    import pandas as pd

    from torchsej.data.builtin import NAMES
    from torchsej.data.history import read_history
    from torchsej.data.sources import read_table
    from torchsej.inference.continuation import OVERLAP_CURE, later_returns

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data begin on")
        given = read_for(model, data, options)
    # A file's first price has no return, but shows for certain whether the first return follows the run's.
    from_prices = model.observed is None and options.kind == "prices" and str(data).lower() not in NAMES
    if given.index[0] > known.index[-1] and from_prices:
        dates = pd.DatetimeIndex(read_history(read_table(data, options), options).dates)
        if (before := dates[dates < given.index[0]][-1]) != known.index[-1]:
            raise ValueError(
                f"Days are missing: the run ends on {known.index[-1]:%Y-%m-%d}, but the first return in "
                f"{data} is from {before:%Y-%m-%d} to {given.index[0]:%Y-%m-%d}. {OVERLAP_CURE}"
            )
        return later_returns(known, pd.concat([known[-1:], given]), model), False
    return later_returns(known, given, model), given.index[0] <= known.index[0]


def _source(run: Path, data: str, options: ReadOptions, returns: "pd.Series", whole: bool) -> dict[str, Any]:
    """The settings that read the whole updated series: from `data` if it is all there, else from the run."""
    if not whole:
        data, options = str(run / "returns.csv"), ReadOptions(kind="log-returns")
    options = replace(options, start=f"{returns.index[0]:%Y-%m-%d}", end=f"{returns.index[-1]:%Y-%m-%d}")
    return work.source_settings(data, options)
