"""Tables 1 to 3: the parameters."""

from collections.abc import Iterator

import pandas as pd

from experiments.studies.lopes_polson.units import SERIES, printed_params, to_percent
from experiments.studies.tables import Table, beside, describe, frame, log_likelihood, means, read_printed
from experiments.studies.workspace import Workspace

_UNITS = "For returns in percent."


def estimates(work: Workspace) -> Iterator[Table]:
    yield Table("table-1", "Table 1: SV", _compared(work, "table-1", "sv"), _UNITS)
    yield Table("table-2", "Table 2: SVJ", _compared(work, "table-2", "svj"), _UNITS)

    garch = {}
    for series in SERIES:
        with work.optional():
            garch[series] = to_percent(means(work.run(f"{series}-garch")))
    rows = beside(read_printed(__file__, "table-3"), ours=frame(garch))
    yield Table("table-3", "Table 3: GARCH", rows, f"{_UNITS} Ours are by maximum likelihood.")

    fits, particles = {}, work.plan["particles"]
    for name, run in work.used.items():
        series, model = name.split("-")
        points = {"printed means": printed_params(series, model), "our means": means(run)}
        fits[series, model] = {"log evidence": run.log_evidence or float("nan")} | {
            f"log-likelihood at {label}": log_likelihood(run.model, run.returns, params, particles)
            for label, params in points.items()
        }
    if fits:
        yield Table("fit", "Evidence and likelihood", frame(fits).rename_axis(["series", "model"]))


def _compared(work: Workspace, table: str, model: str) -> pd.DataFrame:
    rows: dict[tuple[str, str], pd.Series] = {}
    for series in SERIES:
        with work.optional():
            run = work.run(f"{series}-{model}")
            summary = describe(to_percent(run.params), run.weights, 0.025, 0.975)
            rows |= {(series, name): row for name, row in summary.iterrows()}
    return beside(read_printed(__file__, table, 2), ours=frame(rows))
