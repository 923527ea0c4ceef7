"""What `learn`, `resume` and `update` share: their processes, and taking a checkpoint to its end."""

import shlex
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.model_arguments import add_device_argument
from torchsej.data.options import ReadOptions
from torchsej.runs.cluster import Cluster

if TYPE_CHECKING:
    from torchsej.inference.posterior import Posterior
    from torchsej.models.model import Model
    from torchsej.runs.checkpoint import Checkpoint
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.job import Job


def add_work_arguments(parser: ArgumentParser) -> None:
    add_device_argument(parser)
    group = parser.add_argument_group("Processes and checkpoints")
    group.add_argument("--devices", type=int | None, help="Processes on each machine; on CUDA, one to a GPU.")
    group.add_argument("--num-nodes", type=int | None, help="Machines, each of which runs this command.")
    group.add_argument("--checkpoint-every", type=float, default=60, help="Seconds between checkpoints.")


def add_existing_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=str, help="A run folder.")
    parser.add_argument("--model", type=str | None, help="For a run of your own model: package.module:Class.")
    add_work_arguments(parser)


def on_first_rank(
    arguments: Namespace, lead: Callable[[Namespace, Cluster], dict[str, Any]]
) -> dict[str, Any] | None:
    """Start the processes. Rank 0 does `lead`, and any other serves it and has no result."""
    if not arguments.checkpoint_every > 0:
        raise ValueError(f"--checkpoint-every must be positive, not {arguments.checkpoint_every:g}.")
    cluster = Cluster.of(arguments.devices, arguments.num_nodes)
    with cluster.started(arguments.device, arguments.model):
        if cluster.rank == 0:
            return lead(arguments, cluster)
        from torchsej.runs.processes import serve

        serve(cluster, arguments.device, arguments.model)
        return None


def require_feasible(saved: "Checkpoint", model: "Model", arguments: Namespace, cluster: Cluster) -> None:
    """Refuse, before anything is written, what these devices cannot do."""
    import torch

    from torchsej.inference.methods.registry import make_learner

    learner = make_learner(model, saved.method, saved.options, saved.seed, arguments.device, cluster.size)
    device, gpus = learner.device, torch.cuda.device_count()
    if cluster.size > 1 and device.type == "cuda" and (device.index is not None or cluster.devices > gpus):
        raise ValueError(
            f"{cluster.devices} processes need a GPU each, and torch finds {gpus}. Use --device cuda or cpu, "
            "and choose among GPUs with CUDA_VISIBLE_DEVICES."
        )


def finish(
    folder: "RunFolder",
    saved: "Checkpoint",
    model: "Model",
    arguments: Namespace,
    cluster: Cluster,
    drive: Callable[["Job"], None],
) -> dict[str, Any]:
    """Do the work that is left in a locked folder, write its results, and print them."""
    from torchsej.inference.methods.registry import resolve_device
    from torchsej.runs.job import Job
    from torchsej.runs.stopping import StoppedError, deferred_signals

    try:
        with ExitStack() as stack:
            peers, device = None, resolve_device(arguments.device)
            if cluster.size > 1:
                from torchsej.runs.processes import leading

                peers, device = stack.enter_context(leading(cluster, arguments.device, saved.config))
            alarm = stack.enter_context(deferred_signals())
            job = Job(folder, saved, model, device, peers, alarm, arguments.checkpoint_every)
            posterior = job.run(drive)
            return publish(folder, posterior, job.seconds, saved.config)
    except StoppedError as stop:
        print(f"Saved. Go on with {folder.resume_command}.", file=sys.stderr)
        if stop.signal == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.signal) from None
    except OSError as error:
        raise OSError(
            f"{str(error).rstrip('.')}. The last checkpoint stands: {folder.resume_command}."
        ) from error


def nothing_to_learn(
    folder: "RunFolder", saved: "Checkpoint", arguments: Namespace, cluster: Cluster, news: str
) -> dict[str, Any]:
    """Leave a finished run as it is, unless some of its files are still to be written."""
    from torchsej.runs.load import load_run

    if (cluster.elastic and cluster.size > 1) or cluster.nodes > 1:  # the others are waiting to be told
        from torchsej.runs.processes import leading

        with leading(cluster, arguments.device, saved.config):
            pass
    if not folder.published:
        return publish(folder, load_run(folder.path, model=arguments.model), saved.seconds, saved.config)
    print(news)
    return outcome(folder)


def publish(
    folder: "RunFolder", posterior: "Posterior", seconds: float, config: dict[str, Any]
) -> dict[str, Any]:
    """Write every file of a finished run."""
    from torchsej.report.page import write_report
    from torchsej.runs.settings import repeating

    folder.remove_partial_files()
    with folder.publishing():
        folder.write_config(repeating(config))
        folder.write_results(posterior, seconds, config)
        write_report(folder, posterior)
    print(f"\n{posterior}\n\nReport:      {folder.report}\nTensorBoard: {watch_command(folder)}")
    return outcome(folder)


def source_settings(data: str, options: ReadOptions) -> dict[str, Any]:
    """Where the returns are from, and how they are read, in the form that --config takes."""
    from torchsej.data.builtin import NAMES

    reading = {name: value for name, value in asdict(options).items() if value is not None}
    return {"data": data if data in NAMES else str(Path(data).expanduser().resolve()), **reading}


def outcome(folder: "RunFolder") -> dict[str, Any]:
    return {"run": str(folder.path), **folder.summary()}


def watch_command(folder: "RunFolder") -> str:
    return f"tensorboard --logdir {shlex.quote(str(folder.tensorboard))}"
