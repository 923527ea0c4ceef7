"""`torchsej price`: option prices and implied volatilities over a run's posterior."""

import warnings
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.counts import whole_number
from torchsej.cli.output import records
from torchsej.cli.run_arguments import add_run_arguments, open_run

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model

# The grid of Table 4 in Fulop, Li and Yu (2015).
_DAYS, _MONEYNESS = (7, 30, 90, 250), (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15)
_PLUG_IN_PATHS = 2**17
_LONGEST_LISTED = 5  # years: exchanges list no longer option


def add_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument("--date", type=str | None, help="As of this date. Otherwise the run's last.")
    parser.add_argument("--spot", type=float, default=100.0, help="The underlying's price.")
    parser.add_argument("--strikes", type=float, nargs="+", help="Otherwise 0.85 to 1.15 times the spot.")
    parser.add_argument("--maturities", type=float, nargs="+", help="In years.")
    parser.add_argument("--days", type=float, nargs="+", help="Or in calendar days. Otherwise 7 30 90 250.")
    parser.add_argument("--rate", type=float, default=0.0, help="Yearly, continuous, as a decimal.")
    parser.add_argument("--dividend", type=float, default=0.0, help="The dividend yield, likewise.")
    parser.add_argument("--kind", type=str, default="call", help="call or put.")
    parser.add_argument(
        "--premia", type=dict[str, float], default={}, help="As in --premia.gamma_V -2. Otherwise zero."
    )
    parser.add_argument("--calibration", type=str | None, help="A folder from `torchsej calibrate`.")
    parser.add_argument(
        "--method",
        type=str | None,
        help="fourier, carr-madan, monte-carlo or paths-fft. Otherwise fourier if the model has a transform.",
    )
    parser.add_argument(
        "--draws", type=whole_number, default=256, help="Posterior draws. Earlier dates have 64."
    )
    parser.add_argument("--paths", type=whole_number, default=4096, help="For each draw, in a simulation.")


def run(arguments: Namespace) -> dict[str, Any]:
    if arguments.days and arguments.maturities:
        raise ValueError("Give either --maturities or --days, not both.")
    if arguments.days and min(arguments.days) <= 0:
        raise ValueError(f"A maturity must be a positive number of days, not {min(arguments.days):g}.")

    import pandas as pd

    from torchsej.cli.result_folders import new_folder
    from torchsej.data.history import parse_period
    from torchsej.limits import MOST_YEARS
    from torchsej.pricing.draws import require_draws
    from torchsej.pricing.surface import default_method, posterior_surface
    from torchsej.pricing.vix import vix
    from torchsej.progress import counted, progress
    from torchsej.report.smiles import surface_figure

    require_draws(arguments.draws)
    if arguments.days and max(arguments.days) > 365 * MOST_YEARS:
        raise ValueError(f"--days {max(arguments.days):g} is beyond the limit of {MOST_YEARS} years.")
    if (longest := max(arguments.maturities or [0])) > _LONGEST_LISTED:
        question = f"Did you mean --days {longest:g}?"
        if longest > MOST_YEARS:
            raise ValueError(f"--maturities is in years, and the limit is {MOST_YEARS}. {question}")
        warnings.warn(
            f"--maturities is in years, so {longest:g} is {longest:g} years. {question}", stacklevel=2
        )
    folder, beliefs = open_run(arguments)
    model, last = beliefs.model, beliefs.dates[-1].normalize()
    date = pd.Timestamp(parse_period(arguments.date, "date").astype("M8[D]")) if arguments.date else last
    premia, fitted = _calibrated(arguments, model, f"{date:%Y-%m-%d}")
    cases = ["I"] * beliefs.knows(date) + ["II"] * (date < last) + ["III"]  # on the last date, II is I
    market: dict[str, Any] = {
        name: arguments[name] for name in ("spot", "rate", "dividend", "kind", "seed")
    } | {
        "strikes": arguments.strikes or [round(arguments.spot * share, 10) for share in _MONEYNESS],
        "maturities": arguments.maturities or [days / 365 for days in arguments.days or _DAYS],
        "method": arguments.method or default_method(model),
    }
    surfaces, indices = {}, {}
    with progress("Pricing"):
        for case in counted(cases):
            draws = beliefs.on([date], case, arguments.draws)[date].fixing(fitted)
            paths = arguments.paths if len(draws) > 1 else max(arguments.paths, _PLUG_IN_PATHS)
            surfaces[case] = posterior_surface(model, draws, premia, paths=paths, **market)
            borne = draws.nearest_premia(model, premia)[0]
            index = vix(model, draws.params, draws.state, premia=borne, paths=paths, seed=arguments.seed)
            indices[case] = float(index.square().mean().sqrt())
    table = pd.concat(surfaces, names=["case", None]).reset_index("case")

    out, title = new_folder(folder, arguments.out, "price"), f"{model.name} on {date:%Y-%m-%d}"
    table.to_csv(out / "surface.csv", index=False)
    surface_figure(table, title).savefig(out / "surface.png", dpi=130)
    used = ", ".join(f"{name} {value:.4g}" for name, value in (premia | fitted).items()) or "no risk premia"
    print(f"{title}: {arguments.kind}s at a spot of {arguments.spot:g} by {market['method']}, with {used}.")
    print(f"Case {cases[0]}, with 5-95% bands. Implied volatilities (vol) are in percent.\n")
    levels = ", ".join(f"{level:.2f} (Case {case})" for case, level in indices.items())
    print(f"{_shown(surfaces)}\n\nVIX: {levels}")
    print(f"\nTable:  {out / 'surface.csv'}\nFigure: {out / 'surface.png'}")
    return {
        "model": model.name,
        "date": f"{date:%Y-%m-%d}",
        **{name: market[name] for name in ("spot", "rate", "dividend", "kind", "method")},
        "premia": premia,
        "free": fitted,
        "surface": records(table),
        "vix": indices,
        "out": str(out),
    }


def _calibrated(arguments: Namespace, model: "Model", date: str) -> tuple[dict[str, float], dict[str, float]]:
    """The premia, and the parameters and states that were fitted with them."""
    from torchsej.cli.result_folders import SavedCalibration

    if not arguments.calibration:
        return arguments.premia, {}
    saved = SavedCalibration.read(arguments.calibration)
    if saved.model != model.name:
        raise ValueError(f"That calibration is of {saved.model}, but this run is of {model.name}.")
    if date < saved.last_date:
        warnings.warn(f"The calibration has seen quotes after {date}, up to {saved.last_date}.", stacklevel=2)
    fitted = {name: x for name, x in saved.free.items() if name in model.priors or date == saved.last_date}
    if stale := ", ".join(name for name in saved.free if name not in fitted):
        warnings.warn(f"The fitted {stale} belongs to {saved.last_date}, and is not used.", stacklevel=2)
    return saved.premia | arguments.premia, fitted


def _shown(surfaces: dict[str, "pd.DataFrame"]) -> str:
    import pandas as pd

    (_, first), *others = surfaces.items()
    columns = {"days": (first.maturity * 365).map("{:.4g}".format), "strike": first.strike.map("{:g}".format)}
    columns |= {name: first[name] for name in first if name.startswith(("price", "stderr"))}
    volatilities = {f"vol{band}": first[f"implied_volatility{band}"] for band in ("", "_q05", "_q95")}
    volatilities |= {f"vol_{case}": other.implied_volatility for case, other in others}
    columns |= {name: (100 * x).map("{:.2f}".format, na_action="ignore") for name, x in volatilities.items()}
    return pd.DataFrame(columns).to_string(index=False, float_format="{:.4f}".format, na_rep="-")
