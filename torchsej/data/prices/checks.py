"""Checks that an array holds decimal log returns. Needs numpy alone."""

import warnings
from typing import Any

import numpy as np

from torchsej.dates import day

_STALE_RUN = 5
STALE_TREATMENT = (
    "The built-in models skip stale periods, so volatility is that of a period in which the price moves. "
    "If the market was closed, remove the repeated prices."
)
# The median daily move at 350% yearly volatility, and also that of a currency at 4% written in percent.
_LARGEST_DAILY_MEDIAN = 0.15


def check_returns(values: np.ndarray, labels: Any = None, *, periods_per_year: float | None = None) -> None:
    """Refuse values that cannot be decimal log returns, and warn about stale prices.

    `values` is [T]. `labels`, such as a Series' index, name its positions in messages. Weekly and monthly
    returns may be larger than daily ones: the period is `periods_per_year` if given, else the spacing of
    `labels` if they are dates, else a day.
    """
    values = np.asarray(values, dtype=float).reshape(-1)
    finite = np.isfinite(values)
    if not finite.all():
        first = int(finite.argmin())
        raise ValueError(
            f"The return at {_place(first, labels)} is {values[first]} ({(~finite).sum()} of {values.size} "
            "are not finite). Drop missing values first, for example with `.dropna()`."
        )
    if looks_like_prices(values):
        raise ValueError(
            f"These look like prices, not returns: all are positive, with median {np.median(values):.4g}. "
            "Pass log returns, for example `torchsej.load_returns(prices)` or `np.diff(np.log(prices))`."
        )
    if looks_like_percent(values) and looks_like_percent(values, periods_per_year or _frequency(labels)):
        raise ValueError(
            f"These returns look like percent: a typical one has size {typical_size(values):.3g}. "
            "Divide them by 100, so that a rise of 1% is 0.01."
        )
    if message := stale_prices(values, labels):
        warnings.warn(message, stacklevel=2)


def typical_size(values: np.ndarray) -> float:
    """The lower median of the absolute values that are not zero, which a few crashes do not move."""
    sizes = np.abs(values[values != 0])
    middle = (sizes.size - 1) // 2
    return float(np.partition(sizes, middle)[middle]) if sizes.size else 0.0


def looks_like_prices(values: np.ndarray) -> bool:
    """Whether all values are positive and either too large or too persistent to be returns."""
    if values.size == 0 or values.min() <= 0:
        return False
    level = typical_size(values)
    if level > (2.0 if values.size < 5 else 0.5):
        return True
    return bool(values.size >= 30 and level > 0.002 and 0 < np.abs(np.diff(values)).mean() < 0.1 * level)


def looks_like_percent(values: np.ndarray, periods_per_year: float = 252) -> bool:
    """Whether the typical move is too large for a decimal return. Few values need stronger evidence."""
    limit = _LARGEST_DAILY_MEDIAN * max(1.0, 252 / periods_per_year) ** 0.5
    return bool(typical_size(values) > limit * (1 + 12 / max(1, int(np.count_nonzero(values)))))


def stale_prices(values: np.ndarray, labels: Any = None) -> str | None:
    """A description of the longest run of zero returns, if it is long."""
    moves = np.concatenate([[-1], np.flatnonzero(values), [values.size]])
    runs = np.diff(moves) - 1
    longest = int(runs.argmax())
    if runs[longest] < _STALE_RUN:
        return None
    return (
        f"Stale prices: {runs[longest]} returns in a row are exactly zero, from "
        f"{_place(int(moves[longest]) + 1, labels)}. {STALE_TREATMENT}"
    )


def _place(position: int, labels: Any) -> str:
    return f"position {position}" if labels is None else day(np.asarray(labels)[position])


def _frequency(labels: Any) -> float:
    dates = np.asarray(getattr(labels, "values", labels))
    if dates.dtype.kind != "M" or dates.size < 2:
        return 252
    days = float(np.median(np.abs(np.diff(dates)) / np.timedelta64(1, "D")))
    return 365.25 / days if days > 4 else 252
