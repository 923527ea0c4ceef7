"""`torchsej resume`: finish an interrupted run."""

import sys
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.runs.cluster import Cluster


def add_arguments(parser: ArgumentParser) -> None:
    work.add_existing_run_arguments(parser)


def run(arguments: Namespace) -> dict[str, Any] | None:
    return work.on_first_rank(arguments, _resume)


def _resume(arguments: Namespace, cluster: Cluster) -> dict[str, Any]:
    from torchsej.runs.folder import RunFolder

    folder = RunFolder.find(arguments.run)
    with folder.locked():
        saved = folder.checkpoint()
        model = saved.model(arguments.model)
        if saved.finished:
            return work.nothing_to_learn(folder, saved, arguments, cluster, "The run is finished.")
        work.require_feasible(saved, model, arguments, cluster)
        from torchsej.runs.runner import fit

        print(f"Resuming {model.name}. Watch with: {work.watch_command(folder)}", file=sys.stderr)
        return work.finish(folder, saved, model, arguments, cluster, fit)
