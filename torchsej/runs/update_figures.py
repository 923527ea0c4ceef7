"""What an update says of a run: each new return against its value at risk, and the risk of the next."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchsej.evaluation.backtest import breaches
from torchsej.forecasting.one_step import next_risk
from torchsej.forecasting.predictions import predictions
from torchsej.inference.posterior import PosteriorData
from torchsej.runs.folder import RunFolder


@dataclass(frozen=True)
class BeforeUpdate:
    """A run before an update: the returns in its results, and the 1% value at risk that it gave the next."""

    returns: list[float]
    value_at_risk: float | None


def before_update(path: str | Path) -> BeforeUpdate:
    folder, coming = RunFolder.find(path), None
    returns = folder.table("returns").iloc[:, 0].tolist() if (folder.path / "returns.csv").is_file() else []
    with suppress(ValueError, OSError):  # the update will say what is wrong
        if (summary := folder.summary())["observations"] == len(returns):
            coming = summary.get("next_risk")
    return BeforeUpdate(returns, coming["value_at_risk_01"] if coming else None)


def update_figures(
    posterior: PosteriorData, summary: dict[str, Any], known: BeforeUpdate | None
) -> dict[str, Any]:
    """A row in `new_returns` for each return from the first that was not `known`, and the `next_risk`.

    The return that follows the known ones is set against the figure that was given for it. Later ones, for
    which none was, have that of `predictions`.
    """
    returns = posterior.returns.to_numpy().reshape(len(posterior.returns), -1)[:, 0]
    old = returns if known is None else np.array(known.returns[: len(returns)])
    same = np.isclose(returns[: len(old)], old, rtol=0, atol=1e-12, equal_nan=True)
    first, new = int(np.append(same, False).argmin()), []
    if known and first < len(returns):
        with suppress(ValueError, NotImplementedError):  # the run has said why it has no forecasts
            table = predictions(posterior, start=first)[["return", "value_at_risk_01"]].rename_axis("date")
            if first == len(old) and known.value_at_risk is not None:
                table.iloc[0, 1] = known.value_at_risk
            new = table.assign(breached=breaches(table, "01")).reset_index().to_dict("records")
    revised = f"{posterior.returns.index[first]:%Y-%m-%d}" if first < len(old) else None
    coming = summary.get("next_risk") or next_risk(posterior)
    coming = coming and {name: math.nan if x is None else x for name, x in coming.items()}  # JSON has no NaN
    return {"revised_from": revised, "new_returns": new, "next_risk": coming}
