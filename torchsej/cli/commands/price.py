"""`torchsej price`: a grid of option prices, or a book of contracts, over a run's posterior."""

import warnings
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.options import READING, add_cash_argument, add_reading_arguments, cash_dividends
from torchsej.cli.arguments.runs import add_run_arguments, open_run
from torchsej.cli.output.option_book import run_book
from torchsej.cli.output.tables import records

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.pricing.basis import PricingBasis
    from torchsej.pricing.draws import Draws

# The grid of Table 4 in Fulop, Li and Yu (2015).
_DAYS, _MONEYNESS = (7, 30, 90, 250), (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15)
_DRAWS, _PATHS, _AMERICAN_PATHS, _PLUG_IN_PATHS = 256, 4096, 256, 2**17
_CASES = {"I": "the posterior of that date", "II": "the final posterior", "III": "the posterior means"}
_LONGEST_LISTED = 5  # years: exchanges list no longer option
_GRID_FLAGS = ("strikes", "maturities", "days", "kind", "method")
_BOOK_FLAGS = ("spot_shocks", "volatility_shocks", "extrapolate", *READING)


def add_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.set_defaults(seed=None)
    parser.add_argument(
        "--calibration",
        type=str | None,
        help="A folder from `torchsej calibrate`. It supplies the date, market, premia and draws.",
    )
    parser.add_argument("--date", type=str | None, help="As of this date. Otherwise the run's last.")
    parser.add_argument("--spot", type=float | None, help="The underlying's price. Otherwise 100 for a grid.")
    parser.add_argument("--rate", type=float | None, help="Yearly, continuous, as a decimal. Otherwise zero.")
    parser.add_argument("--dividend", type=float | None, help="The dividend yield, likewise.")
    add_cash_argument(parser)
    parser.add_argument(
        "--premia",
        type=dict[str, float],
        default={},
        help="As in --premia.gamma_V -2. Otherwise those learned, or zero.",
    )
    parser.add_argument("--exercise", type=str | None, help="european or american, where no contract says.")
    parser.add_argument(
        "--draws",
        type=whole_number,
        help="Posterior draws. Otherwise 256, and 64 for contracts or an earlier date.",
    )
    parser.add_argument("--paths", type=whole_number, help="For each draw, in a simulation.")
    group = parser.add_argument_group("A grid of strikes and maturities")
    group.add_argument("--strikes", type=float, nargs="+", help="Otherwise 0.85 to 1.15 times the spot.")
    group.add_argument("--maturities", type=float, nargs="+", help="In years.")
    group.add_argument("--days", type=float, nargs="+", help="Or in calendar days. Otherwise 7 30 90 250.")
    group.add_argument("--kind", type=str | None, help="call or put. Otherwise call.")
    group.add_argument(
        "--method",
        type=str | None,
        help="fourier, carr-madan, monte-carlo or paths-fft. Otherwise fourier if the model has a transform.",
    )
    group = parser.add_argument_group("A book of contracts")
    group.add_argument(
        "--contracts", type=str | None, help="A file of expiry, strike, kind, exercise and quantity."
    )
    group.add_argument(
        "--spot-shocks", type=float, nargs="+", help="Otherwise -0.1 -0.05 0 0.05 0.1 of the spot."
    )
    group.add_argument("--volatility-shocks", type=float, nargs="+", help="Otherwise -0.05 0 0.05.")
    group.add_argument(
        "--extrapolate", action="store_true", help="Also value those outside the calibrated range."
    )
    add_reading_arguments(group)


def run(arguments: Namespace) -> dict[str, Any]:
    for name in _GRID_FLAGS if arguments.contracts else _BOOK_FLAGS:
        if arguments[name]:
            need = "describes a grid, and does not go with" if arguments.contracts else "goes with"
            raise ValueError(f"--{name.replace('_', '-')} {need} --contracts.")
    given = {
        name: arguments[name]
        for name in ("date", "spot", "rate", "dividend", "premia", "draws", "seed", "device")
    }
    given["cash_dividends"] = cash_dividends(arguments)
    if arguments.contracts:
        names = ("calibration", "exercise", "paths", *_BOOK_FLAGS)
        return run_book(
            arguments, given | {name: arguments[name] for name in names if arguments[name] is not None}
        )
    _require_maturities(arguments)
    return _run_grid(arguments, given)


def _run_grid(arguments: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    import pandas as pd

    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.pricing.basis import PricingBasis
    from torchsej.pricing.surface import chosen_method, posterior_surface
    from torchsej.pricing.vix import vix
    from torchsej.progress import counted, progress
    from torchsej.report.smiles import surface_figure

    folder, posterior = open_run(arguments)
    basis = PricingBasis.of(posterior, arguments.calibration, _DRAWS, **given)
    model, date, curve, seed = basis.model, basis.date, basis.curve, basis.run.seed
    # On the last date, Case II is Case I. A calibration's own case comes first.
    cases = ["I"] * basis.run.knows(date) + ["II"] * (date < basis.run.dates[-1].normalize()) + ["III"]
    cases.sort(key=lambda case: case != basis.case)
    exercise, kind = arguments.exercise or basis.exercise, arguments.kind or "call"
    grid: dict[str, Any] = {
        "strikes": arguments.strikes or [round(curve.spot * share, 10) for share in _MONEYNESS],
        "maturities": arguments.maturities or [days / 365 for days in arguments.days or _DAYS],
    }
    terms = {"kind": kind, "exercise": exercise, "method": chosen_method(model, arguments.method, exercise)}
    surfaces, indices, premia = {}, {}, dict[str, float]()
    with progress("Pricing"):
        for case in counted(cases):
            draws, paths = basis.draws(case), _PATHS if arguments.paths is None else arguments.paths
            if exercise == "american" and arguments.paths is None:  # the draws pool their paths
                paths = _AMERICAN_PATHS
            paths, premia = (
                paths if len(draws) > 1 else max(paths, _PLUG_IN_PATHS),
                premia or _premia(basis, draws),
            )
            surfaces[case] = posterior_surface(
                model, draws, basis.premia, curve, paths=paths, seed=seed, **grid, **terms
            )
            borne = draws.nearest_premia(model, basis.premia)[0]
            index = vix(model, draws.params, draws.state, premia=borne, paths=paths, seed=seed)
            indices[case] = float(index.square().mean().sqrt())
    table = pd.concat(surfaces, names=["case", None]).reset_index("case")

    out, title = new_folder(folder, arguments.out, "price"), f"{model.name} on {date:%Y-%m-%d}"
    table.to_csv(out / "surface.csv", index=False)
    surface_figure(table, title).savefig(out / "surface.png", dpi=130)
    used = (
        ", ".join(f"{name} {value:.4g}" for name, value in (premia | basis.free).items()) or "no risk premia"
    )
    options = f"{'American ' * (exercise == 'american')}{kind}s"
    print(f"{title}: {options} at a spot of {curve.spot:g} by {terms['method']}, with {used}.")
    print(*(f"Case {case} uses {_CASES[case]}." for case in cases))
    twins = ", and are those of European options with the same terms" * (exercise == "american")
    print(f"Case {cases[0]}, with 5-95% bands. Implied volatilities (vol) are in percent{twins}.\n")
    levels = ", ".join(f"{level:.2f} (Case {case})" for case, level in indices.items())
    print(f"{_shown(surfaces)}\n\nThe model's own VIX: {levels}")
    print(f"\nTable:  {out / 'surface.csv'}\nFigure: {out / 'surface.png'}")
    longest = curve.at(max(grid["maturities"]))
    return {
        "model": model.name,
        "date": f"{date:%Y-%m-%d}",
        "spot": curve.spot,
        "rate": longest.rate,
        "dividend": longest.dividend,
        **terms,
        "premia": premia,
        "free": basis.free,
        "surface": records(table),
        "vix": indices,
        "out": str(out),
    }


def _require_maturities(arguments: Namespace) -> None:
    from torchsej.limits import MOST_YEARS

    if arguments.days and arguments.maturities:
        raise ValueError("Give either --maturities or --days, not both.")
    if arguments.days and min(arguments.days) <= 0:
        raise ValueError(f"A maturity must be a positive number of days, not {min(arguments.days):g}.")
    if arguments.days and max(arguments.days) > 365 * MOST_YEARS:
        raise ValueError(f"--days {max(arguments.days):g} is beyond the limit of {MOST_YEARS} years.")
    if (longest := max(arguments.maturities or [0])) > _LONGEST_LISTED:
        question = f"Did you mean --days {longest:g}?"
        if longest > MOST_YEARS:
            raise ValueError(f"--maturities is in years, and the limit is {MOST_YEARS}. {question}")
        warnings.warn(
            f"--maturities is in years, so {longest:g} is {longest:g} years. {question}", stacklevel=2
        )


def _premia(basis: "PricingBasis", draws: "Draws") -> dict[str, float]:
    """Those that were given or fitted, and the means of any that were learned."""
    learned = [name for name in basis.model.risk_neutral().premia if name in basis.model.priors]
    return {name: float(draws.params[name].mean()) for name in learned} | basis.premia


def _shown(surfaces: dict[str, "pd.DataFrame"]) -> str:
    import pandas as pd

    (_, first), *others = surfaces.items()
    columns = {"days": (first.maturity * 365).map("{:.4g}".format), "strike": first.strike.map("{:g}".format)}
    columns |= {name: first[name] for name in first if name.startswith(("price", "stderr"))}
    volatilities = {f"vol{band}": first[f"implied_volatility{band}"] for band in ("", "_q05", "_q95")}
    volatilities |= {f"vol_{case}": other.implied_volatility for case, other in others}
    columns |= {name: (100 * x).map("{:.2f}".format, na_action="ignore") for name, x in volatilities.items()}
    return pd.DataFrame(columns).to_string(index=False, float_format="{:.4f}".format, na_rep="-")
