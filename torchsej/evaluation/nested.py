"""The Savage-Dickey ratio: the Bayes factor of a restriction, from the run of the full model alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp

from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling.proposals import distinct
from torchsej.models.model import Model
from torchsej.models.priors.prior import prior_text
from torchsej.spelling import require_known

_PRIOR_DRAWS = 2**17
_FEWEST_INSIDE = 8  # effective draws
_RIDGE = 2e-4  # keeps the slope finite


@dataclass(frozen=True)
class Ratio:
    """The log Bayes factor for the restricted model, and its Monte Carlo error.

    If `upper_bound`, the restriction lies beyond the posterior's draws, and the truth may be far lower.
    """

    log_bayes_factor: float
    error: float
    upper_bound: bool


def savage_dickey(posterior: PosteriorData, restriction: Mapping[str, float]) -> Ratio:
    """Posterior over prior density at the restriction, from the draws of both in a small ball around it.

    Fitting the ratio itself holds where both densities vanish. Its slope matters at the edge of a support,
    where the draws lie on one side only.
    """
    model = posterior.model
    for name, value in restriction.items():
        require_known(f"free {model.name} parameter", name, model.free_priors)
        low, high = model.limits(name)
        if not (math.isfinite(value) and low <= value <= high):
            raise ValueError(f"{name} = {value:g} is outside its support, {low:g} to {high:g}.")
    point = torch.tensor(list(restriction.values()), dtype=torch.float64)
    theta = torch.stack([posterior.params[name].cpu() for name in restriction], 1)
    theta, weights = distinct(theta, posterior.weights.cpu().double())
    size, sd = float(1 / weights.square().sum()), (weights @ (theta - weights @ theta) ** 2).sqrt()
    if size < 2 * _FEWEST_INSIDE:
        return Ratio(math.nan, math.nan, False)

    distance, order = ((theta - point) / sd).norm(dim=1).sort()
    weights = weights[order]
    enough = int((weights.cumsum(0) ** 2 >= _FEWEST_INSIDE * weights.square().cumsum(0)).int().argmax())
    usual = size ** (-1 / (len(point) + 4))  # Scott's rule, in posterior sds
    radius = max(usual, float(distance[enough]))
    prior = model.sample_prior(_PRIOR_DRAWS, seed=0)
    before = (torch.stack([prior[name] for name in restriction], 1) - point) / (sd * radius)
    before, inside = before[before.norm(dim=1) <= 1], distance <= radius
    after, far = (theta[order][inside] - point) / (sd * radius), radius > 3 * usual
    if len(before) == 0:
        return Ratio(math.nan, math.nan, False)
    if far or len(before) < _FEWEST_INSIDE:  # no slope, which leaves the ratio of the masses
        before, after = before[:, :0], after[:, :0]
    log_ratio, variance = _local_ratio(after.numpy(), weights[inside].numpy(), before.numpy())
    return Ratio(log_ratio, math.sqrt(max(variance - 1 / size, 0)), far)


def _local_ratio(after: np.ndarray, weights: np.ndarray, before: np.ndarray) -> tuple[float, float]:
    """The intercept of a log-linear fit to the density ratio, by local likelihood, and its variance.

    `after` and `before` are the posterior's and the prior's draws inside the ball, measured from its centre.
    """
    mean, slope = weights @ after / weights.sum(), np.zeros(after.shape[1])
    if len(slope):
        slope = minimize(lambda b: logsumexp(before @ b) - mean @ b + _RIDGE * b @ b, slope).x
    intercept = math.log(weights.sum() * _PRIOR_DRAWS) - logsumexp(before @ slope)
    fitted = np.exp(intercept + before @ slope) / _PRIOR_DRAWS
    after, before = (np.column_stack([np.ones(len(x)), x]) for x in (after, before))
    influence = np.linalg.pinv(before.T * fitted @ before)[0]
    variance = np.sum((weights * (after @ influence)) ** 2) + np.sum((fitted * (before @ influence)) ** 2)
    return float(intercept), float(variance)


def restriction_between(full: Model, restricted: Model) -> dict[str, float]:
    """The values at which `full` becomes `restricted`; empty unless they agree in all else, priors too."""
    shared = all(
        name in full.priors and prior_text(full.priors[name]) == prior_text(prior)
        for name, prior in restricted.free_priors.items()
    )
    if not (shared and isinstance(restricted, type(full))):
        return {}
    held = restricted.bind(restricted.sample_prior(2, seed=0))
    others = [name for name in full.priors if name not in restricted.free_priors]
    if any(name not in held or held[name][0] != held[name][1] for name in others):
        return {}
    values = {name: float(held[name][0]) for name in others}
    if any(full.priors[name] != values[name] for name in others if name not in full.free_priors):
        return {}
    return {name: value for name, value in values.items() if name in full.free_priors}
