"""`torchsej calibrate`: fit a run to option quotes."""

from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.options import READING, add_date_arguments, add_reading_arguments, cash_dividends
from torchsej.cli.arguments.runs import add_run_arguments, open_run
from torchsej.cli.output.prices import calibration_text
from torchsej.cli.output.tables import records
from torchsej.quoting import command


def add_arguments(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument("quotes", type=str, help="A file of option quotes, on one date or many.")
    parser.add_argument(
        "--free",
        type=str,
        nargs="+",
        help="Parameters, and states on each date, to fit with the premia; or all, or none. "
        "Otherwise as few as fit well.",
    )
    parser.add_argument(
        "--exercise", type=str, default="european", help="Or american, whose premium is taken out."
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
    add_date_arguments(group)
    group.add_argument("--rate-units", type=str | None, help="Of the file's rates: decimal or percent.")
    add_reading_arguments(group)


def run(arguments: Namespace) -> dict[str, Any]:
    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.pricing.calibration.calibrate import calibrate
    from torchsej.report.smiles import smile_figure

    folder, posterior = open_run(arguments)
    free = arguments.free and [name for word in arguments.free for name in word.split(",") if name]
    names = "exercise date expiry spot rate dividend rate_units min_days max_days min_delta case draws seed"
    options = {name: arguments[name] for name in (*names.split(), "calendar", "device", *READING)}
    fit = calibrate(posterior, arguments.quotes, free, cash_dividends=cash_dividends(arguments), **options)

    fit.save(out := new_folder(folder, arguments.out, "calibration"))
    smile_figure(fit.quotes, f"{fit.model}, Case {fit.case}").savefig(out / "smile.png", dpi=130)
    print(f"{calibration_text(fit)}\n\nQuotes: {out / 'quotes.csv'}\nSmile:  {out / 'smile.png'}")
    dated = ["--date", f"{fit.last_date:%Y-%m-%d}"] * (len(fit.markets) > 1)
    print("Prices:", command("torchsej", "price", arguments.run, "--calibration", out, *dated))
    return fit.summary() | {"errors": records(fit.errors()), "out": str(out)}
