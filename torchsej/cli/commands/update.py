"""`torchsej update`: take in the returns after the last date of a run, or of a book's runs."""

from dataclasses import fields
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.cli.arguments.data import add_data_arguments, add_measure_arguments, given_measures
from torchsej.cli.output import evening
from torchsej.data.read_options import ReadOptions


def add_arguments(parser: ArgumentParser) -> None:
    work.add_existing_run_arguments(parser)
    add_data_arguments(parser)
    add_measure_arguments(parser, "Otherwise as the run read it.")
    parser.set_defaults(kind=None, units=None)  # DATA is read as the run's was, unless a flag says otherwise
    parser.add_argument(
        "--check", action="store_true", help="End with the closing check, even if the run has none."
    )
    parser.add_argument(
        "--revise", action="store_true", help="Accept corrected data, and learn again from the first change."
    )
    group = parser.add_argument_group("A book's assets")
    group.add_argument(
        "--retire", type=str | None, help="AAA,BBB: keep their runs, but no longer wait for them."
    )
    group.add_argument("--reinstate", type=str | None, help="AAA,BBB: undo --retire.")


def run(arguments: Namespace) -> dict[str, Any] | None:
    from torchsej.runs.books.folder import BookFolder
    from torchsej.runs.books.work import retire_assets, update_book

    if arguments.retire or arguments.reinstate:
        book = BookFolder.open(arguments.run)
        names = (
            [x] if x in book.folders else x.split(",") if x else []
            for x in (arguments.retire, arguments.reinstate)
        )
        book = retire_assets(book, *names)
        print(f"Retired: {', '.join(sorted(book.retired)) or 'none'}.")
        if arguments.data is None:
            return {"book": str(book.path), "retired": sorted(book.retired)}
    if arguments.data is None:
        raise ValueError("Give the new data: a file, or a built-in series such as sp500.")
    if (found := BookFolder.at(arguments.run)) is None:
        return work.on_first_rank(arguments, _update)
    keywords = {"check": arguments.check, "revise": arguments.revise, **given_measures(arguments)}
    how = work.how_for_book(arguments)
    return evening.print_book(
        update_book(found, arguments.data, _reading(arguments), keywords, arguments.model, **how)
    )


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {x.name: arguments[x.name] for x in fields(ReadOptions) if arguments[x.name] is not None}


def _update(arguments: Namespace) -> dict[str, Any]:
    from torchsej import update
    from torchsej.runs.update_figures import before_update, update_figures

    whole, before = work.is_finished(arguments.run)
    known, reading = before_update(arguments.run), _reading(arguments)
    options = {"check": arguments.check, "reading": reading, "model": arguments.model, **work.how(arguments)}
    posterior = update(
        arguments.run, arguments.data, revise=arguments.revise, **given_measures(arguments), **options
    )
    added = len(posterior.returns) - before
    news = f"Nothing new: the run ends on {posterior.returns.index[-1]:%Y-%m-%d}."
    unchanged = whole and not (added or arguments.check or arguments.revise)
    result = work.outcome(posterior, news if unchanged else None)
    risk = update_figures(posterior, result, known)
    print(f"\n{evening.text(risk)}")
    return result | {"added": added, **risk}
