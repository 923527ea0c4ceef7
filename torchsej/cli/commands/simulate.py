"""`torchsej simulate`: a price history from a model, in the form that the other commands read."""

import sys
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.model import add_model_arguments, chosen_model, chosen_seed, new_file, read_params
from torchsej.cli.output.tables import records
from torchsej.plain_text import as_text


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser, with_params=True)
    parser.add_argument("--periods", type=whole_number, default=2520, help="How many returns.")
    parser.add_argument(
        "--periods-per-year",
        type=float | None,
        help="Returns in a year: those of the run in --params, or 252.",
    )
    parser.add_argument("--start", type=str, default="2000-01-03", help="The date of the first price.")
    parser.add_argument("--spot", type=float, default=100.0, help="The first price.")
    parser.add_argument(
        "--covariates", type=str | None, help="For a model that has them, their file. It gives the dates too."
    )
    parser.add_argument(
        "--state",
        type=dict[str, Any],
        default={},
        help="The state to start from, as in --state.variance 0.04.",
    )
    parser.add_argument("--ticker", type=str | None, help="The asset, if --covariates holds several.")
    parser.add_argument("--out", type=str | None, help="A new CSV file. Otherwise the table is printed.")


def run(arguments: Namespace) -> dict[str, Any]:
    (params, learned_at), out = read_params(arguments.params), arguments.out and new_file(arguments.out)
    per_year = (learned_at or 252.0) if arguments.periods_per_year is None else arguments.periods_per_year

    from torchsej.observations.loading import read_covariates
    from torchsej.simulation.price_history import price_history

    model, seed = chosen_model(arguments, per_year).eval(), chosen_seed(arguments)
    covariates = read_covariates(arguments.covariates, model.covariates, arguments.ticker)
    options = {name: arguments[name] for name in ("periods", "start", "spot", "state")}
    table, periods = price_history(model, params, covariates=covariates, seed=seed, **options)
    table.rename(columns=as_text).to_csv(out or sys.stdout, mode="x")
    rows = records(table) if arguments.json and not out else None
    return {"periods": periods, "seed": seed, "series": rows, "out": out}
