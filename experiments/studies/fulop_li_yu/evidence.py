"""Figure 1, Table 1 and Figure 2: the sample, and the Bayes factors."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import combinations

import pandas as pd

import torchsej as sej
from experiments.studies.figures import Plot, chart
from experiments.studies.importance import importance_sampled
from experiments.studies.tables import Table, beside, frame, moments, read_printed
from experiments.studies.workspace import Workspace

MODELS = ("se-m1", "se-m2", "se-m3", "se-m4")
_STRONG = 3.4  # on Jeffreys' scale, in logs


def data(work: Workspace) -> Iterator[Table | Plot]:
    returns = work.sample("se-m1")
    rows = beside(read_printed(__file__, "sample"), ours=pd.Series(moments(returns)).to_frame("value"))
    yield Table("sample", "The daily log returns", rows, "The paper counts 8,325 prices.")
    realised = (252 * (returns**2).rolling(21).mean()) ** 0.5
    figure = chart({"S&P 500: daily log return": returns, "Volatility of the last 21 days": realised})
    yield Plot("figure-1", "Figure 1: returns and realised volatility", figure)


def evidence(work: Workspace) -> Iterator[Table | Plot]:
    runs = work.runs([*MODELS, "garch"])
    if len(runs) < 2:
        return
    comparison = sej.compare(runs)
    totals = pd.DataFrame(comparison[["log_evidence", "error"]]).assign(
        sequential=[run.sequential_log_evidence for run in runs.values()]
    )
    note = (
        "The sequential sum is the paper's measure. The first column is from the closing check's independent "
        "final sample, where the run has a sound one."
    )
    yield Table("log-evidence", "The log evidence", totals.rename(columns={"log_evidence": "ours"}), note)

    versions = {"ours": totals.log_evidence, "sequential": totals.sequential}
    models = [name for name in MODELS if name in runs]
    if len(models) > 1:
        factors = {
            label: frame(
                {row: {x: total[x] - total[row] for x in models[: i + 1]} for i, row in enumerate(models)}
            )
            for label, total in versions.items()
        }
        rows = beside(read_printed(__file__, "table-1"), **factors)
        yield Table("table-1", "Table 1: the log Bayes factor of each column over each row", rows)
        by_date = {name: runs[name].evidence.log_evidence for name in models}
        figure = chart(
            {f"{a} over {b}".upper(): by_date[a] - by_date[b] for a, b in combinations(models, 2)}, 2
        )
        for panel in figure.axes:
            for level in (-_STRONG, 0, _STRONG):
                panel.axhline(level, color="grey", linestyle="--", linewidth=0.6)
        yield Plot(
            "figure-2", "Figure 2: log Bayes factors by date", figure, "These are the sequential sums."
        )
    if {"se-m1", "garch"} <= set(runs):
        factors = {
            k: frame({"garch": {"log Bayes factor": x["se-m1"] - x["garch"]}}) for k, x in versions.items()
        }
        rows = beside(read_printed(__file__, "garch"), **factors)
        yield Table("garch", "Note 6: the log Bayes factor of SE-M1 over GARCH", rows)


def recheck(work: Workspace) -> Iterator[Table]:
    draws, particles = work.plan["recheck_draws"], work.plan["recheck_particles"]
    rows = {
        name: {"the run's": run.log_evidence}
        | asdict(importance_sampled(run, draws, particles, work.plan["seed"]))
        for name, run in work.runs(MODELS).items()
    }
    if rows:
        note = f"Plain importance sampling with {draws} draws, each with a filter of {particles:,} particles."
        yield Table(
            "log-evidence", "The log evidence by a second route", frame(rows).rename_axis("run"), note
        )
