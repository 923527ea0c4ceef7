"""`torchsej compare`: runs against each other, by their evidence and by their forecasts."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej.cli.arguments.runs import add_runs_arguments, open_runs
from torchsej.cli.output.tables import records, shown, write_csv

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.evaluation.scores import Evaluation

_EVIDENCE = {
    "log_evidence": ("log evidence", ".2f"),
    "error": ("MC error", ".2f"),
    "log_bayes_factor": ("log Bayes factor", ".2f"),
    "probability": ("probability", ".3f"),
    "evidence_against": ("evidence against", ""),
}
_NESTED = {
    "run": ("run", ""),
    "restriction": ("restriction", ""),
    "ratio": ("Savage-Dickey", ""),
    "error": ("MC error", ".2f"),
    "from_evidence": ("from the evidences", ".2f"),
}
#: Each table of an evaluation, with its title and the columns that are printed.
_TABLES = {
    "scores": (
        "Log score per return, and p-values of the value at risk and of the transforms",
        {
            "log_score": ("log score", ".4f"),
            "dm_log_score": ("DM", ".2f"),
            "breach_rate_01": ("1% breached", ".2%"),
            "kupiec_p_01": ("Kupiec", ".3f"),
            "christoffersen_p_01": ("Christoffersen", ".3f"),
            "shortfall_p_01": ("ES test", ".3f"),
            "traffic_light": ("Basel", ""),
            "breach_rate_05": ("5% breached", ".2%"),
            "uniformity_p": ("uniform", ".3f"),
            "berkowitz_p": ("Berkowitz", ".3f"),
        },
    ),
    "accuracy": (
        "Volatility forecasts against the trailing month, the next day (as variances) and the next month",
        {
            "rmse": ("RMSE", ".4f"),
            "qlike": ("QLIKE", ".4f"),
            "mz_slope": ("MZ slope", ".2f"),
            "mz_r2": ("MZ R2", ".3f"),
            "dm_squared": ("DM squared", ".2f"),
            "dm_qlike": ("DM QLIKE", ".2f"),
        },
    ),
    "components": (
        "Mean volatility, per year",
        {
            "volatility": ("total", ".1%"),
            "diffusion_volatility": ("diffusion", ".1%"),
            "jump_volatility": ("jumps", ".1%"),
            "jump_share": ("jumps' share of variance", ".1%"),
        },
    ),
    "premium": (
        "Volatility risk premium: the mean of implied less filtered volatility",
        {
            "dates": ("dates", ",d"),
            "implied": ("implied", ".2%"),
            "filtered": ("filtered", ".2%"),
            "premium": ("premium", ".2%"),
            "over_realised": ("over realised", ".2%"),
            "correlation": ("correlation", ".2f"),
        },
    ),
}


def add_arguments(parser: ArgumentParser) -> None:
    add_runs_arguments(parser)
    parser.add_argument("--prior", type=float, nargs="+", help="The models' prior odds. Otherwise equal.")
    parser.add_argument(
        "--restrict",
        type=dict[str, float],
        default={},
        help="For a Savage-Dickey ratio, as in --restrict.jump_prob 0.",
    )
    group = parser.add_argument_group("Judging the forecasts")
    group.add_argument("--start", type=str | None, help="The first date. Otherwise after a year, or a fifth.")
    group.add_argument("--end", type=str | None, help="The last date.")
    group.add_argument(
        "--case",
        type=str,
        nargs="+",
        default=["I"],
        help="I: what was known on each date. II: the whole sample's posterior. III: its means.",
    )
    group.add_argument("--levels", type=float, nargs="+", help="Tail probabilities beside 0.01 and 0.05.")
    group.add_argument("--column", type=str | None, help="Of several observed columns, the one to judge.")
    group.add_argument("--implied", type=str | None, help="A file of implied volatilities by date, or vix.")
    group.add_argument("--implied-column", type=str | None, help="Its column. Otherwise the close.")
    group.add_argument("--implied-ticker", type=str | None, help="Its ticker, in a file of several assets.")


def run(arguments: Namespace) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from torchsej.cli.arguments.result_folders import new_folder
    from torchsej.data.prices.measure_sources import read_implied
    from torchsej.data.read_options import ReadOptions
    from torchsej.evaluation.comparison import compare

    folders, runs = open_runs(arguments)
    options = {name: arguments[name] for name in ("prior", "restrict", "start", "end", "column", "levels")}
    if arguments.implied is not None:
        reading = ReadOptions(column=arguments.implied_column, ticker=arguments.implied_ticker)
        options["implied"] = read_implied(arguments.implied, reading)
    comparison = compare(runs, cases=arguments.case, **options)
    evaluations, notes = comparison.evaluations, comparison.notes
    tables = {"comparison": comparison, "nested": comparison.nested} | _stacked(evaluations)

    out = new_folder(next(iter(folders.values())), arguments.out, "comparison")
    by_date = {"bayes_factors": comparison.log_bayes_factors, "probabilities": comparison.probabilities}
    by_date["hindsight"] = _hindsight(evaluations)
    for name, table in (tables | by_date).items():
        if not table.empty:
            write_csv(table, out / f"{name}.csv")
    drawn: dict[str, Any] = {} if comparison.log_bayes_factors.empty else {"comparison": comparison}
    if evaluations:
        drawn["evaluation"] = next(iter(evaluations.values()))
    for name, result in drawn.items():
        result.plot(Figure()).savefig(out / f"{name}.png", dpi=130)

    print(*_text(tables, evaluations), *notes, f"Tables and figures: {out}", sep="\n\n")
    return {name: records(table) for name, table in tables.items()} | {"notes": notes, "out": str(out)}


def _stacked(evaluations: Mapping[str, "Evaluation"]) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    tables = {}
    for name in _TABLES:
        parts = {
            case: found if name == "scores" else getattr(found, name) for case, found in evaluations.items()
        }
        tables[name] = pd.concat(parts, names=["case"]) if parts else pd.DataFrame()
    return tables


def _hindsight(evaluations: Mapping[str, "Evaluation"]) -> "pd.DataFrame":
    """The forecasts by date of Cases II and III. Those of Case I are in the runs' own folders."""
    import pandas as pd

    parts = {
        (case, name): table
        for case, evaluation in evaluations.items()
        for name, table in evaluation.forecasts.items()
        if case != "I"
    }
    return pd.concat(parts, names=["case", "run", "date"]) if parts else pd.DataFrame()


def _text(tables: Mapping[str, "pd.DataFrame"], evaluations: Mapping[str, "Evaluation"]) -> Iterator[str]:
    yield f"Evidence, against the best run and on Jeffreys' scale:\n{shown(tables['comparison'], _EVIDENCE)}"
    if not (nested := tables["nested"]).empty:
        ratios = [
            "at most " * row.upper_bound + f"{row.log_bayes_factor:.2f}".replace("nan", "too few draws")
            for row in nested.itertuples()
        ]
        yield f"Log Bayes factors for nested models:\n{shown(nested.assign(ratio=ratios), _NESTED)}"
    for evaluation in list(evaluations.values())[:1]:
        benchmark, judged = next(iter(evaluation.forecasts.items()))
        yield (
            f"{len(judged):,} one-step forecasts, from {judged.index[0]:%Y-%m-%d} to "
            f"{judged.index[-1]:%Y-%m-%d}. A Diebold-Mariano statistic (DM) above 2 beats {benchmark}."
        )
    for name, (title, columns) in _TABLES.items():
        if not tables[name].empty:
            yield f"{title}:\n{shown(tables[name], columns | _further_levels(tables[name]))}"


def _further_levels(table: "pd.DataFrame") -> dict[str, tuple[str, str]]:
    """The columns of the backtests that `--levels` has added."""
    columns = {}
    for suffix in (name.removeprefix("breach_rate_") for name in table if name.startswith("breach_rate_")):
        if f"breach_rate_{suffix}" not in _TABLES["scores"][1]:
            columns[f"breach_rate_{suffix}"] = f"{100 * float('0.' + suffix):g}% breached", ".2%"
            columns[f"kupiec_p_{suffix}"] = "Kupiec", ".3f"
            columns[f"shortfall_p_{suffix}"] = "ES test", ".3f"
    return columns
