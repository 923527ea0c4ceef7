"""`torchsej learn`: from prices to a run folder."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml
from docstring_parser import parse
from jsonargparse import ArgumentParser, Namespace

from torchsej.cli import work
from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.data import (
    add_data_arguments,
    add_measure_arguments,
    given_measures,
    read_options,
)
from torchsej.cli.arguments.model import add_model_arguments, chosen_seed
from torchsej.cli.arguments.model_data import model_and_data
from torchsej.cli.output import evening
from torchsej.inference.options import METHODS
from torchsej.nesting import parsed


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of these settings. Flags override it.")
    add_data_arguments(parser)
    add_measure_arguments(parser)
    add_model_arguments(parser, with_params=False)
    parser.add_argument(
        "--priors",
        type=dict[str, Any],
        default={},
        help="By parameter, as in --priors.rho 'Uniform(-1, 0)'; a number fixes it.",
    )
    parser.add_argument("--method", type=str, default="resample-move", help=f"{', '.join(METHODS)}.")
    work.add_work_arguments(parser)
    parser.add_argument(
        "--out", type=str | None, help="The run folder, new or empty. Otherwise a new one in runs/."
    )
    group = parser.add_argument_group("Options of the methods")
    for name, (kind, uses) in _method_flags().items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=whole_number if kind in (int, int | None) else kind | None,
            help=" ".join(uses).replace("%", "%%"),
        )


def _method_flags() -> dict[str, tuple[Any, list[str]]]:
    """Each option's type, and what it means to each method that has it."""
    flags: dict[str, tuple[Any, list[str]]] = {}
    for method, (options, _) in METHODS.items():
        meanings = {entry.arg_name: entry.description for entry in parse(options.__doc__ or "").params}
        for field in fields(options):
            use = f"[{method}{'' if field.default is None else f', {field.default}'}] {meanings[field.name]}"
            flags.setdefault(field.name, (field.type, []))[1].append(use)
    return flags


def _configured_priors(arguments: Namespace) -> dict[str, Any]:
    """The priors in the config files, which a whole `--priors {...}` on the command line would replace."""
    files = [parsed(yaml.safe_load, Path(x).read_bytes(), x) or {} for x in arguments.config or () if x]
    return {name: prior for file in files for name, prior in (file.get("priors") or {}).items()}


def run(arguments: Namespace) -> dict[str, Any] | None:
    arguments.priors = _configured_priors(arguments) | arguments.priors
    if (reading := read_options(arguments)).ticker is not None:
        from torchsej.runs.books.work import learn_book

        model = {"name": arguments.model, "priors": arguments.priors, "options": arguments.model_options}
        keywords, how = _keywords(arguments) | given_measures(arguments), work.how_for_book(arguments)
        if outcome := learn_book(arguments.data, reading, model, arguments.out, keywords, **how):
            return evening.print_book(outcome)
    return work.on_first_rank(arguments, _learn)


def _keywords(arguments: Namespace) -> dict[str, Any]:
    options = {name: arguments[name] for name in _method_flags() if arguments[name] is not None}
    return {"method": arguments.method, "seed": chosen_seed(arguments), **options}


def _learn(arguments: Namespace) -> dict[str, Any]:
    model, data, measures = model_and_data(arguments)

    from torchsej import learn
    from torchsej.runs.settings import config_of, model_of

    model = model_of(config_of(model), arguments.model)  # to the last digit the one of a resumed run
    keywords: dict[str, Any] = _keywords(arguments) | measures | work.how(arguments)
    return work.outcome(learn(model, data, out=arguments.out or True, **keywords))
