"""`torchsej price --contracts`: a book of options with its Greeks."""

from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchsej.cli.arguments.runs import open_run
from torchsej.cli.output.tables import records, shown, write_csv

if TYPE_CHECKING:
    from torchsej.pricing.option_book import OptionBook

_MOST_SHOWN = 40
_FORMATS = {"expiry": "%Y-%m-%d", "strike": "g", "kind": "", "exercise": "", "quantity": "g"}
_FORMATS |= dict.fromkeys(("price", "price_q05", "price_q95", "delta"), "z.4f")
_FORMATS |= {"gamma": "z.3g", "vega": "z.2f", "theta": "z.2f", "rho": "z.2f"}


def run_book(arguments: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.pricing.option_book import value_options

    folder, posterior = open_run(arguments)
    book = value_options(posterior, arguments.contracts, **options)
    out = new_folder(folder, arguments.out, "price")
    tables = {name: getattr(book, name) for name in ("contracts", "shocks", "skipped")}
    for name, table in (tables | {"totals": book.totals.to_frame().T}).items():
        write_csv(table, out / f"{name}.csv")
    print(f"{posterior.model.name} on {book.date:%Y-%m-%d}, at a spot of {book.spot:g}.\n{_shown(book)}")
    print(f"\nTables: {out}")
    heading = {
        "model": posterior.model.name,
        "date": f"{book.date:%Y-%m-%d}",
        "spot": book.spot,
        "draws": book.draws,
    }
    return (
        heading
        | {name: records(x) for name, x in tables.items()}
        | {"totals": book.totals.to_dict(), "out": str(out)}
    )


def _shown(book: "OptionBook") -> str:
    bands = (
        f"Bands are 5-95% over {book.draws} draws."
        if book.draws > 1
        else "Nothing is uncertain, so bands have no width."
    )
    lines = [f"{bands} Greeks are per option: vega and rho per 100 points, theta per year.\n"]
    lines.append(shown(book.contracts[:_MOST_SHOWN], {name: (name, form) for name, form in _FORMATS.items()}))
    if (more := len(book.contracts) - _MOST_SHOWN) > 0:
        lines.append(f"and {more:,} more in contracts.csv")
    left_out = f", without the {len(book.skipped):,} in skipped.csv" * bool(len(book.skipped))
    lines.append(f"\nTotals of {len(book.contracts):,} contracts{left_out}:\n")
    lines.append(
        shown(
            book.totals.to_frame().T,
            {name: (name, "z,.4f" if name == "gamma" else "z,.2f") for name in book.totals.index},
        )
    )
    grid = book.shocks.change.unstack().rename(index="{:+.1%}".format, columns=lambda x: f"{100 * x:+g}")
    grid = grid.rename_axis(index=None, columns=None).to_string(float_format="{:z,.2f}".format, na_rep="-")
    return "\n".join(
        [*lines, "\nChange in value, by shock to the spot and to the volatility, in points:\n", grid]
    )
