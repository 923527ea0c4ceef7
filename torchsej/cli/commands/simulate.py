"""`torchsej simulate`: a price history from a model, in the form that the other commands read."""

import math
import sys
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.model import add_model_arguments, chosen_model, chosen_seed, new_file, read_params
from torchsej.cli.output.tables import as_text, records
from torchsej.data.read_options import ReadOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_CALENDARS = {252: "B", 365: "D", 52: "W-FRI", 12: "ME", 4: "QE", 1: "YE"}
_LAST_YEAR = 9999  # that a date can be written with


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
    if arguments.periods_per_year is None:
        arguments.periods_per_year = learned_at or 252.0
    if not 0 < arguments.spot < math.inf:
        raise ValueError(f"--spot must be a positive price, not {arguments.spot:g}.")

    import pandas as pd

    from torchsej.models.columns import observed_columns
    from torchsej.models.fields import State
    from torchsej.simulation.series import require_periods, simulate

    require_periods(arguments.periods)
    model, covariates = chosen_model(arguments, arguments.periods_per_year).eval(), None
    if bool(model.covariates) != bool(arguments.covariates):
        raise ValueError(
            f"--covariates is for a file of the model's covariates: {', '.join(model.covariates) or 'none'}."
        )
    if model.covariates:
        from torchsej.observations.loading import read_named_columns

        given = read_named_columns(
            arguments.covariates, model.covariates, ReadOptions(ticker=arguments.ticker)
        )
        covariates = given.table.iloc[: arguments.periods + 1]
    dates = _dates(arguments) if covariates is None else covariates.index
    # Prices begin a date before the first return. Columns that the model names need no such date.
    periods = dates[1:] if model.observed is None else dates[: arguments.periods]
    seed = chosen_seed(arguments)
    series = simulate(
        model,
        params,
        len(periods),
        seed=seed,
        state=arguments.state or None,
        covariates=None if covariates is None else covariates.loc[periods],
    )
    y = series.returns[0].reshape(len(periods), -1).double().numpy()
    table = pd.DataFrame(
        y, periods, ["log_return"] if model.observed is None else list(observed_columns(model))
    )
    table = table.assign(
        **{name: path[0].numpy() for name, path in State(series.states).components().items()}
    )
    if model.observed is None:
        table = pd.DataFrame({"close": _closes(arguments.spot, y[:, 0])}, dates).join(table)
    table = table if covariates is None else table.join(covariates)
    table.rename(columns=as_text).to_csv(out or sys.stdout, index_label="date", mode="x")
    rows = records(table.rename_axis("date")) if arguments.json and not out else None
    return {"periods": len(periods), "seed": seed, "series": rows, "out": out}


def _closes(spot: float, returns: "np.ndarray") -> "np.ndarray":
    import numpy as np

    with np.errstate(over="ignore"):
        closes = spot * np.exp(np.append(0, returns.cumsum()))
    if not (np.isfinite(closes) & (closes > 0)).all():
        raise ValueError("At these parameters the price overflows or falls to zero. Check their units.")
    return closes


def _dates(arguments: Namespace) -> "pd.DatetimeIndex":
    import pandas as pd

    step = (
        _CALENDARS.get(arguments.periods_per_year)
        or f"{max(1, round(365.25 * 86400 / arguments.periods_per_year))}s"
    )
    try:
        first = pd.date_range(arguments.start, periods=1, freq=step, unit="s")[0]
    except ValueError:
        raise ValueError(f"--start must be a date such as 2000-01-03, not {arguments.start!r}.") from None
    if arguments.periods > (most := int((_LAST_YEAR - first.year) * arguments.periods_per_year)):
        raise ValueError(
            f"The limit on --periods is {most:,} here, since dates end in the year {_LAST_YEAR}."
        )
    return pd.date_range(first, periods=arguments.periods + 1, freq=step, unit="s")
