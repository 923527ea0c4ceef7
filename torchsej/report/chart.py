"""The geometry of the report's charts, which the page draws as SVG.

Positions are shares of the plot and the labels are real text, so a chart fits a phone with its type at full
size. An image would shrink its labels with it, and would take matplotlib several seconds to make.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

_WIDTH, _HEIGHT = 4000, 1000  # of the viewBox
#: A long series keeps the extremes of so many stretches for each tick that its chart has room for.
_BINS_A_TICK = 50
_DATE_STEPS = [
    *((f"{n}h", "%d %b %H:%M") for n in (1, 3, 6, 12)),
    *((f"{n}D", "%d %b %y") for n in (1, 2, 4, 7, 14)),
    *((f"{n}MS", "%b %Y") for n in (1, 2, 3, 6)),
    *((f"{n}YS", "%Y") for n in (1, 2, 3, 5, 10, 20, 50, 100, 1000)),
]
_UNIT_DAYS = {"h": 1 / 24, "D": 1, "MS": 30.4, "YS": 365.25}


@dataclass
class Chart:
    """Marks are (CSS class, SVG path), ticks (percent along the axis, label), the legend (class, label)."""

    title: str
    x: np.ndarray
    low: float
    high: float
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    bins: int
    marks: list[tuple[str, str]] = field(default_factory=list)
    legend: list[tuple[str, str]] = field(default_factory=list)

    @classmethod
    def over(cls, title: str, index: pd.Index, shown: Any, *, percent: bool = False, ticks: int = 8) -> Self:
        """An empty chart along `index`, high enough for the finite values in `shown`."""
        values = np.asarray(shown, float)
        values = values[np.abs(values) < 1e30]
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        margin = (high - low) / 20 if high - low > 1e-6 * abs(high) else abs(high) / 10 or 1
        low, high = low - margin * (low != 0), high + margin
        scale, sign = (100, "%") if percent else (1, "")
        y_ticks = [(100 - at, text + sign) for at, text in _number_ticks(low * scale, high * scale, 5)]
        if isinstance(index, pd.DatetimeIndex):
            x = (index.asi8 - index.asi8[0]).astype(float)
            x_ticks = _date_ticks(index[0], index[-1], ticks, str(index.tz))
        else:
            x, x_ticks = np.asarray(index - index[0], float), _number_ticks(index[0], index[-1], ticks)
        return cls(title, x / x[-1] if x[-1] else x + 0.5, low, high, x_ticks, y_ticks, _BINS_A_TICK * ticks)

    def line(self, values: Any, style: str = "line", label: str = "") -> Self:
        x, lows, highs = self._extremes(values, values)
        if len(x) < 2:
            return self.dots(values, label=label)
        if (lows != highs).any():
            x, lows = np.repeat(x, 2), np.column_stack([lows, highs]).ravel()
        return self._mark(style, "M" + " ".join(self._points(x, lows)), label)

    def band(self, low: Any, high: Any) -> Self:
        x, lows, highs = self._extremes(low, high)
        outline = [*self._points(x, highs), *self._points(x[::-1], lows[::-1])]
        return self._mark("band", f"M{' '.join(outline)}Z" if outline else "")

    def dots(self, values: Any, style: str = "dot", label: str = "") -> Self:
        """At the values that are not NaN."""
        y = np.asarray(values, float)
        points = self._points(self.x[~np.isnan(y)], y[~np.isnan(y)])
        return self._mark(style, "".join(f"M{point}h.1" for point in points), label)

    def steps(self, heights: Sequence[float] | np.ndarray, style: str) -> Self:
        """A histogram, whose edges are the chart's index."""
        outline = self._points(np.repeat(self.x, 2), np.array([0, *np.repeat(heights, 2), 0]))
        return self._mark(style, "M" + " ".join(outline if style == "band" else outline[1:-1]))

    def _mark(self, style: str, path: str, label: str = "") -> Self:
        self.marks += [(style, path)] * bool(path)
        self.legend += [(style, label)] * bool(label)
        return self

    def _extremes(self, low: Any, high: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.asarray(low, float), np.asarray(high, float)
        known = ~(np.isnan(low) | np.isnan(high))
        x, low, high = self.x[known], low[known], high[known]
        if len(x) <= 2 * self.bins:
            return x, low, high
        starts = np.arange(self.bins) * len(x) // self.bins
        middles = x[starts + len(x) // (2 * self.bins)]
        return middles, np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)

    def _points(self, x: np.ndarray, y: np.ndarray) -> list[str]:
        depth = np.clip((self.high - y.clip(-1e30, 1e30)) / (self.high - self.low), -1, 2)
        across, down = (part.round().astype(int).tolist() for part in (x * _WIDTH, depth * _HEIGHT))
        return list(map("{},{}".format, across, down))


def _number_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    if not high > low:
        return [(50.0, f"{low:.6g}")]
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(n * power for n in (1, 2, 2.5, 5, 10) if (high - low) / (n * power) <= most)
    values = [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return [(round(100 * (value - low) / (high - low), 2), f"{value:.6g}") for value in values]


@lru_cache(maxsize=8)
def _date_ticks(first: pd.Timestamp, last: pd.Timestamp, most: int, zone: str) -> list[tuple[float, str]]:
    """A page's charts share a few axes. Equal times in another `zone` have other labels."""
    days = (last - first) / pd.Timedelta(days=1)
    for step, form in _DATE_STEPS:
        unit = step.lstrip("0123456789")
        if days <= most * int(step.removesuffix(unit)) * _UNIT_DAYS[unit]:
            start = first if unit == "h" else first.ceil("D")
            dates = pd.date_range(start, last, freq="YS" if unit == "YS" else step)
            if unit == "YS":
                dates = dates[dates.year % int(step.removesuffix(unit)) == 0]
            if days and len(dates):
                return [
                    (round(100 * ((date - first) / (last - first)), 2), f"{date:{form}}") for date in dates
                ]
            break
    return [(0.0 if days else 50.0, f"{first:%d %b %Y}")]
