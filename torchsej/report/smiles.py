"""Figures of implied volatility."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

_INK, _MOST_PANELS = "#1f4e79", 12
_CASES = {
    "I": ("Case I: as known on the date", _INK, "-"),
    "II": ("Case II: whole-sample posterior", "#2a9d8f", ":"),
    "III": ("Case III: plug-in", "#c1440e", "--"),
}


def surface_figure(surface: pd.DataFrame, title: str) -> Figure:
    """A smile for each maturity and case. The first case has its 5-95% band."""
    figure, panels = _panels(surface.maturity, title)
    for years, axes in panels.items():
        smiles = surface[surface.maturity == years].sort_values("strike").groupby("case")
        for position, (case, smile) in enumerate(smiles):
            label, colour, line = _CASES[case]
            axes.plot(smile.strike, smile.implied_volatility, line, color=colour, marker=".", label=label)
            if position == 0:
                # Where the lower end is too small to resolve, the band runs down to the lowest value shown.
                low = smile.implied_volatility_q05
                band = (
                    low.fillna(min(low.min(), smile.implied_volatility.min())),
                    smile.implied_volatility_q95,
                )
                axes.fill_between(smile.strike, *band, color=colour, alpha=0.2, linewidth=0, label="5-95%")
    figure.axes[0].legend(frameon=False, fontsize=8)
    return figure


def smile_figure(quotes: pd.DataFrame, title: str) -> Figure:
    """The market's and the model's smiles on the last date, without the outliers."""
    last = quotes[(quotes.date == quotes.date.max()) & ~quotes.outlier]
    figure, panels = _panels(last.maturity, f"{title}, on {last.date.iloc[0]:%Y-%m-%d}")
    for years, axes in panels.items():
        smile = last[last.maturity == years]
        if smile.bid_volatility.notna().any():
            axes.vlines(smile.strike, smile.bid_volatility, smile.ask_volatility, "0.75", label="bid to ask")
        axes.plot(smile.strike, smile.implied_volatility, ".", color="0.2", markersize=3, label="market")
        axes.plot(smile.strike, smile.model_volatility, color=_INK, label="model")
        axes.axvline(smile.forward.iloc[0], color="0.6", linewidth=0.6, linestyle=":", label="forward")
    figure.axes[0].legend(frameon=False, fontsize=8)
    return figure


def _panels(maturities: pd.Series, title: str) -> tuple[Figure, dict[float, Axes]]:
    every = np.unique(maturities)
    shown = every[np.linspace(0, len(every) - 1, min(len(every), _MOST_PANELS)).round().astype(int)]
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure, panels = Figure(figsize=(10, max(5, 3 * rows)), layout="constrained"), {}
    figure.suptitle(title, parse_math=False)
    figure.supxlabel("strike", fontsize=10)
    figure.supylabel("implied volatility", fontsize=10)
    for position, years in enumerate(shown, 1):
        axes = panels[years] = figure.add_subplot(rows, columns, position)
        axes.set_title(f"{years * 365:.4g} days", loc="left", fontsize=10)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, panels
