"""The arguments of the commands that read finished runs."""

import warnings
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.model import add_device_argument

if TYPE_CHECKING:
    from torchsej.inference.posterior import PosteriorData
    from torchsej.runs.folder import RunFolder


def add_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, help="A run folder.")
    parser.add_argument("--model", type=str | None, help="For a run of your own model: package.module:Class.")
    parser.add_argument("--seed", type=int, default=0, help="For the posterior draws and any paths.")
    add_device_argument(parser)
    parser.add_argument("--out", type=str | None, help="A new or empty folder. Otherwise a new one in RUN.")


def open_run(arguments: Namespace) -> tuple["RunFolder", "PosteriorData"]:
    from torchsej.cli.arguments.result_folders import require_new
    from torchsej.runs.entry import load_run
    from torchsej.runs.folder import RunFolder

    folder = RunFolder.open(arguments.run)
    require_new(arguments.out)
    for problem in folder.summary()["problems"]:
        warnings.warn(f"About this run: {problem}", stacklevel=2)
    return folder, load_run(folder.path, model=arguments.model)


def add_runs_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", type=str, nargs="+", help="Run folders, all from the same returns.")
    parser.add_argument(
        "--model", type=str, nargs="+", default=[], help="Your own models among them, as the runs name them."
    )
    parser.add_argument(
        "--out", type=str | None, help="A new or empty folder. Otherwise a new one in the first run."
    )


def open_runs(arguments: Namespace) -> tuple[dict[str, "RunFolder"], dict[str, "PosteriorData"]]:
    """By the name of the model, or where two runs share one, by that of the folder."""
    from torchsej.cli.arguments.result_folders import require_new
    from torchsej.runs.entry import load_run
    from torchsej.runs.folder import RunFolder

    folders = [RunFolder.open(path) for path in arguments.runs]
    require_new(arguments.out)
    paths, models = [x.path.resolve() for x in folders], [x.config()["model"] for x in folders]
    if len(set(paths)) < len(paths):
        raise ValueError("A run is given twice, which would double its probability. Give each once.")
    choices = models, [path.name for path in paths], arguments.runs
    names = next(names for names in choices if len(set(names)) == len(names))
    runs = [
        load_run(folder.path, model=model if model in arguments.model else None)
        for folder, model in zip(folders, models, strict=True)
    ]
    return dict(zip(names, folders, strict=True)), dict(zip(names, runs, strict=True))
