"""`torchsej price`: a grid of option prices, or a book of contracts, over a run's posterior."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.options import READING, add_date_arguments, add_reading_arguments, cash_dividends
from torchsej.cli.arguments.runs import add_run_arguments, open_run
from torchsej.cli.output.prices import book_text, grid_text
from torchsej.cli.output.tables import records, write_csv

_SHARED = ("calibration", "date", "spot", "rate", "dividend", "premia", "exercise", "draws", "paths", "seed")
_GRID_FLAGS = ("strikes", "maturities", "days", "kind", "method")
_BOOK_FLAGS = ("spot_shocks", "volatility_shocks", "extrapolate", "no_marks", "column", *READING)


def add_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.set_defaults(seed=None)
    parser.add_argument(
        "--calibration",
        type=str | None,
        help="A folder from `torchsej calibrate`. It supplies the date, market, premia and draws.",
    )
    parser.add_argument(
        "--date", type=str | None, help="As of this date. Otherwise the calibration's or the run's last."
    )
    parser.add_argument("--spot", type=float | None, help="The underlying's price. Otherwise 100 for a grid.")
    parser.add_argument(
        "--rate", type=float | None, help="Yearly, continuous, as a decimal. Otherwise zero for a grid."
    )
    parser.add_argument(
        "--dividend", type=float | None, help="The dividend yield, in those units. Otherwise zero."
    )
    add_date_arguments(parser)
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
        "--contracts", type=str | None, help="A file of expiry, strike and kind, or symbols, and quantity."
    )
    group.add_argument(
        "--spot-shocks", type=float, nargs="+", help="Otherwise -0.1 -0.05 0 0.05 0.1 of the spot."
    )
    group.add_argument(
        "--volatility-shocks",
        type=float,
        nargs="+",
        help="Added to implied volatility. Otherwise -0.05 0 0.05.",
    )
    group.add_argument(
        "--extrapolate", action="store_true", help="Give no warning of those outside the calibrated range."
    )
    group.add_argument("--no-marks", action="store_true", help="Ignore the file's prices and volatilities.")
    group.add_argument("--column", type=str | None, help="The column of quantities.")
    add_reading_arguments(group)


def run(arguments: Namespace) -> dict[str, Any]:
    for name in _GRID_FLAGS if arguments.contracts else _BOOK_FLAGS:
        if arguments[name]:
            need = "describes a grid, and does not go with" if arguments.contracts else "goes with"
            raise ValueError(f"--{name.replace('_', '-')} {need} --contracts.")
    names = (*_SHARED, "calendar", "device", *(_BOOK_FLAGS if arguments.contracts else _GRID_FLAGS))
    given = {name: arguments[name] for name in names if arguments[name] is not None}
    given["cash_dividends"] = cash_dividends(arguments)
    return (_book if arguments.contracts else _grid)(arguments, given)


def _grid(arguments: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.pricing.price_grid import price_grid
    from torchsej.report.smiles import surface_figure

    folder, posterior = open_run(arguments)
    grid = price_grid(posterior, **given)
    out = new_folder(folder, arguments.out, "price")
    write_csv(grid.surface, out / "surface.csv")
    surface_figure(grid.surface, f"{grid.model} on {grid.date:%Y-%m-%d}").savefig(
        out / "surface.png", dpi=130
    )
    print(f"{grid_text(grid)}\n\nTable:  {out / 'surface.csv'}\nFigure: {out / 'surface.png'}")
    return vars(grid) | {"surface": records(grid.surface), "out": str(out)}


def _book(arguments: Namespace, given: dict[str, Any]) -> dict[str, Any]:
    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.pricing.option_book import value_options

    folder, posterior = open_run(arguments)
    book = value_options(posterior, arguments.contracts, marks=not given.pop("no_marks"), **given)
    out = new_folder(folder, arguments.out, "price")
    tables = {
        name: x for name in ("contracts", "shocks", "skipped") if (x := getattr(book, name)) is not None
    }
    tables |= {} if book.totals is None else {"vega_by_expiry": book.vega_by_expiry.to_frame()}
    for name, table in (
        tables | ({} if book.totals is None else {"totals": book.totals.to_frame().T})
    ).items():
        write_csv(table, out / f"{name}.csv")
    print(f"{book_text(book)}\n\nTables: {out}")
    return (
        vars(book)
        | {name: records(table) for name, table in tables.items()}
        | {"totals": None if book.totals is None else book.totals.to_dict()}
        | {"positions": book.positions.summary(), "out": str(out)}
    )
