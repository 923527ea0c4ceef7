"""Posteriors for the tests: some learned once, and some put together from known parameters."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import torch

import torchsej as sej
from tests.known import repeated, sp500
from tests.models.test_every_model import typical
from torchsej.filters.results import FilterState
from torchsej.forecasting.by_date import opening_draws

GARCH = {"mu": 3e-4, "omega": 4e-6, "alpha": 0.1, "beta": 0.85}


def dated(values):
    return pd.Series(
        np.asarray(values, float), pd.bdate_range("2001-01-01", periods=len(values), name="date")
    )


def held(model, params, returns, log_evidence=None):
    """A posterior that holds the same equally weighted draws, with initial states, on every date."""
    size = len(next(iter(params.values())))
    draws = opening_draws(model, params, size, dict.fromkeys(model.covariates, 0.0))
    state = sej.State({name: x[:, None] for name, x in draws.items() if name not in params})
    zeros = torch.zeros(size, 1)
    empty = pd.DataFrame({"log_evidence": np.nan, "increment": np.nan}, returns.index)
    return sej.Posterior(
        model=model,
        method="test",
        returns=returns,
        params=params,
        weights=torch.full((size,), 1 / size, dtype=torch.float64),
        state=FilterState(state, zeros, zeros.long(), tuple(state), len(returns)),
        parameters=empty,
        states=empty,
        evidence=empty,
        log_evidence=log_evidence,
        draws_by_date={name: x.float().expand(len(returns), *x.shape) for name, x in draws.items()},
    )


def at_typical(name, returns, size=64):
    return held(*typical(name, size), returns)


def at_garch(returns, log_evidence=None, **changes):
    return held(sej.get_model("garch"), repeated(GARCH | changes, 64), returns, log_evidence)


def quietly(model, returns, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sej.ConvergenceWarning)
        return sej.learn(model, returns, **{"seed": 0, "engine": "torch"} | options)


class Gaussian(sej.Model):
    """Independent normal returns of known sd, whose evidence has a closed form."""

    deterministic = True
    SD, PRIOR_SD = 0.01, 0.002

    def default_priors(self):
        return {"mu": torch.distributions.Normal(0.0, self.PRIOR_SD)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return torch.distributions.Normal(p.mu, torch.full_like(p.mu, self.SD))


@cache
def learned_garch(**priors):
    return quietly(sej.get_model("garch", priors=priors), sp500("2007-07", "2007-12"), draws=128)
