"""`torchsej forecast`: the distribution of return and volatility ahead of one run, or of several together."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.counts import whole_number
from torchsej.cli.output import records, shown, write_csv
from torchsej.cli.run_arguments import add_runs_arguments, open_runs

_BAND = {"q05": "5%", "q50": "median", "q95": "95%"}
_RETURN = {
    "date": ("date", "%Y-%m-%d"),
    "return_mean": ("mean", ".2%"),
    "return_sd": ("sd", ".2%"),
    **{f"return_{key}": (heading, ".2%") for key, heading in _BAND.items()},
    "value_at_risk_05": ("VaR 5%", ".2%"),
    "expected_shortfall_05": ("ES 5%", ".2%"),
    "value_at_risk_01": ("VaR 1%", ".2%"),
    "expected_shortfall_01": ("ES 1%", ".2%"),
}
_VOLATILITY = {
    f"{name}_{key}": (f"{word} {heading}", ".1%")
    for name, word in (("volatility", "spot"), ("realised", "realised"))
    for key, heading in _BAND.items()
}


def add_arguments(parser: ArgumentParser) -> None:
    add_runs_arguments(parser)
    parser.add_argument(
        "--horizons",
        type=whole_number,
        nargs="+",
        help="In periods. Otherwise one, a week, a month and a quarter.",
    )
    parser.add_argument(
        "--paths", type=whole_number, default=65536, help="Simulated paths, each with its own draw."
    )
    parser.add_argument("--weights", type=float, nargs="+", help="By run. Otherwise the model probabilities.")
    parser.add_argument("--seed", type=int, default=0, help="For the posterior draws and the paths.")


def run(arguments: Namespace) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from torchsej.analysis.forecast import forecast
    from torchsej.cli.result_folders import new_folder

    folders, runs = open_runs(arguments)
    table = forecast(runs, **{name: arguments[name] for name in ("horizons", "paths", "weights", "seed")})
    out = new_folder(next(iter(folders.values())), arguments.out, "forecast")
    write_csv(table, out / "forecast.csv")
    table.plot(Figure()).savefig(out / "forecast.png", dpi=130)

    last = f"{next(iter(runs.values())).returns.index[-1]:%Y-%m-%d}"
    shares = ", ".join(name + f" ({share:.1%})" * (len(runs) > 1) for name, share in table.weights.items())
    print(
        f"From {last}, by {shares}. Horizons are in periods.",
        f"Log return, with value at risk and expected shortfall as losses:\n{shown(table, _RETURN)}",
        f"Volatility per year, spot at the horizon and realised on the way:\n{shown(table, _VOLATILITY)}",
        *table.notes,
        f"Table:  {out / 'forecast.csv'}\nFigure: {out / 'forecast.png'}",
        sep="\n\n",
    )
    return {
        "last_date": last,
        "weights": table.weights.to_dict(),
        "forecast": records(table),
        "notes": table.notes,
        "out": str(out),
    }
