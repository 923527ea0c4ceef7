"""What `learn`, `resume` and `update` share: their flags, their processes, and what they print."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.model import add_device_argument
from torchsej.messages import Message, Option
from torchsej.quoting import command
from torchsej.runs.cluster import Cluster, launched


def add_work_arguments(parser: ArgumentParser) -> None:
    add_device_argument(parser)
    group = parser.add_argument_group("Processes and checkpoints")
    group.add_argument("--devices", type=int | None, help="Processes on each machine; on CUDA, one to a GPU.")
    group.add_argument("--num-nodes", type=int | None, help="Machines, each of which runs this command.")
    group.add_argument("--checkpoint-every", type=float, default=60.0, help="Seconds between checkpoints.")


def add_existing_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, help="A run folder, or a book.")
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


def how(arguments: Namespace) -> dict[str, Any]:
    """The keywords that the three functions share."""
    from torchsej import ConvergenceWarning

    warnings.simplefilter("ignore", ConvergenceWarning)  # the printed posterior has them
    return {"device": arguments.device, "checkpoint_every": arguments.checkpoint_every}


def how_for_book(arguments: Namespace) -> dict[str, Any]:
    return {name: arguments[name] for name in ("devices", "num_nodes", "device", "checkpoint_every")}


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
    watch = command("tensorboard", "--logdir", folder.tensorboard)
    shown = replace(posterior, problems=[_with_flags(Message(text)) for text in posterior.problems])
    print(news or f"\n{shown}\n\nReport:      {folder.report}\nTensorBoard: {watch}")
    return {"run": str(folder.path), **folder.summary()}


def _with_flags(problem: Message) -> str:
    """A problem's cure is to learn with other options, and `torchsej learn` has a flag for each."""
    return problem.for_command([part.flag for part in problem.parts if isinstance(part, Option)])
