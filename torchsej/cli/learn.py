"""`torchsej learn`: from prices to a run folder."""

import shlex
import sys
import time
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from docstring_parser import parse
from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.data_arguments import add_data_arguments, read_options
from torchsej.cli.model_arguments import add_device_argument, add_model_arguments, chosen_model, chosen_seed
from torchsej.inference.options import METHODS

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.inference.learner import Learner


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of these settings. Flags override it.")
    add_data_arguments(parser)
    add_model_arguments(parser, with_params=False)
    parser.add_argument(
        "--priors",
        type=dict[str, Any],
        default={},
        help="By parameter, as in --priors.rho 'Uniform(-1, 0)'; a number fixes it.",
    )
    parser.add_argument("--method", type=str, default="resample-move", help=f"{', '.join(METHODS)}.")
    add_device_argument(parser)
    parser.add_argument(
        "--out", type=str | None, help="The run folder, new or empty. Otherwise a new one in runs/."
    )
    group = parser.add_argument_group("Options of the methods")
    for name, (kind, uses) in _method_flags().items():
        group.add_argument(
            f"--{name.replace('_', '-')}", type=kind | None, help=" ".join(uses).replace("%", "%%")
        )


def _method_flags() -> dict[str, tuple[Any, list[str]]]:
    """Each option's type, and what it means to each method that has it."""
    flags: dict[str, tuple[Any, list[str]]] = {}
    for method, (options, _) in METHODS.items():
        meanings = {entry.arg_name: entry.description for entry in parse(options.__doc__ or "").params}
        for field in fields(options):
            use = f"[{method}, {field.default}] {meanings[field.name]}"
            flags.setdefault(field.name, (field.type, []))[1].append(use)
    return flags


def _configured_priors(arguments: Namespace) -> dict[str, Any]:
    """The priors in the config files, which a whole `--priors {...}` on the command line would replace."""
    files = [yaml.safe_load(Path(path).read_bytes()) or {} for path in arguments.config or () if path]
    return {name: prior for file in files for name, prior in (file.get("priors") or {}).items()}


def run(arguments: Namespace) -> None:
    from torchsej.data import load_returns

    arguments.priors = _configured_priors(arguments) | arguments.priors
    returns = load_returns(arguments.data, **asdict(read_options(arguments)))
    model = chosen_model(arguments, returns.attrs["periods_per_year"])

    from torchsej.inference.learn import make_learner

    given = {name: arguments[name] for name in _method_flags() if arguments[name] is not None}
    learner = make_learner(model, arguments.method, given, chosen_seed(arguments), arguments.device)
    _learn(learner, returns, arguments)


def _learn(learner: "Learner", returns: "pd.Series", arguments: Namespace) -> None:
    from torchsej.report.page import write_report
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.runner import run_learner

    folder = RunFolder.create(arguments.out, f"{learner.model.name}-{Path(arguments.data).stem}")
    folder.write_config(_resolved(learner, arguments))
    watch = f"tensorboard --logdir {shlex.quote(str(folder.tensorboard))}"
    print(
        f"Learning {learner.model.name} from {len(returns):,} returns. Watch with: {watch}", file=sys.stderr
    )
    started = time.monotonic()
    posterior = run_learner(learner, returns, folder.tensorboard)
    folder.write_results(posterior, time.monotonic() - started)
    write_report(folder)
    print(f"\n{posterior}\n\nReport:      {folder.report}\nTensorBoard: {watch}")


def _resolved(learner: "Learner", arguments: Namespace) -> dict[str, Any]:
    """Every setting, defaults included, in the form that --config reads."""
    from torchsej.data.builtin import NAMES
    from torchsej.models.priors import prior_text

    reading = {name: value for name, value in asdict(read_options(arguments)).items() if value is not None}
    return {
        "data": arguments.data
        if arguments.data in NAMES
        else str(Path(arguments.data).expanduser().resolve()),
        **reading,
        "periods_per_year": learner.model.periods_per_year,
        "model": arguments.model,
        "model_options": arguments.model_options,
        "priors": {name: prior_text(prior) for name, prior in learner.model.priors.items()},
        "method": arguments.method,
        **asdict(learner.options),
        "seed": learner.seed,
        "device": arguments.device,
    }
