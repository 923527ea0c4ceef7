"""Statistics of independent paths, each with its Monte Carlo standard error as `<name>_error`."""

import math
from collections.abc import Mapping

import numpy as np

from torchsej.filters.results import quantile_label
from torchsej.forecasting.levels import LARGEST_EXCESS, losses

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_FEWEST_BEYOND = 5  # paths beyond a quantile, from which to judge its error


def in_order(values: np.ndarray, overflow: float) -> np.ndarray:
    """Sorted. A NaN is a path that has overflowed, and counts as `overflow`, unless all are NaN."""
    ordered = np.sort(values, axis=None)  # with any NaN last
    if np.isnan(ordered[-1]) and not np.isnan(ordered[0]):
        return np.sort(np.where(np.isnan(ordered), overflow, ordered))
    return ordered


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def described(name: str, ordered: np.ndarray) -> dict[str, float]:
    """The mean, the sd and the `QUANTILES` of sorted values."""
    sd = root_mean_square(ordered - (mean := ordered.mean()))
    figures = {"mean": (mean, sd[0] / math.sqrt(len(ordered))), "sd": sd}
    figures |= {quantile_label(level): _quantile(ordered, level) for level in QUANTILES}
    return with_errors({f"{name}_{key}": pair for key, pair in figures.items()})


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def root_mean_square(values: np.ndarray) -> tuple[float, float]:
    """With its error."""
    squares = np.square(values)
    root = np.sqrt(mean := squares.mean())
    squares -= mean
    return root, root and np.sqrt(np.square(squares, out=squares).sum()) / (2 * root * len(values))


@np.errstate(invalid="ignore", over="ignore")
def _tail_figures(lost: np.ndarray, levels: Mapping[str, float]) -> dict[str, float]:
    """Value at risk and expected shortfall of simulated losses, largest first, at `levels` by suffix."""
    ordered, figures = -lost, {}
    for suffix, level in levels.items():
        (quantile, error), size = _quantile(ordered, level), len(ordered)
        tail = ordered[: int(level * size) + 1]
        # Manistre and Hancock (2005): the second term is for where the tail begins.
        variance = tail.var() + (1 - level) * (quantile - tail.mean()) ** 2
        figures[f"value_at_risk_{suffix}"] = -quantile, error
        spread = math.nan if level * size < _FEWEST_BEYOND else np.sqrt(variance / len(tail))
        figures[f"expected_shortfall_{suffix}"] = -tail.mean(), spread
    return with_errors(figures)


@np.errstate(over="ignore")
def return_figures(
    returns: np.ndarray, levels: Mapping[str, float], position: float | None
) -> dict[str, float]:
    """All the figures of simulated log returns."""
    ordered = in_order(returns, -math.inf)
    figures = described("return", ordered)
    if position is None or position > 0:
        return figures | _tail_figures(losses(ordered, position), levels)
    for suffix, level in levels.items():
        most = ordered[-1 - int(level * len(ordered))] + LARGEST_EXCESS
        figures |= _tail_figures(losses(np.minimum(ordered[::-1], most), position), {suffix: level})
    return figures


def with_errors(figures: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Columns from name -> (value, error)."""
    return {
        name + end: x for name, pair in figures.items() for end, x in zip(("", "_error"), pair, strict=True)
    }


def _quantile(ordered: np.ndarray, level: float) -> tuple[float, float]:
    """With its error, from the order statistics two binomial sds to either side."""
    size, rank = len(ordered), int(level * len(ordered))
    if min(level, 1 - level) * size < _FEWEST_BEYOND:
        return ordered[rank], math.nan
    spread = math.sqrt(size * level * (1 - level))
    low, high = max(rank - round(2 * spread), 0), min(rank + round(2 * spread), size - 1)
    return ordered[rank], (ordered[high] - ordered[low]) * spread / (high - low)
