"""Historical simulation and RiskMetrics, for one period.

Both take the `losses` that today's positions would have had on each date. They give value at risk and
expected shortfall at each level, `[rows, 2 levels]`, for each of `rows` from the dates before it.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

_WINDOW, _DECAY = 250, 0.94


def historical_simulation(losses: np.ndarray, rows: np.ndarray, levels: Mapping[str, float]) -> np.ndarray:
    """From the last 250 dates. The k-th largest of n losses has the chance k / (n + 1) of being exceeded."""
    figures = []
    for row in rows:
        ordered = np.sort(losses[max(row - _WINDOW, 0) : row])[::-1]
        ranks = np.arange(1, len(ordered) + 1)
        for level in levels.values():
            risk = np.interp(level * (len(ordered) + 1), ranks, ordered)
            shares = (level * len(ordered) - ranks + 1).clip(0, 1)
            figures += [risk, shares @ ordered / shares.sum()]
    return np.reshape(figures, (len(rows), -1))


def riskmetrics(losses: np.ndarray, rows: np.ndarray, levels: Mapping[str, float]) -> np.ndarray:
    """A normal law of mean zero, with an exponential average of squares as variance (J.P. Morgan, 1996)."""
    sd = np.sqrt(pd.Series(losses**2).ewm(alpha=1 - _DECAY).mean().to_numpy()[rows - 1])
    chances = np.array(list(levels.values()))
    scores = -special.ndtri(chances)
    beyond = np.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * chances)
    return np.outer(sd, np.column_stack([scores, beyond]))
