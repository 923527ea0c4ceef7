"""`torchsej resume`: finish an interrupted run, or the interrupted work on a book."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.cli.output import evening


def add_arguments(parser: ArgumentParser) -> None:
    work.add_existing_run_arguments(parser)


def run(arguments: Namespace) -> dict[str, Any] | None:
    from torchsej.runs.books.folder import BookFolder
    from torchsej.runs.books.work import resume_book

    if book := BookFolder.at(arguments.run):
        return evening.print_book(resume_book(book, arguments.model, **work.how_for_book(arguments)))
    return work.on_first_rank(arguments, _resume)


def _resume(arguments: Namespace) -> dict[str, Any]:
    from torchsej import resume

    whole, before = work.is_finished(arguments.run)
    posterior = resume(arguments.run, model=arguments.model, **work.how(arguments))
    return work.outcome(
        posterior, "The run is finished." if whole and before == len(posterior.returns) else None
    )
