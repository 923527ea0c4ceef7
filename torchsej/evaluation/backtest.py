"""Backtest one table of predictions: its value at risk and expected shortfall, and its transforms."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchsej.evaluation import statistics
from torchsej.forecasting.levels import levels_in

#: The Basel Committee (1996) counts the breaches of the 1% value at risk on so many last dates, and its zones
#: hold for that number alone. The light turns yellow, and then red, at so many breaches.
BASEL_DATES, _YELLOW, _RED = 250, 5, 10


def breaches(table: pd.DataFrame, suffix: str) -> pd.Series:
    """The dates on which the loss exceeded the value at risk."""
    return table["return"] < -table[f"value_at_risk_{suffix}"]


def backtest(table: pd.DataFrame) -> dict[str, Any]:
    """The `risk_tests` of log returns, and the p-values of the transforms."""
    table = table[table["return"].notna()]
    transforms = table.pit.dropna().to_numpy()  # a stale date has none
    return risk_tests(-table["return"], table) | {
        "uniformity_p": statistics.kolmogorov_smirnov(transforms).p,
        "berkowitz_p": statistics.berkowitz(transforms).p,
    }


def risk_tests(losses: pd.Series, table: pd.DataFrame) -> dict[str, Any]:
    """Breaches and p-values at each level of the table's risk figures, and the Basel traffic light.

    The light is empty on fewer than 250 dates.
    """
    figures: dict[str, Any] = {}
    for suffix, level in levels_in(table).items():
        risk = table[f"value_at_risk_{suffix}"]
        shortfall = table.get(f"expected_shortfall_{suffix}", risk * math.nan)
        hits = (losses > risk).to_numpy()
        independence, coverage = statistics.christoffersen(hits, level)
        figures |= {
            f"breaches_{suffix}": int(hits.sum()),
            f"breach_rate_{suffix}": float(hits.mean()),
            f"kupiec_p_{suffix}": statistics.kupiec(hits, level).p,
            f"independence_p_{suffix}": independence.p,
            f"christoffersen_p_{suffix}": coverage.p,
            f"shortfall_ratio_{suffix}": float((losses / shortfall)[hits].mean()),
        }
        test = acerbi_szekely(losses.to_numpy(), risk.to_numpy(), shortfall.to_numpy(float), level)
        figures |= {f"shortfall_z_{suffix}": test.statistic, f"shortfall_p_{suffix}": test.p}
    recent = (losses > table.value_at_risk_01).iloc[-BASEL_DATES:]
    light = traffic_light(int(recent.sum())) if len(recent) == BASEL_DATES else ""
    return figures | {"recent_breaches": int(recent.sum()), "traffic_light": light}


def traffic_light(breaches: int) -> str:
    """Basel's zone for so many breaches on 250 dates."""
    return "green" if breaches < _YELLOW else "yellow" if breaches < _RED else "red"


def acerbi_szekely(
    losses: np.ndarray, risk: np.ndarray, shortfall: np.ndarray, level: float
) -> statistics.Significance:
    """Test 2 of Acerbi and Székely (2014). The statistic is negative if the risk is understated.

    The p-value is one-sided. Under it the breaches are binomial, and their excesses exponential with the mean
    that the forecasts give. The authors show that the tail's exact shape hardly matters.
    """
    if not (len(losses) and np.isfinite(shortfall).all() and (shortfall > 0).all()):
        return statistics.Significance()
    total, size = float((losses / shortfall)[losses > risk].sum()), len(losses)
    excess = max(math.sqrt(np.mean((1 - risk / shortfall) ** 2)), 1e-9)  # as a share of the shortfall
    counts = np.arange(1, size + 1)
    chances = -np.diff(special.bdtrc(np.arange(size + 1), size, level))
    beyond = special.gammaincc(counts, np.maximum(total - counts * (1 - excess), 0) / excess)
    p = float(chances @ beyond) + (total <= 0) * (1 - level) ** size
    return statistics.Significance(1 - total / (size * level), min(p, 1.0))
