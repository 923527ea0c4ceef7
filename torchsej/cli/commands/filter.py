"""`torchsej filter`: the states and the likelihood at known parameters."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.data import add_data_arguments, add_measure_arguments
from torchsej.cli.arguments.model import (
    add_device_argument,
    add_model_arguments,
    chosen_seed,
    new_file,
    read_params,
)
from torchsej.cli.arguments.model_data import model_and_data
from torchsej.plain_text import as_text


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add_measure_arguments(parser)
    add_model_arguments(parser, with_params=True)
    parser.add_argument("--particles", type=whole_number, default=2048, help="M, the state particles.")
    parser.add_argument("--engine", type=str, default="auto", help="auto, fused, triton or torch.")
    parser.add_argument(
        "--lag", type=int | None, help="Also give each state's mean with this many periods of hindsight."
    )
    add_device_argument(parser)
    parser.add_argument("--out", type=str | None, help="A new CSV file for the states by date.")


def run(arguments: Namespace) -> dict[str, Any]:
    (params, periods), out = read_params(arguments.params), arguments.out and new_file(arguments.out)
    if arguments.lag is not None and not out:
        raise ValueError("--lag adds columns to the table by date, so it needs --out.")
    model, data, measures = model_and_data(arguments)
    if periods and not 0.95 < periods / model.periods_per_year < 1.05:
        raise ValueError(
            f"Those parameters were learned at {periods:g} periods a year, but the data have "
            f"{model.periods_per_year:g}. If all of them are yearly, copy them to a file of their own."
        )

    import pandas as pd

    from torchsej.inference.known_parameters import filter_series
    from torchsej.runs.measured_data import with_measures

    model, data = with_measures(model, data, measures)
    seed, last_date = chosen_seed(arguments), data.index[-1]
    options = {name: arguments[name] for name in ("particles", "engine", "device", "lag")}
    found = filter_series(model, data.table, params, seed=seed, start=0 if out else len(data) - 1, **options)
    how = "exact" if found.exact else f"{arguments.particles:,} particles, seed {seed}"
    print(f"Log-likelihood of {len(data):,} returns: {found.log_likelihood:.3f} ({how})")
    print(f"\nOn {last_date:%Y-%m-%d}:\n{pd.DataFrame(found.last).T.to_string(float_format='{:.4g}'.format)}")
    if out:
        found.table.rename(columns=as_text).to_csv(out, mode="x")
        print(f"\nStates by date: {out}")
    return {
        "observations": len(data),
        "last_date": last_date,
        "log_likelihood": found.log_likelihood,
        "exact": found.exact,
        "seed": seed,
        "states": found.last,
        "out": out,
    }
