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
    return _ess(log_weights.numpy())


def _ess(log_weights: np.ndarray) -> float:
    if not (top := log_weights.max(initial=-math.inf)) > -math.inf:
        return 0.0
    weights = np.exp(log_weights - top)
    return float(weights.sum() ** 2 / np.square(weights).sum())


def largest_step(log_weights: Tensor, pending: Tensor, limit: float, target: float) -> float:
    """The step in (0, `limit`] at which `log_weights + step * pending` has an ESS of `target`.

    It is `limit` if that keeps the ESS above the target, and next to zero if no step does. The search is
    on the step's logarithm, since log weights of 1e20 need a step near 1e-20.
    """
    carried, added = log_weights.numpy(), pending.numpy()
    if _ess(carried + limit * added) >= target:
        return limit
    low, high = math.log(_SMALLEST_STEP), math.log(limit)
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if _ess(carried + math.exp(middle) * added) >= target else (low, middle)
    return math.exp(low)


def flattened(log_weights: Tensor, size: float) -> Tensor:
    """Weights that sum to one, raised to the highest power up to 1 that leaves an ESS of `size`."""
    size = min(size, int(log_weights.isfinite().sum()) / 2)
    return (largest_step(torch.zeros_like(log_weights), log_weights, 1.0, size) * log_weights).softmax(0)


def truncated(log_weights: Tensor, goal: float) -> Tensor:
    """Weights with the same sum, of which none had more than a small share of it (Ionides, 2008).

    One lucky estimate would otherwise hold the ESS under its `goal` for thousands of draws. The cap is a
    share of the sum before truncation, so a draw that has found far more mass still stands out.
    """
    if not (total := log_weights.logsumexp(0)).isfinite():
        return log_weights
    return log_weights.clamp(max=total + math.log(_LARGEST_SHARE / math.sqrt(goal))).log_softmax(0) + total


def log_sum_error(log_weights: Tensor, drawn: int) -> float:
    """The standard error of the log of the weights' sum, if they are what is left of `drawn` draws."""
    return math.sqrt(max(1 / max(ess(log_weights), 1) - 1 / drawn, 0))


def pareto_k_limit(size: int) -> float:
    """The largest k at which `size` weights give reliable estimates (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(size, 10)), 0.7)


@np.errstate(all="ignore")
def pareto_k(log_weights: Tensor) -> float:
    """Pareto's k of the largest weights (Vehtari et al., 2024), by the fit of Zhang and Stephens (2009).

    Above 0.5 the weights behave as if their variance were infinite, and above `pareto_k_limit` their ESS
    overstates their worth. NaN if there are too few weights, or the largest are equal.
    """
    ordered = np.sort(log_weights.numpy())
    size = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    if size < _LEAST_TAIL or not ordered[-1] > -math.inf:
        return math.nan
    weights = np.exp(ordered[-size - 1 :] - ordered[-1])
    excess = weights[1:] - weights[0]
    if not (quartile := excess[int(size / 4 + 0.5) - 1]) > 1e-200:
        return math.inf if weights[0] < 1e-200 else math.nan
    rates = 1 / excess[-1] + (1 - np.sqrt(40 / (np.arange(40) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    fits = size * (np.log(-rates / shapes) - shapes)
    rate = np.average(rates, weights=np.exp(fits - fits.max()))
    return float(size * np.log1p(-rate * excess).mean() + 5) / (size + 10)  # with a weak prior at 0.5
