"""A study's figures: a grid of titled panels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """`name` is that of its file."""

    name: str
    title: str
    figure: Figure
    note: str = ""


def panels(titles: Sequence[str], columns: int = 1) -> tuple[Figure, list[Axes]]:
    """Filled row by row."""
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(11, 0.4 + 2.3 * rows))
    margin = 0.35 / figure.get_figheight()
    figure.subplots_adjust(0.07, 1.3 * margin, 0.98, 1 - margin, wspace=0.24, hspace=0.45)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=10, loc="left", y=1)
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.25)
    return figure, axes


def lines(panel: Axes, series: pd.Series | pd.DataFrame | Mapping[str, pd.Series]) -> None:
    """One line, or several with a legend."""
    for label, values in [("", series)] if isinstance(series, pd.Series) else series.items():
        panel.plot(values.index, values.to_numpy(), label=label, linewidth=0.7 if len(values) > 300 else 1.3)
        if isinstance(values.index, pd.DatetimeIndex):
            panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize=7, ncols=2, framealpha=0.6)


def band(panel: Axes, table: pd.DataFrame, name: str, centre: str = "mean") -> None:
    """A by-date column such as `v1_mean`, between `v1_q05` and `v1_q95`."""
    panel.fill_between(table.index, table[f"{name}_q05"], table[f"{name}_q95"], alpha=0.3, linewidth=0)
    lines(panel, table[f"{name}_{centre}"])


def chart(
    content: Mapping[str, pd.Series | pd.DataFrame | Mapping[str, pd.Series]], columns: int = 1
) -> Figure:
    """A panel of lines for each title."""
    figure, axes = panels(list(content), columns)
    for panel, series in zip(axes, content.values(), strict=True):
        lines(panel, series)
    return figure
