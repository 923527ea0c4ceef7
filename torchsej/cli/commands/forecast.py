"""`torchsej forecast`: the distribution of return and volatility ahead of one run, or of several together."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.runs import add_runs_arguments, open_runs
from torchsej.cli.output.tables import records, shown, write_csv

if TYPE_CHECKING:
    from torchsej.forecasting.forecast import Forecast
    from torchsej.inference.posterior import PosteriorData

_OPTIONS = ("horizons", "paths", "weights", "seed", "column", "levels", "position", "keep_paths", "by_date")
_BAND = {"q05": "5%", "q50": "median", "q95": "95%"}
_RETURN = {
    "date": ("date", "%Y-%m-%d"),
    "return_mean": ("mean", ".2%"),
    "return_sd": ("sd", ".2%"),
    **{f"return_{key}": (heading, ".2%") for key, heading in _BAND.items()},
}
_VOLATILITY = {
    f"{name}_{key}": (f"{word} {heading}", ".1%")
    for name, word in (("volatility", "spot"), ("realised", "realised"))
    for key, heading in _BAND.items()
}
_TERMS = {"expected_volatility": ("expected", ".1%"), "implied_volatility": ("implied", ".1%")}


def add_arguments(parser: ArgumentParser) -> None:
    add_runs_arguments(parser)
    parser.add_argument(
        "--horizons",
        type=whole_number,
        nargs="+",
        help="In periods. Otherwise one, a week, a month and a quarter.",
    )
    parser.add_argument("--levels", type=float, nargs="+", help="Tail probabilities beside 0.01 and 0.05.")
    parser.add_argument(
        "--position", type=float | None, help="Money held, negative if short: losses are then in money."
    )
    parser.add_argument(
        "--paths", type=whole_number, help="Simulated paths. Otherwise enough for errors of risk under 1%%."
    )
    parser.add_argument("--keep-paths", action="store_true", help="Write the paths to paths.parquet.")
    parser.add_argument(
        "--by-date", action="store_true", help="Write each past date's forecast to by_date.csv."
    )
    parser.add_argument("--column", type=str | None, help="Of several observed columns, the one to forecast.")
    parser.add_argument(
        "--covariates", type=str | None, help="A file with the covariates of the coming dates."
    )
    parser.add_argument("--weights", type=float, nargs="+", help="By run. Otherwise the model probabilities.")
    parser.add_argument("--seed", type=int, default=0, help="For the posterior draws and the paths.")


def run(arguments: Namespace) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.forecasting.forecast import forecast
    from torchsej.observations.loading import read_covariates

    folders, runs = open_runs(arguments)
    options = {name: arguments[name] for name in _OPTIONS}
    names = list(dict.fromkeys(name for run in runs.values() for name in run.model.covariates))
    table = forecast(runs, covariates=read_covariates(arguments.covariates, names), **options)
    out = new_folder(next(iter(folders.values())), arguments.out, "forecast")
    write_csv(table, out / "forecast.csv")
    table.plot(Figure()).savefig(out / "forecast.png", dpi=130)
    if table.by_date is not None:
        write_csv(table.by_date, out / "by_date.csv")
    if table.paths is not None:
        table.paths.rename(columns=str).to_parquet(out / "paths.parquet")

    last = f"{next(iter(runs.values())).returns.index[-1]:%Y-%m-%d}"
    shares = ", ".join(name + f" ({share:.1%})" * (len(runs) > 1) for name, share in table.weights.items())
    print(
        f"From {last}, by {shares}. Horizons are in periods.",
        *_text(table, next(iter(runs.values())), arguments.column),
        *table.notes,
        f"Table:  {out / 'forecast.csv'}\nFigure: {out / 'forecast.png'}",
        sep="\n\n",
    )
    return {
        "last_date": last,
        "weights": table.weights.to_dict(),
        "position": table.position,
        "forecast": records(table),
        "notes": table.notes,
        "out": str(out),
    }


def _text(table: "Forecast", first: "PosteriorData", column: str | None) -> Iterator[str]:
    from torchsej.forecasting.levels import levels_in, money_format
    from torchsej.models.columns import RETURN, observed_columns

    name, position = column or observed_columns(first.model)[0], table.position
    if name == RETURN or "value_mean" not in table:
        form = ".2%"
        yield f"Log return:\n{shown(table, _RETURN)}"
    else:  # a column of the user's own need not be a return
        form = ".4g"
        total = {
            key: (heading, form) if key != "date" else _RETURN[key] for key, (heading, _) in _RETURN.items()
        }
        own = {key.replace("return", "value"): x for key, x in total.items()}
        yield f"{name} at the horizon:\n{shown(table, own)}"
        yield f"The sum of {name} up to the horizon:\n{shown(table, total)}"
    form, cells = form if position is None else money_format(position), table[[]].copy()
    for suffix, level in reversed(levels_in(table).items()):
        for key, word in (("value_at_risk", "VaR"), ("expected_shortfall", "ES")):
            pairs = zip(table[f"{key}_{suffix}"], table[f"{key}_{suffix}_error"], strict=True)
            cells[f"{word} {100 * level:g}%"] = [f"{x:{form}} ({error:{form}})" for x, error in pairs]
    held = "" if position is None else f" on a position of {position:,.10g}"
    yield (
        f"Value at risk and expected shortfall, as losses{held}, with their Monte Carlo errors:\n"
        + shown(cells, {heading: (heading, "") for heading in cells})
    )
    columns = {key: x for key, x in (_VOLATILITY | _TERMS).items() if key in table}
    yield f"Volatility per year, spot at the horizon and realised on the way:\n{shown(table, columns)}"
