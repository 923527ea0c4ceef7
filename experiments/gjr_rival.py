"""The practitioner's rival: GJR-GARCH(1, 1) with Hansen's skewed t errors, and any further series.

The variance of a day gains a multiple of each series' value on the day before, as in Blair, Poon and Taylor
(2001). `arch` has no such regressors, so only its density is used. Returns are in percent, as it prefers.
"""

import math

import numpy as np
import pandas as pd
from arch.univariate import SkewStudent
from scipy.optimize import minimize
from scipy.signal import lfilter

_LAW = SkewStudent()
# mu, omega, alpha, gamma, beta, the degrees of freedom over ten, and the skew. Each series adds a loading.
_START, _LOADING_START = (0.03, 0.01, 0.01, 0.1, 0.85, 0.8, 0.0), 0.03
_LEAST_VARIANCE = 0.01
_BACKCAST = 0.94 ** np.arange(75)  # the weights of the first squared returns in the variance before them


def _bounds(series: int) -> list[tuple[float, float]]:
    """Beside a further series omega and alpha may be negative, which makes the rival much stronger."""
    least = -1.0 if series else 1e-8
    return [(-1, 1), (least, 10), (least, 1), (0, 1), (0, 1), (0.21, 30), (-0.9, 0.9), *[(0, 10)] * series]


def _variances(theta: np.ndarray, percent: np.ndarray, series: np.ndarray) -> np.ndarray:
    mu, omega, alpha, gamma, beta = theta[:5]
    shocks, first = percent - mu, percent[: len(_BACKCAST)]
    start = omega + (alpha + gamma / 2 + beta) * np.average((first - first.mean()) ** 2, weights=_BACKCAST)
    news = omega + (alpha + gamma * (shocks < 0)) * shocks**2 + series @ theta[len(_START) :]
    return lfilter([1.0], [1.0, -beta], np.concatenate([[start], news[:-1]])).clip(min=_LEAST_VARIANCE)


def _log_scores(theta: np.ndarray, percent: np.ndarray, series: np.ndarray) -> np.ndarray:
    shape = np.array([10 * theta[5], theta[6]])
    return _LAW.loglikelihood(shape, percent - theta[0], _variances(theta, percent, series), individual=True)


def gjr_forecasts(returns: pd.Series, first_year: int, variances: pd.DataFrame | None = None) -> pd.DataFrame:
    """A table like that of `predictions`, refitted before each year to all the earlier dates.

    Args:
        variances: the further series, as daily variances in decimals. A missing value is the last one known.
    """
    percent = 100 * returns.to_numpy()
    series = 100**2 * pd.DataFrame(variances, returns.index).ffill().fillna(0.0).to_numpy(float)
    theta, years = np.array([*_START, *[_LOADING_START] * series.shape[1]]), []
    for year in range(first_year, returns.index[-1].year + 1):
        known, end = len(returns[: str(year - 1)]), len(returns[: str(year)])
        theta = minimize(
            lambda x, known=known: -_log_scores(x, percent[:known], series[:known]).mean(),
            theta,
            method="SLSQP",
            bounds=_bounds(series.shape[1]),
            options={"ftol": 1e-10, "maxiter": 300},
        ).x
        mu, shape = theta[0], np.array([10 * theta[5], theta[6]])
        sd = np.sqrt(_variances(theta, percent, series)[known:end])
        columns = {
            "variance": (sd / 100) ** 2,
            "volatility": sd * math.sqrt(252) / 100,
            "log_score": _log_scores(theta, percent, series)[known:end] + math.log(100),
            "pit": _LAW.cdf((percent[known:end] - mu) / sd, shape),
            "value_at_risk_01": -(mu + sd * _LAW.ppf(0.01, shape)) / 100,
            "value_at_risk_05": -(mu + sd * _LAW.ppf(0.05, shape)) / 100,
        }
        years.append(pd.DataFrame(columns, returns.index[known:end]))
    return pd.concat(years).reindex(returns.index).assign(**{"return": returns})
