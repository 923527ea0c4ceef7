"""The figures behind `.plot()`. Each draws on the figure that it is given, or on a new one from pyplot."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsej.forecasting.horizons import burn_in
from torchsej.forecasting.levels import levels_in, money_format

_INK, _ALARM = "#1f4e79", "#b3261e"
_VERY_STRONG = 3.45  # on Jeffreys' scale
_LINE = 140  # characters of a legend


def predictions_chart(table: pd.DataFrame, figure: Figure | None) -> Figure:
    periods = float((table.volatility**2 / table.variance).median())
    table = table.iloc[burn_in(len(table), periods) :]
    figure, (top, bottom) = _panels(figure, 2)
    came = "profit" if "profit" in table else "return"
    lost = table[came][table[came] < -table.value_at_risk_01]
    top.plot(table[came], color="0.55", linewidth=0.5, label=came)
    top.plot(
        -table.value_at_risk_01, color=_INK, linewidth=0.8, label="1% value at risk, from the day before"
    )
    top.plot(lost, ".", color=_ALARM, markersize=4, label=f"breaches: {len(lost)} in {len(table):,}")
    _dress(top, "Log return" if came == "return" else "Profit", table.index, percent=came == "return")
    bottom.plot(table.volatility, color=_INK, linewidth=0.8, label="total")
    if (table.jump_variance > 0).any():
        bottom.plot(np.sqrt(table.jump_variance * periods), color="C1", linewidth=0.8, label="from jumps")
    bottom.set_ylim(bottom=0)
    _dress(bottom, "Forecast volatility, per year", table.index)
    return figure


def posterior_chart(posterior: Any, figure: Figure | None) -> Figure:
    names, table = list(posterior.model.free_priors), posterior.parameters.dropna(how="all")
    table = table.iloc[len(table) // 20 :]  # the prior's width would flatten all that follows
    by_date, weights = len(table) > 1, posterior.weights.cpu().numpy()
    bands = posterior.summary()[["q05", "q95"]]
    figure, panels = _panels(
        figure, len(names) * (1 + by_date), columns=2 + 2 * by_date * (len(names) > 4), height=1.8
    )
    for name, (*path, density) in zip(names, np.reshape(np.array(panels), (len(names), -1)), strict=True):
        draws, (low, high) = posterior.params[name].cpu().numpy(), bands.loc[name]
        # Far outliers are left out, and the axis stops where the draws do, as at the edge of a support.
        ends = np.clip([low - (high - low) / 2, high + (high - low) / 2], draws.min(), draws.max())
        edges = np.linspace(ends[0], ends[1], 31) if ends[1] > ends[0] else 1
        density.hist(draws, edges, weights=weights, color=_INK, histtype="stepfilled")
        density.set_yticks([])
        density.xaxis.set_major_locator(MaxNLocator(4))
        _dress(density, name, pd.Index([]), percent=False)
        for axes in path:
            axes.fill_between(
                table.index, table[f"{name}_q05"], table[f"{name}_q95"], color="#b0c6dc", linewidth=0
            )
            axes.plot(table[f"{name}_mean"], color=_INK, linewidth=0.9)
            _dress(axes, f"{name}: mean and 90% band", table.index, percent=False, ticks=4)
    return figure


def comparison_chart(comparison: Any, figure: Figure | None) -> Figure:
    factors = comparison.log_bayes_factors
    if factors.empty:
        raise ValueError("No run has an evidence by date to draw. Learn by resample-move.")
    figure, (top, bottom) = _panels(figure, 2)
    top.axhspan(-_VERY_STRONG, _VERY_STRONG, color="0.92")
    for name in factors:
        top.plot(factors[name], linewidth=0.9, label=_label(name))
        bottom.plot(comparison.probabilities[name], linewidth=0.9)
    title = f"Log Bayes factor against {factors.columns[0]}: very strong outside the grey band"
    _dress(top, title, factors.index, percent=False)
    bottom.set_ylim(-0.02, 1.02)
    _dress(bottom, "Posterior model probability", factors.index)
    return figure


def evaluation_chart(evaluation: Any, figure: Figure | None) -> Figure:
    (benchmark, first), *others = evaluation.forecasts.items()
    figure, (top, *middle, bottom) = _panels(figure, 2 + bool(others))
    for name, table in evaluation.forecasts.items():
        top.plot(table.volatility.shift(-1), linewidth=0.7, label=_label(name))
        counts, edges = np.histogram(table.pit.dropna(), 20, (0, 1))
        bottom.stairs(counts / len(table), edges, baseline=None, linewidth=1.2)
        for axes in middle:
            axes.plot((table.log_score - first.log_score).cumsum(), linewidth=0.9)
    if evaluation.implied is not None:
        top.plot(evaluation.implied, color="black", linewidth=0.7, label="implied")
    _dress(top, "Volatility per year, as forecast at each close", first.index)
    for axes in middle:
        _dress(axes, f"Running log score, less that of {benchmark}", first.index, percent=False)
    spread = 1.96 * (0.05 * 0.95 / len(first)) ** 0.5
    bottom.axhspan(0.05 - spread, 0.05 + spread, color="0.92", zorder=0)
    bottom.set_ylim(bottom=0)
    _dress(bottom, "Probability integral transforms: grey is the 95% band if uniform", pd.Index([]))
    return figure


def fan_chart(forecast: Any, figure: Figure | None) -> Figure:
    fan, past = forecast.fan, forecast.history
    titles = {"return": "Log return from the last date", "volatility": "Volatility, per year"}
    if fan.volatility_q50.isna().all():
        titles = {"return": titles["return"], "realised": "Realised volatility from the last date, per year"}
    figure, panels = _panels(figure, 2 + ("implied_volatility" in fan))
    growth = past["return"].fillna(0).cumsum()
    history = {"return": growth - growth.iloc[-1], "volatility": past.volatility}
    for axes, (name, title) in zip(panels, titles.items(), strict=False):
        # A fan opens from the last date, where that has a value.
        shown = fan.filter(regex=f"^{name}_q..$")
        if name in history and history[name].notna().any():
            axes.plot(np.arange(1 - len(past), 1), history[name], color="0.35", linewidth=0.9, label="so far")
            shown = shown.reindex([0, *fan.index], fill_value=history[name].iloc[-1])
        for low, high, shade in (("01", "99", "#dbe5ef"), ("05", "95", "#b0c6dc"), ("25", "75", "#7fa2c4")):
            band, label = (shown[f"{name}_q{low}"], shown[f"{name}_q{high}"]), f"{int(low)}-{high}%"
            if len(shown) > 1:
                axes.fill_between(shown.index, *band, color=shade, linewidth=0, label=label)
            else:
                axes.vlines(shown.index, *band, color=shade, linewidth=30, label=label)
        axes.plot(shown[f"{name}_q50"], "-" if len(shown) > 1 else "o", color=_INK, label="median")
        if name == "return":
            _mark_risk(axes, forecast)
        _dress(axes, title, fan.index)
    for axes in panels[2:]:
        axes.plot(fan.expected_volatility, ".-", color=_INK, markersize=3, label="expected")
        axes.plot(fan.implied_volatility.dropna(), ".-", color="C1", markersize=6, label="implied")
        _dress(axes, "Term structure of volatility, per year", fan.index)
    last = f" from {past.index[-1]:%Y-%m-%d}" if isinstance(past.index, pd.DatetimeIndex) else " ahead"
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.margins(x=0.015)
    panels[-1].set_xlabel(f"periods{last}", fontsize=8)
    return figure


def _mark_risk(axes: Axes, forecast: Any) -> None:
    """At each horizon, the returns that make the risk figures of the lowest level."""
    (suffix, level), position = next(iter(levels_in(forecast).items())), forecast.position
    for name, word, marker, fill in (
        ("value_at_risk", "VaR", "o", _ALARM),
        ("expected_shortfall", "ES", "D", "none"),
    ):
        lost = forecast[f"{name}_{suffix}"]
        at = -lost if position is None else np.log((1 - lost / position).where(lambda x: x > 0))
        size = f"{lost.iloc[-1]:.1%}" if position is None else f"{lost.iloc[-1]:{money_format(position)}}"
        label = f"{word} {100 * level:g}%, to {size}"
        axes.plot(at, marker, color=_ALARM, markersize=4, markerfacecolor=fill, label=label)


def _label(name: str) -> str:
    """A name for a legend, from which matplotlib would drop one that begins with an underscore."""
    return f" {name}" if name.startswith("_") else name


def _panels(
    figure: Figure | None, count: int, columns: int = 1, height: float = 2.6
) -> tuple[Figure, list[Axes]]:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    rows = math.ceil(count / columns)
    figure.set_size_inches(9 + 2 * (columns > 2), height * rows)
    figure.set_layout_engine("constrained", hspace=0.06)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _dress(axes: Axes, title: str, index: pd.Index, percent: bool = True, ticks: int = 10) -> None:
    """Set a panel's title, ticks and legend. Names come from users, so none is read as mathematics."""
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=min(3, ticks - 2), maxticks=ticks)
        axes.xaxis.set_major_locator(locator)
        formatter = dates.AutoDateFormatter(locator)
        formatter.scaled = {366: "%Y", 31: "%b %Y", 1: "%d %b %Y", 1 / 24: "%d %b %H:%M"}
        axes.xaxis.set_major_formatter(formatter)
    if percent:
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * round(share, 9):g}%")
    if labels := axes.get_legend_handles_labels()[1]:
        # Between the title and the plot, where it hides nothing.
        widths = [len(label) + 9 for label in labels]
        columns = len(labels) if sum(widths) <= _LINE else max(_LINE // max(widths), 1)
        place: dict[str, Any] = {"bbox_to_anchor": (0, 1), "borderaxespad": 0, "borderpad": 0.2}
        for text in axes.legend(
            loc="lower left", frameon=False, fontsize=8, ncols=columns, **place
        ).get_texts():
            text.set_parse_math(False)
    pad = 6 + 13 * math.ceil(len(labels) / columns) if labels else 6
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", pad=pad, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.margins(x=0.005)
