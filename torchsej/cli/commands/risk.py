"""`torchsej risk`: the risk of a book of positions, in money, with scenarios and a backtest."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.counts import whole_number
from torchsej.cli.arguments.options import READING, add_reading_arguments
from torchsej.cli.output.tables import aligned, records, write_csv
from torchsej.data.read_options import ReadOptions

if TYPE_CHECKING:
    from torchsej.report.book import TextTable

_LISTED = 20  # positions in the terminal, the largest contributions first


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", type=str, nargs="+", help="Books, or run folders that are named after their assets.")
    add("--positions", type=str | None, help="A table of assets and amounts of money, negative if short.")
    add("--position", type=float | None, help="In place of a table, the amount held of the only run's asset.")
    add("--horizons", type=whole_number, nargs="+", default=[1, 10], help="In periods.")
    add("--levels", type=float, nargs="+", default=[0.025], help="Tail probabilities besides 0.01 and 0.05.")
    add("--paths", type=whole_number, help="For each asset. Otherwise enough for errors under 1%%.")
    add("--seed", type=int, default=0, help="For the posterior draws and the paths.")
    add("--model", type=str, nargs="+", default=[], help="Your own models among the runs, as they name them.")
    add("--out", type=str | None, help="A new or empty folder. Otherwise a new one in the first of RUNS.")
    add = parser.add_argument_group("Scenarios").add_argument
    add(
        "--shock",
        type=str,
        nargs="+",
        help="The next price move: -10%% for every asset, or AAA=-10%% BBB=5%%.",
    )
    add("--replay", type=str, nargs=2, metavar="DATE", help="The first and last date of returns to replay.")
    add("--replay-data", type=str | None, help="A price file that has those dates, if the runs do not.")
    add = parser.add_argument_group("The backtest").add_argument
    add("--start", type=str | None, help="Its first date. Otherwise when every run has had a year.")
    add("--end", type=str | None, help="Its last date.")
    add("--no-backtest", action="store_true", help="Leave it out.")
    group = parser.add_argument_group("Reading the positions")
    group.add_argument("--column", type=str | None, help="The column of amounts.")
    add_reading_arguments(group)


def run(arguments: Namespace) -> dict[str, Any]:
    from torchsej.cli.arguments.result_folders import new_folder, require_new
    from torchsej.files import write_text
    from torchsej.runs.books.risk_report import risk_report
    from torchsej.runs.folder import RunFolder

    require_new(arguments.out)
    if (arguments.positions is None) == (arguments.position is None):
        raise ValueError(
            "Give --positions FILE, a table of assets and amounts, or for one run --position AMOUNT."
        )
    report = risk_report(
        arguments.runs,
        arguments.position if arguments.positions is None else arguments.positions,
        ReadOptions(**{name: arguments[name] for name in ("column", *READING)}),
        own_models=arguments.model,
        shock=_shock(arguments.shock),
        judged=None if arguments.no_backtest else (arguments.start, arguments.end),
        **{
            name: arguments[name] for name in ("horizons", "levels", "replay", "replay_data", "paths", "seed")
        },
    )
    tables, past = report.tables(), report.past
    out = new_folder(RunFolder(Path(arguments.runs[0]).expanduser()), arguments.out, "risk")
    for name, table in (tables | ({} if past is None else {"backtest_by_date": past.by_date})).items():
        write_csv(table, out / f"{name}.csv")
    write_csv(report.now.correlation.rename_axis(index="correlation with"), out / "correlation.csv")
    write_text(out / "risk.html", report.page())

    if (read := report.book.positions) is not None:
        print(read, end="\n\n")
    said = [report.opening(), *(f"{x.headline}. {x.text}" for x in report.record())]
    listed = [_text(listing) for listing in report.listings().values()]
    print(*said, *listed, *report.notes(), f"Page:   {out / 'risk.html'}\nTables: {out}", sep="\n\n")
    return {
        "positions": None if read is None else read.summary(),
        "last_date": report.book.returns.index[-1],
        **{name: records(table) for name, table in tables.items()},
        "degrees_of_freedom": report.now.degrees_of_freedom,
        "notes": report.notes(),
        "out": str(out),
    }


def _shock(words: list[str] | None) -> float | dict[str, list[float]] | None:
    """An asset that is named several times moves in as many periods."""
    if words is None:
        return None
    moves: dict[str, list[float]] = {}
    for word in words:
        asset, _, number = word.rpartition("=")
        try:
            move = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
        except ValueError:
            raise ValueError(f"--shock takes a price move such as -10% or AAA=-0.1, not {word!r}.") from None
        moves.setdefault(asset, []).append(move)
    if "" in moves and len(words) > 1:
        raise ValueError("Give --shock one move for every asset, or moves by name such as AAA=-10%.")
    return moves[""][0] if "" in moves else moves


def _text(listing: "TextTable") -> str:
    rows, more = [listing.headings, *listing.rows[:_LISTED]], len(listing.rows) - _LISTED
    table = aligned(zip(*rows, strict=True), [k >= listing.labels for k in range(len(listing.headings))])
    return f"{listing.title}:\n{table}" + f"\nand {more:,} more" * (more > 0)
