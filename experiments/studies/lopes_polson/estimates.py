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
    note = "As above, but sigma_v^2 has the prior that the paper states for sigma_z^2, with a mean near 0.05."
    yield Table("table-2-tight", "Table 2, with a tight prior", _compared(work, "table-2", "svj-tight"), note)

    garch = {}
    for series in SERIES:
        with work.optional():
            garch[series] = to_percent(means(work.run(f"{series}-garch")))
    rows = beside(read_printed(__file__, "table-3"), ours=frame(garch))
    yield Table("table-3", "Table 3: GARCH", rows, f"{_UNITS} Ours are by maximum likelihood.")

    fits, particles = {}, work.plan["particles"]
    for name, run in work.used.items():
        series, variant = name.split("-", 1)
        points = {"printed means": printed_params(series, run.model.name), "our means": means(run)}
        fits[series, variant] = {"log evidence": run.log_evidence or float("nan")} | {
            f"log-likelihood at {label}": log_likelihood(run.model, run.returns, params, particles)
            for label, params in points.items()
        }
    if fits:
        yield Table("fit", "Evidence and likelihood", frame(fits).rename_axis(["series", "model"]))


def _compared(work: Workspace, table: str, variant: str) -> pd.DataFrame:
    rows = {}
    for series in SERIES:
        with work.optional():
            run = work.run(f"{series}-{variant}")
            summary = describe(to_percent(run.params), run.weights, 0.025, 0.975)
            rows |= {(series, name): row for name, row in summary.iterrows()}
    return beside(read_printed(__file__, table, 2), ours=frame(rows))
