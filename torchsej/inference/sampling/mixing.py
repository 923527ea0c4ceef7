"""R-hat and the ESS of Markov chains (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

Each function takes one parameter's draws, `[chains, iterations]`, and splits every chain in two. It reads
only their ranks, so it holds for a posterior with heavy tails.
"""

import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(draws: np.ndarray) -> float:
    """The larger of the rank-normalised and the folded split R-hat, which compare locations and scales.

    It is infinite if no chain has moved.
    """
    halves = _split(draws)
    ratios = [_variances(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves)))]
    return max(math.sqrt(total / within) if within > 1e-20 else math.inf for within, total in ratios)


def bulk_ess(draws: np.ndarray) -> float:
    """The effective sample size for the posterior's centre."""
    return _ess(_normal_scores(_split(draws)))


def tail_ess(draws: np.ndarray) -> float:
    """The lesser of the effective sample sizes for the 5% and the 95% quantile."""
    return min(_ess(_split(draws <= x).astype(float)) for x in np.quantile(draws, [0.05, 0.95]))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within the chains, and with the variance between them added."""
    return draws.var(1, ddof=1).mean(), draws.var(1).mean() + draws.mean(1).var(ddof=1)


def _ess(draws: np.ndarray) -> float:
    """By Geyer's initial monotone sequence. Pyro's takes memory in the square of the chains' length."""
    length, (within, total) = draws.shape[1], _variances(draws)
    if not total > 0:
        return 0.0
    power = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(0))[:length] / length) / total
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(1).clip(min=0))
    return float(draws.size / max(2 * pairs.sum() - 1, 1 / math.log10(draws.size)))
