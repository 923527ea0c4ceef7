"""`torchsej calibrate`: the risk premia that option quotes imply, given a run."""

import json
import math
import sys
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.counts import whole_number
from torchsej.cli.output import records
from torchsej.cli.run_arguments import add_run_arguments, open_run
from torchsej.quoting import command

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.pricing.calibration import Calibration

_READING = ("date_order", "decimal_mark", "separator", "encoding", "sheet")
_DRAWS_IN_ALL, _MOST_DRAWS, _FEWEST_DRAWS = 1024, 128, 4


def add_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument("quotes", type=str, help="A file of European option quotes, on one date or many.")
    parser.add_argument(
        "--free", type=str, nargs="+", help="Parameters to fit with the premia; on one date, also states."
    )
    parser.add_argument(
        "--case",
        type=str,
        default="I",
        help="I: what was known on each date. II: the whole sample's posterior. III: its means.",
    )
    parser.add_argument(
        "--draws", type=whole_number, help="Posterior draws a date. Otherwise 4 to 128, by the dates."
    )
    group = parser.add_argument_group("Choosing quotes")
    group.add_argument("--date", type=str | None, help="Only this date; or the date, if the file has none.")
    group.add_argument("--expiry", type=str | None, help="Only this expiry; or the expiry, likewise.")
    group.add_argument("--min-days", type=float, default=5.0, help="The fewest calendar days to expiry.")
    group.add_argument("--max-days", type=float | None, help="The most.")
    group.add_argument("--min-delta", type=float, default=0.01, help="Of the out-of-the-money option.")
    group = parser.add_argument_group("Reading the quotes")
    group.add_argument("--spot", type=float | None, help="The underlying's price, if the file has none.")
    group.add_argument("--rate", type=float | None, help="A yearly decimal, if the file has none.")
    group.add_argument("--dividend", type=float | None, help="The dividend yield, likewise.")
    group.add_argument("--rate-units", type=str | None, help="Of the file's rates: decimal or percent.")
    for name in _READING:
        group.add_argument(f"--{name.replace('_', '-')}", type=str | None, help="As for `torchsej inspect`.")


def run(arguments: Namespace) -> dict[str, Any]:
    from torchsej.cli.result_folders import new_folder, write_calibration
    from torchsej.pricing.calibration import calibrate
    from torchsej.pricing.chains import Screen, usable_quotes
    from torchsej.report.smiles import smile_figure

    folder, beliefs = open_run(arguments)
    most = math.inf if arguments.max_days is None else arguments.max_days
    read = _read(arguments)
    chains = usable_quotes(read, beliefs.dates, Screen(arguments.min_days, most, arguments.min_delta))
    dates = list(chains.quotes.date.drop_duplicates())
    when = f"{len(dates):,} dates" if len(dates) > 1 else f"{dates[0]:%Y-%m-%d}"
    print(f"Using {len(chains.quotes):,} of {len(read):,} quotes, on {when}.")
    for reason, count in chains.dropped.items():
        print(f"  dropped {count:>6,} {reason}")

    size = arguments.draws
    if size is None:
        size = min(max(_DRAWS_IN_ALL // len(dates), _FEWEST_DRAWS), _MOST_DRAWS)
    free = [name for word in arguments.free or () for name in word.split(",") if name]
    draws = beliefs.on(dates, arguments.case, size)
    fit = calibrate(beliefs.model, chains.quotes, draws, free, arguments.seed, _progress)

    out, name = new_folder(folder, arguments.out, "calibration"), beliefs.model.name
    settings = {"model": name, "case": arguments.case, "draws": len(draws[dates[0]]), "seed": arguments.seed}
    write_calibration(out, fit, chains.dropped, settings)
    smile_figure(fit.quotes, f"{name}, Case {arguments.case}").savefig(out / "smile.png", dpi=130)
    print(f"\n{_shown(fit)}\n\nSmile:  {out / 'smile.png'}")
    print("Prices:", command("torchsej", "price", arguments.run, "--calibration", out))
    saved = json.loads((out / "calibration.json").read_bytes())
    return saved | {"starting_rmse": fit.starting_rmse, "errors": records(fit.errors()), "out": str(out)}


def _read(arguments: Namespace) -> "pd.DataFrame":
    from torchsej.data.quote_terms import parse_day
    from torchsej.data.quotes import load_quotes
    from torchsej.pricing.contracts import Market

    given = {name: arguments[name] for name in ("spot", "rate", "dividend") if arguments[name] is not None}
    Market.of(given.get("spot", 1), 1, given.get("rate", 0), given.get("dividend", 0))  # checks them
    options = {name: arguments[name] for name in ("date", "expiry", "spot", "rate_units", *_READING)}
    quotes = load_quotes(arguments.quotes, **options)
    if arguments.date:
        quotes = quotes[quotes.date == parse_day(arguments.date, "date")]
        if quotes.empty:
            raise ValueError(f"{arguments.quotes} has no quotes dated {arguments.date}.")
    return quotes.fillna(given)


def _progress(objective: float) -> None:
    print(f"vega-weighted error {100 * objective:.3f}", file=sys.stderr)


def _shown(fit: "Calibration") -> str:
    values = [f"{name:<10} {value:.5g}" for name, value in (fit.premia | fit.free).items()]
    errors = fit.errors()
    errors[["mean_error", "rmse"]] *= 100
    return "\n".join(
        [
            *(values or ["This model has no risk premia. Name parameters to fit with --free."]),
            *fit.notes,
            f"\nImplied-volatility RMSE: {100 * fit.rmse:.2f} points",
            f"Before fitting:          {100 * fit.starting_rmse:.2f}\n",
            "By days to expiry and strike over forward, model less market, in points:\n",
            errors.to_string(float_format="{:.2f}".format),
        ]
    )
