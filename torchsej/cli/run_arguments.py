"""The arguments of the commands that price from a finished run."""

import warnings
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.model_arguments import add_device_argument

if TYPE_CHECKING:
    from torchsej.runs.beliefs import Beliefs
    from torchsej.runs.folder import RunFolder


def add_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, help="A run folder.")
    parser.add_argument("--seed", type=int, default=0, help="For the posterior draws and any paths.")
    add_device_argument(parser)
    parser.add_argument("--out", type=str | None, help="A new or empty folder. Otherwise a new one in RUN.")


def open_run(arguments: Namespace) -> tuple["RunFolder", "Beliefs"]:
    from torchsej.inference.learn import resolve_device
    from torchsej.runs.beliefs import Beliefs
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.results import require_new

    folder = RunFolder.open(arguments.run)
    require_new(arguments.out)
    for problem in folder.summary()["problems"]:
        warnings.warn(f"About this run: {problem}", stacklevel=2)
    return folder, Beliefs(folder, arguments.seed, resolve_device(arguments.device))
