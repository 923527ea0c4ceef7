"""`torchsej update`: take in the returns after a run's last date."""

from dataclasses import fields
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.cli.arguments.data import add_data_arguments, add_measure_arguments, given_measures
from torchsej.cli.book import update_book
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


def run(arguments: Namespace) -> dict[str, Any] | None:
    return update_book(arguments) or work.on_first_rank(arguments, _update)


def _update(arguments: Namespace) -> dict[str, Any]:
    from torchsej import update

    whole, before = work.is_finished(arguments.run)
    known = evening.known_returns(arguments.run, arguments.model)
    reading = {x.name: arguments[x.name] for x in fields(ReadOptions) if arguments[x.name] is not None}
    if arguments.data is None:
        raise ValueError("Give the new data: a file, or a built-in series such as sp500.")
    options = {"check": arguments.check, "reading": reading, "model": arguments.model, **work.how(arguments)}
    posterior = update(
        arguments.run, arguments.data, revise=arguments.revise, **given_measures(arguments), **options
    )
    added, news = (
        len(posterior.returns) - before,
        f"Nothing new: the run ends on {posterior.returns.index[-1]:%Y-%m-%d}.",
    )
    unchanged = whole and not (added or arguments.check or arguments.revise)
    result = work.outcome(posterior, news if unchanged else None)
    risk = evening.figures(posterior, result, known)
    print(f"\n{evening.text(risk)}")
    return result | {"added": added, **risk}
