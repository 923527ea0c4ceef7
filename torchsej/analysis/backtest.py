"""Backtest one table of predictions: its value at risk, and its probability integral transforms."""

import math

import pandas as pd
import torch

from torchsej.analysis import statistics
from torchsej.analysis.one_step import RISK_LEVELS
from torchsej.filters.zero_returns import is_stale


def burn_in(observations: int, periods_per_year: float) -> int:
    """How many first rows to leave out, since the prior rules their forecasts: a year, or a fifth."""
    return min(round(periods_per_year), math.ceil(observations / 5), observations - 1)


def observed(table: pd.DataFrame) -> pd.Series:
    """The dates with a return to judge a forecast by. A filter skips those that are missing or stale."""
    return table["return"].notna() & ~is_stale(torch.tensor(table["return"].to_numpy(float).copy())).numpy()


def breaches(table: pd.DataFrame, suffix: str) -> pd.Series:
    """The dates on which the loss exceeded the value at risk."""
    return table["return"] < -table[f"value_at_risk_{suffix}"]


def backtest(table: pd.DataFrame) -> dict[str, float]:
    """Breaches and p-values at each level of risk, and the p-values of the transforms."""
    figures: dict[str, float] = {}
    table = table[observed(table)]
    for suffix, level in RISK_LEVELS.items():
        breached = breaches(table, suffix)
        hits, lost = breached.to_numpy(), table[breached]
        independence, coverage = statistics.christoffersen(hits, level)
        figures |= {
            f"breaches_{suffix}": int(hits.sum()),
            f"breach_rate_{suffix}": float(hits.mean()),
            f"kupiec_p_{suffix}": statistics.kupiec(hits, level).p,
            f"independence_p_{suffix}": independence.p,
            f"christoffersen_p_{suffix}": coverage.p,
            f"shortfall_ratio_{suffix}": float(
                (-lost["return"] / lost[f"expected_shortfall_{suffix}"]).mean()
            ),
        }
    transforms = table.pit.to_numpy()
    return figures | {
        "uniformity_p": statistics.kolmogorov_smirnov(transforms).p,
        "berkowitz_p": statistics.berkowitz(transforms).p,
    }
