"""Tests of forecasts, on arrays. They load no statsmodels, which would double the time of a daily update."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Significance:
    """A test's statistic and p-value. Both are NaN where the data cannot say."""

    statistic: float = math.nan
    p: float = math.nan


@dataclass(frozen=True)
class Regression:
    """A regression of the outcome on the forecast. `unbiased` is Wald's test of intercept 0 and slope 1."""

    residuals: np.ndarray
    intercept: float = math.nan
    slope: float = math.nan
    intercept_error: float = math.nan
    slope_error: float = math.nan
    r2: float = math.nan
    unbiased: Significance = Significance()


def _chi_squared(statistic: float, degrees: int) -> Significance:
    return Significance(float(statistic), float(special.chdtrc(degrees, max(statistic, 0))))


def newey_west(scores: np.ndarray, lags: int) -> np.ndarray:
    """`[K, K]`, the HAC covariance of the sum of `scores` `[T, K]`, with Bartlett's weights."""
    total = scores.T @ scores
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        cross = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return total


def qlike(outcome: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """The loss of each variance forecast, in the form that allows an outcome of zero."""
    return np.log(forecast) + outcome / forecast


def mincer_zarnowitz(outcome: np.ndarray, forecast: np.ndarray, lags: int) -> Regression:
    """Least squares with HAC errors."""
    usable = len(outcome) > 2 and np.isfinite(forecast).all() and np.ptp(outcome) > 0
    if not (usable and np.ptp(forecast) > 1e-6 * np.abs(forecast).max()):
        return Regression(np.full(len(outcome), math.nan))
    design = np.column_stack([np.ones(len(forecast)), forecast])
    projection = np.linalg.pinv(design)
    coefficients = projection @ outcome
    residuals = outcome - design @ coefficients
    covariance = newey_west(projection.T * residuals[:, None], lags)
    errors, gap = np.sqrt(covariance.diagonal()), coefficients - (0, 1)
    wald = (gap / errors) @ np.linalg.pinv(covariance / np.outer(errors, errors)) @ (gap / errors)
    r2 = 1 - residuals.var() / outcome.var()
    return Regression(
        residuals, coefficients[0], coefficients[1], errors[0], errors[1], r2, _chi_squared(wald, 2)
    )


def diebold_mariano(benchmark: np.ndarray, loss: np.ndarray, lags: int) -> Significance:
    """A two-sided test of equal loss, with a HAC error. The statistic is positive if `loss` is lower."""
    gain = benchmark - loss
    if len(gain) < 2 or not np.isfinite(gain).all() or np.ptp(gain) == 0:
        return Significance()
    statistic = gain.sum() / math.sqrt(newey_west((gain - gain.mean())[:, None], lags).item())
    return Significance(float(statistic), math.erfc(abs(statistic) / math.sqrt(2)))


def _log_likelihood(hits: np.ndarray, rate: float | None = None) -> float:
    """The log-likelihood of independent trials, at `rate` or else at the observed rate."""
    count = int(hits.sum())
    rate = count / max(len(hits), 1) if rate is None else rate
    return float(special.xlogy(count, rate) + special.xlog1py(len(hits) - count, -rate))


def kupiec(breaches: np.ndarray, level: float) -> Significance:
    """Whether value at risk is breached at the rate `level`."""
    return _chi_squared(2 * (_log_likelihood(breaches) - _log_likelihood(breaches, level)), 1)


def christoffersen(breaches: np.ndarray, level: float) -> tuple[Significance, Significance]:
    """Whether a breach is independent of the day before's; and that together with Kupiec's test."""
    before, after = breaches[:-1], breaches[1:]
    markov = _log_likelihood(after[before]) + _log_likelihood(after[~before])
    independence = 2 * (markov - _log_likelihood(after))
    return _chi_squared(independence, 1), _chi_squared(independence + kupiec(breaches, level).statistic, 2)


def kolmogorov_smirnov(transforms: np.ndarray) -> Significance:
    """Whether the transforms are uniform. The p-value is the limit's, with Stephens' correction."""
    ordered, size = np.sort(transforms), len(transforms)
    above = ordered - np.arange(size) / size
    distance = float(np.maximum(above, 1 / size - above).max())
    return Significance(distance, float(special.kolmogorov(distance * (size**0.5 + 0.12 + 0.11 / size**0.5))))


def berkowitz(transforms: np.ndarray) -> Significance:
    """Whether their normal scores have mean 0, variance 1 and no autocorrelation, given the first."""
    scores = special.ndtri(np.clip(transforms, 1e-12, 1 - 1e-12))
    if len(scores) < 5 or not np.ptp(scores[1:]) > 0:
        return Significance()
    design, later = np.column_stack([np.ones(len(scores) - 1), scores[:-1]]), scores[1:]
    variance = np.mean((later - design @ np.linalg.lstsq(design, later, rcond=None)[0]) ** 2)
    return _chi_squared(later @ later - len(later) * (1 + math.log(variance)), 3)
