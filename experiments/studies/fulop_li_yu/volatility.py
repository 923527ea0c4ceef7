"""Tables 2 and 3: the parts of volatility, and how well it is forecast."""

from collections.abc import Iterator

import pandas as pd

import torchsej as sej
from experiments.studies.fulop_li_yu.evidence import MODELS
from experiments.studies.fulop_li_yu.forecasts import CASES, forecasts
from experiments.studies.tables import Table, beside, frame, read_printed
from experiments.studies.workspace import Workspace

_PARTS = {
    "volatility": "total",
    "diffusion_volatility": "diffusion",
    "jump_volatility": "jump",
    "jump_share": "jump share",
}


def volatility(work: Workspace) -> Iterator[Table]:
    work.run("se-m1")  # the benchmark of every test
    names, parts = list(work.runs([*MODELS, "garch"])), {}
    scores: dict[str, dict[tuple[str, str], dict[str, float]]] = {"trailing": {}, "next_month": {}}
    for case in CASES:
        judged = sej.evaluate({name: forecasts(work, name, case) for name in names})
        for name in names:
            if name in MODELS:
                parts[name, case] = 100 * judged.components.loc[name, list(_PARTS)].rename(_PARTS)
            for target, rows in scores.items():
                rows[name, case] = _scores(judged.accuracy.loc[target, name])
            scores["next_month"][name, case]["daily log score"] = judged.log_score[name]
    rows = beside(read_printed(__file__, "table-2", 2), ours=frame(parts))
    yield Table(
        "table-2", "Table 2: mean volatility and its parts", rows, "In percent, after the first year."
    )
    rows = beside(read_printed(__file__, "table-3", 2), ours=frame(scores["trailing"]))
    note = "Against the volatility of the last 21 days, in percent. A positive DM favours the row over SE-M1."
    yield Table("table-3", "Table 3: volatility forecasts", rows, note)
    ahead = frame(scores["next_month"]).sort_index().rename_axis(["model", "case"])
    note = "Against the volatility of the next 21 days, with the mean log density of the next return."
    yield Table("table-3-ahead", "Table 3, against what happened next", ahead, note)


def _scores(accuracy: pd.Series) -> dict[str, float]:
    return {"RMSE": 100 * accuracy.rmse, "MZ R2": 100 * accuracy.mz_r2, "DM": accuracy.dm_mz}
