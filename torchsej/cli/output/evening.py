"""What `update` says of a run: each new return against its value at risk, and the risk of the next."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsej.cli.output.tables import records, shown

if TYPE_CHECKING:
    from pathlib import Path

    from torchsej.inference.posterior import PosteriorData
    from torchsej.models.model import Model

NEW = {
    "date": ("date", "%Y-%m-%d"),
    "return": ("return", "+.2%"),
    "value_at_risk_01": ("its VaR 1%", ".2%"),
    "verdict": ("breached", ""),
}
NEXT = {"value_at_risk_01": "VaR 1%", "expected_shortfall_025": "ES 2.5%", "value_at_risk_05": "VaR 5%"}
_LISTED = 5  # of many new returns the last few are shown, and every breach


@dataclass(frozen=True)
class Known:
    """A run before an update: the returns in its results, and the 1% value at risk that it gave the next."""

    returns: list[float]
    value_at_risk: float | None


def known_returns(path: "str | Path", model: "Model | str | None" = None) -> Known:
    from torchsej.runs.entry import load_run
    from torchsej.runs.folder import RunFolder

    folder, coming = RunFolder.find(path), None
    returns = folder.table("returns").iloc[:, 0].tolist() if (folder.path / "returns.csv").is_file() else []
    with suppress(ValueError, OSError):  # the update will say what is wrong
        if (summary := folder.summary())["observations"] == len(returns):
            coming = _next_risk(summary, lambda: load_run(path, model=model))
    return Known(returns, coming["value_at_risk_01"] if coming else None)


def figures(posterior: "PosteriorData", summary: dict[str, Any], known: Known | None) -> dict[str, Any]:
    """A row in `new_returns` for each return from the first that was not `known`, and the `next_risk`.

    The return that follows the known ones is set against the figure that was given for it. Later ones, for
    which none was, have that of `predictions`.
    """
    import numpy as np

    from torchsej.forecasting.predictions import predictions

    returns = posterior.returns.to_numpy().reshape(len(posterior.returns), -1)[:, 0]
    old = returns if known is None else np.array(known.returns[: len(returns)])
    same = np.isclose(returns[: len(old)], old, rtol=0, atol=1e-12, equal_nan=True)
    first, new = int(np.append(same, False).argmin()), []
    if known and first < len(returns):
        with suppress(ValueError, NotImplementedError):  # the run has said why it has no forecasts
            table = (
                predictions(posterior, start=first).rename_axis("date")[["return", "value_at_risk_01"]].copy()
            )
            if first == len(old) and known.value_at_risk is not None:
                table.iloc[0, 1] = known.value_at_risk
            new = records(table.assign(breached=table["return"] < -table.value_at_risk_01))
    revised = f"{posterior.returns.index[first]:%Y-%m-%d}" if first < len(old) else None
    return {"revised_from": revised, "new_returns": new, "next_risk": _next_risk(summary, lambda: posterior)}


def _next_risk(summary: dict[str, Any], opened: Callable[[], "PosteriorData"]) -> dict[str, float] | None:
    """From a run's `summary.json`. That of an earlier release lacks it, and the run is then `opened`."""
    from torchsej.forecasting.one_step import next_risk

    if "next_risk" in summary:
        given = summary["next_risk"]
        return given and {name: math.nan if x is None else x for name, x in given.items()}
    posterior = opened()
    return next_risk(posterior) if len(posterior.returns) == summary["observations"] else None


def text(found: dict[str, Any]) -> str:
    """The `figures` for people."""
    import pandas as pd

    lines = [f"The returns were revised, and learned again from {x}." for x in [found["revised_from"]] if x]
    if new := found["new_returns"]:
        table = pd.DataFrame(
            [row for at, row in enumerate(new, -len(new)) if row["breached"] or at >= -_LISTED]
        )
        table = table.assign(date=pd.to_datetime(table.date.str[:10]), verdict=table.breached.map(verdict))
        count = sum(row["breached"] for row in new)
        lines += [
            f"New log returns: {len(new):,}, of which {count} breached the value at risk from the day before."
        ]
        lines += [f"The last {_LISTED} are shown, and every breach."] * (len(table) < len(new))
        lines += [shown(table, NEW), ""]
    if coming := found["next_risk"]:
        losses = ", ".join(f"{heading} {coming[name]:.2%}" for name, heading in NEXT.items())
        lines.append(f"Risk of the next return: {losses}.")
    return "\n".join(lines)


def verdict(breached: bool) -> str:
    return "YES" if breached else "no"
