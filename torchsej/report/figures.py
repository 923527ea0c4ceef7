"""Figures from a run's tables."""

import base64
import io
import math

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

_INK = "#1f4e79"


def parameters_over_time(parameters: pd.DataFrame, names: list[str]) -> Figure:
    columns = min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(10, 2.1 * rows + 0.3), layout="constrained")
    for position, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, position)
        _band(axes, parameters, name, ticks=6)
        # The prior's width would flatten all that follows.
        settled = parameters.iloc[len(parameters) // 20 :]
        low, high = settled[f"{name}_q05"].min(), settled[f"{name}_q95"].max()
        if 0 < high - low < math.inf:
            axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
    return figure


def states_over_time(returns: pd.DataFrame, states: pd.DataFrame) -> Figure:
    names = [column.removesuffix("_mean") for column in states.columns if column.endswith("_mean")]
    names.sort(key=lambda name: name != "volatility")
    figure = Figure(figsize=(10, 1.6 * (len(names) + 1) + 0.3), layout="constrained")
    top, *rest = figure.subplots(len(names) + 1, sharex=True, squeeze=False)[:, 0]
    top.plot(returns.index, returns.log_return, color="0.25", linewidth=0.5)
    top.yaxis.set_major_formatter(PercentFormatter(1))
    _dress(top, "log return")
    for axes, name in zip(rest, names, strict=True):
        _band(axes, states, name)
        settled = states.iloc[len(states) // 50 :]
        shown = settled[[f"{name}_q05", f"{name}_mean", f"{name}_q95"]].to_numpy()
        if np.isfinite(shown).all() and (span := np.ptp(shown)) > 0:
            axes.set_ylim(shown.min() - span / 20, shown.max() + span / 20)
        if name.endswith("volatility"):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            _dress(axes, f"{name}, per year")
    return figure


def sampler_over_time(evidence: pd.DataFrame) -> Figure | None:
    titles = {
        "ess": "effective sample size",
        "acceptance": "acceptance of moves",
        "particles": "state particles, M",
    }
    names = [name for name in titles if name in evidence and evidence[name].notna().any()]
    if not names:
        return None
    figure = Figure(figsize=(10, 1.6 * len(names) + 0.3), layout="constrained")
    for axes, name in zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True):
        axes.plot(
            evidence.index, evidence[name], "." if name == "acceptance" else "-", color=_INK, linewidth=0.7
        )
        axes.set_ylim(0, 1.1 * evidence[name].max() or 1)
        _dress(axes, titles[name])
    return figure


def data_uri(figure: Figure) -> str:
    """The figure as an image that needs no other file."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _band(axes: Axes, table: pd.DataFrame, name: str, ticks: int = 12) -> None:
    axes.fill_between(
        table.index, table[f"{name}_q05"], table[f"{name}_q95"], color=_INK, alpha=0.22, linewidth=0
    )
    axes.plot(table.index, table[f"{name}_mean"], color=_INK, linewidth=0.7)
    _dress(axes, name, ticks)


def _dress(axes: Axes, title: str, ticks: int = 12) -> None:
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    locator = dates.AutoDateLocator(minticks=2, maxticks=ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.margins(x=0.005)
