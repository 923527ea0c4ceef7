"""Junk among the quotes, told from a model's own misfit, which changes smoothly with the strike."""

import numpy as np
import pandas as pd
import torch

_SDS, _GROSS_SDS = 3.0, 20.0
_LEAST, _GROSS_LEAST = 0.003, 0.15  # of volatility: a smaller error is no outlier, however good the fit
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 15, 5


def robust_sd(errors: np.ndarray) -> float:
    return float(np.median(np.abs(errors)) / 0.6744897501960817)  # the normal's upper quartile


def repeated_median(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Siegel's (1982) slope and intercept along the last axis, for many lines at once."""
    run, rise = (torch.tensor(z[..., None] - z[..., None, :]) for z in (x, y))
    slopes = torch.where(run != 0, rise / run, torch.nan)
    slope = np.median((slopes.nanmedian(-1).values - (-slopes).nanmedian(-1).values).numpy() / 2, -1)
    return slope, np.median(y - slope[..., None] * x, -1)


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
        if len(suspects) and len(np.unique(k[rows])) >= _FEWEST_NEIGHBOURS:
            near = rows[np.abs(k[rows] - k[suspects, None]).argsort()[:, :_NEIGHBOURS]]
            trend = repeated_median(k[near] - k[suspects, None], errors[near])[1]
            found[suspects] = np.abs(errors[suspects] - trend) > limits[suspects]
    return found
