"""What `learn`, `resume` and `update` share: their flags, their processes, and what they print."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.model import add_device_argument
from torchsej.quoting import command
from torchsej.runs.cluster import Cluster, launched


def add_work_arguments(parser: ArgumentParser) -> None:
    add_device_argument(parser)
    group = parser.add_argument_group("Processes and checkpoints")
    group.add_argument("--devices", type=int | None, help="Processes on each machine; on CUDA, one to a GPU.")
    group.add_argument("--num-nodes", type=int | None, help="Machines, each of which runs this command.")
    group.add_argument("--checkpoint-every", type=float, default=60.0, help="Seconds between checkpoints.")


def add_existing_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, help="A run folder.")
    parser.add_argument("--model", type=str | None, help="For a run of your own model: package.module:Class.")
    add_work_arguments(parser)


def on_first_rank(arguments: Namespace, lead: Callable[[Namespace], dict[str, Any]]) -> dict[str, Any] | None:
    """Start the processes, before torch is loaded. Rank 0 does `lead`, and sends the others the data."""
    cluster = Cluster.of(arguments.devices, arguments.num_nodes)
    with (
        launched(cluster.devices, cluster.nodes, arguments.model),
        warnings.catch_warnings(),
    ):
        if cluster.rank == 0:
            return lead(arguments)
        from torchsej import resume

        resume("", model=arguments.model, device=arguments.device)  # which reads no folder on these ranks
        return None


def how(arguments: Namespace, opening: str | None = None) -> dict[str, Any]:
    """The keywords that the three functions share. `opening` is printed once the work has begun."""
    from torchsej import ConvergenceWarning

    def announce(_: Any, module: Any) -> None:
        print(f"{opening} Watch with: {_watch_command(module.run_folder)}", file=sys.stderr)

    warnings.simplefilter("ignore", ConvergenceWarning)  # the printed posterior has them
    callbacks = []
    if opening:
        from lightning.pytorch.callbacks import LambdaCallback

        callbacks.append(LambdaCallback(on_train_start=announce))
    return {
        "device": arguments.device,
        "checkpoint_every": arguments.checkpoint_every,
        "callbacks": callbacks,
    }


def is_finished(path: str) -> tuple[bool, int]:
    """Whether a run has all its files and no work in hand, and how many returns its results have."""
    from torchsej.runs.folder import RunFolder

    folder = RunFolder.find(path)
    if not folder.has_results:
        return False, 0
    return folder.published, folder.summary()["observations"]


def outcome(posterior: Any, news: str | None = None) -> dict[str, Any]:
    """Print the posterior, or the `news` that there was nothing to do, and give the result for --json."""
    from torchsej.runs.folder import RunFolder

    folder = RunFolder(posterior.run_folder)
    print(
        news or f"\n{posterior}\n\nReport:      {folder.report}\nTensorBoard: {_watch_command(folder.path)}"
    )
    return {"run": str(folder.path), **folder.summary()}


def _watch_command(folder: Any) -> str:
    return command("tensorboard", "--logdir", folder / "tensorboard")
