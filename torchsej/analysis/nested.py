"""The Savage-Dickey ratio: the Bayes factor of a restriction, from the run of the full model alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch

from torchsej.inference.posterior import Posterior
from torchsej.inference.proposals import distinct
from torchsej.models.model import Model
from torchsej.models.priors import prior_text
from torchsej.spelling import require_known

_PRIOR_DRAWS = 2**17
_FEWEST_INSIDE = 8  # effective draws


@dataclass(frozen=True)
class Ratio:
    """The log Bayes factor for the restricted model, and its Monte Carlo error.

    If `upper_bound`, the restriction lies beyond the posterior's draws, and the truth may be far lower.
    """

    log_bayes_factor: float
    error: float
    upper_bound: bool


def savage_dickey(posterior: Posterior, restriction: Mapping[str, float]) -> Ratio:
    """Posterior over prior density at the restriction, as the ratio of their masses in a small ball.

    One ball for both needs no correction at the edge of a support, and holds where both densities vanish.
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
    inside = (distance <= radius).double()
    mass = float(weights @ inside)
    prior = model.sample_prior(_PRIOR_DRAWS, seed=0)
    draws = torch.stack([prior[name] for name in restriction], 1)
    count = int((((draws - point) / sd).norm(dim=1) <= radius).sum())
    if count == 0:
        return Ratio(math.nan, math.nan, False)
    variance = float(weights.square() @ (inside - mass) ** 2) / mass**2 + 1 / count
    return Ratio(math.log(mass * _PRIOR_DRAWS / count), math.sqrt(variance), radius > 3 * usual)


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
