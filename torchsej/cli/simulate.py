"""`torchsej simulate`: a price history from a model, in the form that the other commands read."""

import math
import sys
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.model_arguments import add_model_arguments, chosen_model, chosen_seed, new_file, read_params

if TYPE_CHECKING:
    import pandas as pd

_CALENDARS = {252: "B", 365: "D", 52: "W-FRI", 12: "ME", 4: "QE", 1: "YE"}


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser, with_params=True)
    parser.add_argument("--periods", type=int, default=2520, help="How many returns.")
    parser.add_argument("--periods-per-year", type=float, default=252, help="Returns in a year.")
    parser.add_argument("--start", type=str, default="2000-01-03", help="The date of the first price.")
    parser.add_argument("--spot", type=float, default=100.0, help="The first price.")
    parser.add_argument("--out", type=str | None, help="A new CSV file. Otherwise the table is printed.")


def run(arguments: Namespace) -> None:
    params, out = read_params(arguments.params), arguments.out and new_file(arguments.out)
    if not 0 < arguments.spot < math.inf:
        raise ValueError(f"--spot must be a positive price, not {arguments.spot:g}.")

    import numpy as np
    import pandas as pd

    from torchsej.models.simulation import simulate

    model = chosen_model(arguments, arguments.periods_per_year)
    series = simulate(model, params, arguments.periods, seed=chosen_seed(arguments))
    returns, dates = series.returns[0].numpy(), _dates(arguments)
    with np.errstate(over="ignore"):
        closes = arguments.spot * np.exp(np.append(0, returns.cumsum()))
    if not (np.isfinite(closes) & (closes > 0)).all():
        raise ValueError("At these parameters the price overflows or falls to zero. Check their units.")
    columns = {"log_return": returns, **{name: path[0].numpy() for name, path in series.states.items()}}
    table = pd.DataFrame({"close": closes}, dates).join(pd.DataFrame(columns, dates[1:]))
    table.to_csv(out or sys.stdout, index_label="date", mode="x")


def _dates(arguments: Namespace) -> "pd.DatetimeIndex":
    import pandas as pd

    step = (
        _CALENDARS.get(arguments.periods_per_year)
        or f"{max(1, round(365.25 * 86400 / arguments.periods_per_year))}s"
    )
    try:
        return pd.date_range(arguments.start, periods=arguments.periods + 1, freq=step, unit="s")
    except ValueError:
        raise ValueError(f"--start must be a date such as 2000-01-03, not {arguments.start!r}.") from None
