"""The log evidence by plain importance sampling, written apart from the samplers in order to check them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import multivariate_t
from torch.distributions import Transform, biject_to, constraints

import torchsej as sej

_FREEDOM = 10


@dataclass(frozen=True)
class Evidence:
    """`error` is the standard error of `log_evidence`, and is itself rough at a small `ess`."""

    log_evidence: float
    error: float
    ess: float


def importance_sampled(run: sej.Posterior, draws: int, particles: int, seed: int) -> Evidence:
    """One round from a multivariate t, with the run's moments in logs and logits, and with fresh filters.

    The run gives the proposal and nothing else, so the evidence is unbiased whatever the run got wrong.
    """
    model = run.model
    maps = {name: _onto(prior.support) for name, prior in model.free_priors.items()}
    fitted = np.column_stack([to_support.inv(run.params[name].double()) for name, to_support in maps.items()])
    weights = run.weights.double().numpy()
    mean = np.average(fitted, axis=0, weights=weights)
    scale = np.atleast_2d(np.cov(fitted.T, aweights=weights, ddof=0))
    scale += np.diag(0.03 * scale.diagonal() + 1e-6)  # few distinct draws make some directions too narrow
    proposal = multivariate_t(mean, scale, _FREEDOM, seed=seed)
    z = proposal.rvs(draws).reshape(draws, -1)
    free = dict(zip(maps, torch.from_numpy(z).unbind(1), strict=True))
    params = {name: maps[name](x) for name, x in free.items()}
    log_weights = (
        sej.ParticleFilter(model, particles)(run.returns, params, seed=seed).log_likelihood
        + model.log_prior(params)
        + sum(maps[name].log_abs_det_jacobian(x, params[name]) for name, x in free.items())
        - torch.from_numpy(proposal.logpdf(z))
    )
    ess = 1 / float(log_weights.softmax(0).square().sum())
    error = math.sqrt(max(1 / ess - 1 / draws, 0))
    return Evidence(float(log_weights.logsumexp(0)) - math.log(draws), error, ess)


def _onto(support: constraints.Constraint | None) -> Transform:
    """From the real line. A truncated prior's interval may have no upper end, which `biject_to` needs."""
    if isinstance(support, constraints.interval) and support.upper_bound == math.inf:
        support = constraints.greater_than(support.lower_bound)
    return biject_to(support)
