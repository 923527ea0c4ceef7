"""What a set of importance weights is worth, and how to flatten them."""

import math

import numpy as np
import torch
from torch import Tensor

_SMALLEST_STEP = 1e-100
#: One weight's largest share of the sum is this over the root of the goal: a sixth of the variance.
_LARGEST_SHARE = 0.4
_LEAST_TAIL = 5  # weights, below which no tail can be fitted


def ess(log_weights: Tensor) -> float:
    """The effective sample size; 0 if every weight is zero."""
    return float(effective_sizes(log_weights.numpy()))


def effective_sizes(log_weights: np.ndarray) -> np.ndarray:
    """The `ess` of each row of `log_weights` `[..., N]`."""
    weights = relative_weights(log_weights)
    return np.square(weights.sum(-1)) / np.maximum(np.square(weights).sum(-1), 1)


def relative_weights(log_weights: np.ndarray) -> np.ndarray:
    """`[..., N]`, each weight over the largest in its row, or all zero."""
    return np.exp(log_weights - log_weights.max(-1, initial=np.finfo(log_weights.dtype).min, keepdims=True))


def largest_step(log_weights: Tensor, pending: Tensor, limit: float, target: float) -> float:
    """The step in (0, `limit`] at which `log_weights + step * pending` has an ESS of `target`.

    It is `limit` if that keeps the ESS above the target, and next to zero if no step does. The search is
    on the step's logarithm, since log weights of 1e20 need a step near 1e-20.
    """
    from scipy.optimize import brentq  # slow to load, and an ordinary day's update does not need it

    carried, added = log_weights.numpy(), pending.numpy()

    def surplus(log_step: float) -> float:
        return float(effective_sizes(carried + math.exp(log_step) * added)) - target

    low, high = math.log(_SMALLEST_STEP), math.log(limit)
    if surplus(high) >= 0:
        return limit
    return math.exp(low if surplus(low) < 0 else brentq(surplus, low, high, xtol=1e-6, maxiter=500))


def flattened(log_weights: Tensor, size: float) -> Tensor:
    """Weights that sum to one, raised to the highest power up to 1 that leaves an ESS of `size`."""
    size = min(size, int(log_weights.isfinite().sum()) / 2)
    return (largest_step(torch.zeros_like(log_weights), log_weights, 1.0, size) * log_weights).softmax(0)


def truncated(log_weights: Tensor, goal: float) -> Tensor:
    """Weights with the same sum, of which none had more than a small share of it (Ionides, 2008).

    One lucky estimate would otherwise hold the ESS under its `goal` for thousands of draws. The cap is a
    share of the sum before truncation, so a draw that has found far more mass still stands out. On a noisy
    target it saves a third of the work.
    """
    if not (total := log_weights.logsumexp(0)).isfinite():
        return log_weights
    return log_weights.clamp(max=total + math.log(_LARGEST_SHARE / math.sqrt(goal))).log_softmax(0) + total


def log_sum_error(log_weights: np.ndarray, drawn: int) -> np.ndarray:
    """The standard error of the log of each row's sum, if its weights are what is left of `drawn` draws."""
    return np.sqrt(np.maximum(1 / np.maximum(effective_sizes(log_weights), 1) - 1 / drawn, 0))


def pareto_k_limit(size: int) -> float:
    """The largest k at which `size` weights give reliable estimates (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(size, 10)), 0.7)


@np.errstate(all="ignore")
def pareto_k(log_weights: np.ndarray) -> np.ndarray:
    """Pareto's k of each row's largest weights (Vehtari et al., 2024), as Zhang and Stephens (2009) fit it.

    Above 0.5 the weights behave as if their variance were infinite, and above `pareto_k_limit` their ESS
    overstates their worth. NaN if there are too few weights, or the largest are equal.
    """
    size = int(min(log_weights.shape[-1] / 5, 3 * math.sqrt(log_weights.shape[-1])))
    if size < _LEAST_TAIL:
        return np.full(log_weights.shape[:-1], math.nan)
    ordered = np.sort(log_weights)
    weights = np.exp(ordered[..., -size - 1 :] - ordered[..., -1:])
    excess = weights[..., 1:] - weights[..., :1]
    quartile = excess[..., int(size / 4 + 0.5) - 1]
    rates = 1 / excess[..., -1:] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * quartile[..., None])
    shapes = np.log1p(-rates[..., None] * excess[..., None, :]).mean(-1)
    fits = relative_weights(size * (np.log(-rates / shapes) - shapes))
    rate = (rates * fits).sum(-1, keepdims=True) / fits.sum(-1, keepdims=True)
    k = (size * np.log1p(-rate * excess).mean(-1) + 5) / (size + 10)  # with a weak prior at 0.5
    return np.where(quartile > 1e-200, k, np.where(weights[..., 0] < 1e-200, math.inf, math.nan))
