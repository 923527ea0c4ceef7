"""`torchsej resume`: finish an interrupted run."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work


def add_arguments(parser: ArgumentParser) -> None:
    work.add_existing_run_arguments(parser)


def run(arguments: Namespace) -> dict[str, Any] | None:
    return work.on_first_rank(arguments, _resume)


def _resume(arguments: Namespace) -> dict[str, Any]:
    from torchsej import resume

    whole, before = work.is_finished(arguments.run)
    posterior = resume(arguments.run, model=arguments.model, **work.how(arguments, "Resuming."))
    return work.outcome(
        posterior, "The run is finished." if whole and before == len(posterior.returns) else None
    )
