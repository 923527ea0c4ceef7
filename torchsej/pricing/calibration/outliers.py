"""Junk among the quotes, told from a model's own misfit, which changes smoothly with the strike."""

import numpy as np
import pandas as pd
from scipy import stats

_SDS, _GROSS_SDS = 3.0, 20.0
_LEAST, _GROSS_LEAST = 0.003, 0.15  # of volatility: a smaller error is no outlier, however good the fit
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 15, 5


def robust_sd(errors: np.ndarray) -> float:
    return float(np.median(np.abs(errors)) / stats.norm.ppf(0.75))


def find_outliers(quotes: pd.DataFrame, errors: np.ndarray) -> np.ndarray:
    """Which quotes are far from the model and from their neighbours' errors alike, or grossly wrong.

    Far is three robust sds of all the errors, and more than the quote's own spread.
    """
    sd, k = robust_sd(errors), quotes.k.to_numpy()
    spreads = (quotes.ask_volatility - quotes.bid_volatility).fillna(0).to_numpy()
    limits = np.maximum(max(_SDS * sd, _LEAST), spreads)
    found = np.abs(errors) > max(_GROSS_SDS * sd, _GROSS_LEAST)
    for rows in quotes.groupby(["date", "maturity"]).indices.values():
        suspects = rows[(np.abs(errors[rows]) > limits[rows]) & ~found[rows]]
        for i in suspects if len(np.unique(k[rows])) >= _FEWEST_NEIGHBOURS else ():
            near = rows[np.abs(k[rows] - k[i]).argsort()[:_NEIGHBOURS]]
            trend = stats.siegelslopes(errors[near], k[near] - k[i]).intercept
            found[i] = abs(errors[i] - trend) > limits[i]
    return found
