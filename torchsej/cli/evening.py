"""What `update` says of a run: each new return against its value at risk, and the risk of the next."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torchsej.cli.output import records, shown

if TYPE_CHECKING:
    from pathlib import Path

    from torchsej.inference.posterior import PosteriorData

NEW = {
    "date": ("date", "%Y-%m-%d"),
    "return": ("return", "+.2%"),
    "value_at_risk_01": ("its VaR 1%", ".2%"),
    "verdict": ("breached", ""),
}
NEXT = {"value_at_risk_01": "VaR 1%", "expected_shortfall_025": "ES 2.5%", "value_at_risk_05": "VaR 5%"}
_LISTED = 5  # of many new returns the last few are shown, and every breach


def known_returns(path: "str | Path") -> list[float]:
    """The returns in a run's results, before an update."""
    from torchsej.runs.folder import RunFolder

    folder = RunFolder.find(path)
    return folder.table("returns").iloc[:, 0].tolist() if (folder.path / "returns.csv").is_file() else []


def figures(posterior: "PosteriorData", known: Sequence[float] | None) -> dict[str, Any]:
    """A row in `new_returns` for each return from the first that was not `known`, and the `next_risk`."""
    import numpy as np

    from torchsej.analysis.levels import risk_levels
    from torchsej.analysis.one_step import NextReturn, risk_figures
    from torchsej.analysis.predictions import predictions

    returns = posterior.returns.to_numpy().reshape(len(posterior.returns), -1)[:, 0]
    old = returns if known is None else np.array(known[: len(returns)])
    first = int(
        np.append(np.isclose(returns[: len(old)], old, rtol=0, atol=1e-12, equal_nan=True), 0).argmin()
    )
    revised = f"{posterior.returns.index[first]:%Y-%m-%d}" if first < len(old) else None
    found: dict[str, Any] = {"revised_from": revised, "new_returns": [], "next_risk": None}
    try:
        if first < len(returns):
            table = predictions(posterior, start=first).rename_axis("date")
            table = table[["return", "value_at_risk_01"]]
            found["new_returns"] = records(table.assign(breached=table["return"] < -table.value_at_risk_01))
        if not posterior.model.covariates:
            coming = risk_figures(NextReturn.after(posterior).law, risk_levels([0.025]))
            found["next_risk"] = {name: float(value) for name, value in coming.items()}
    except (ValueError, NotImplementedError):  # the run has said why it has no forecasts
        pass
    return found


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
        lines += [shown(table, NEW), ""]
    if coming := found["next_risk"]:
        losses = ", ".join(f"{heading} {coming[name]:.2%}" for name, heading in NEXT.items())
        lines.append(f"Risk of the next return: {losses}.")
    return "\n".join(lines)


def verdict(breached: bool) -> str:
    return "YES" if breached else "no"
