"""Models as users would write them, and the Kalman filter that gives their exact answers."""

import math

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal, Uniform

import torchsej as sej

LINEAR = {"decay": 0.7, "loading": 0.4, "spread": 0.6}
_MIXING = torch.tensor([[1.0, 0.3], [-0.2, 0.8]])
_ERRORS = torch.tensor([[0.8, 0.0], [0.4, 0.7]])


class Linear(sej.Model):
    """A vector state, pushed by a covariate and seen in two columns with correlated errors."""

    observed, covariates = ("a", "b"), ("push",)

    def default_priors(self):
        return {"decay": Uniform(-0.95, 0.95), "loading": Normal(0.0, 1.0), "spread": Uniform(0.1, 2.0)}

    def initial_law(self, p):
        return {"x": Normal(p.decay.new_zeros(1, 1, 2), 1.0)}

    def transition_law(self, p, state):
        mean = p.decay[..., None] * state.x @ _MIXING.to(state.x).T + (p.loading * p.push)[..., None]
        return {"x": Normal(mean, p.spread[..., None])}

    def observation(self, p, state):
        return MultivariateNormal(state.x, scale_tril=self.errors().to(state.x))

    def errors(self):
        return _ERRORS


class Unrelated(Linear):
    """The same with independent errors, written as a plain normal."""

    def observation(self, p, state):
        return Normal(state.x, self.errors().diagonal().to(state.x))

    def errors(self):
        return _ERRORS.diagonal().diag()


class Guided(Linear):
    """The same with a proposal that is learned."""

    def __init__(self, **options):
        super().__init__(**options)
        self.gain, self.log_width = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.full((2,), 0.7))

    def proposal_law(self, p, state, y):
        blind = self.transition_law(p, state)["x"]
        return {"x": Normal(blind.loc + self.gain * (y - blind.loc), blind.scale * self.log_width.exp())}


class Networked(Linear):
    """The same with a network in place of the loading, and no parameters but its weights."""

    def __init__(self, dropout=0.0, **options):
        super().__init__(**options)
        self.net = nn.Sequential(nn.Dropout(dropout), nn.Linear(1, 1, bias=False))
        nn.init.constant_(self.net[1].weight, LINEAR["loading"])

    def default_priors(self):
        return {}

    def initial_law(self, p):
        return {"x": Normal(p.push.new_zeros(1, 1, 2), 1.0)}

    def transition_law(self, p, state):
        mean = LINEAR["decay"] * state.x @ _MIXING.to(state.x).T + self.net(p.push)[..., None]
        return {"x": Normal(mean, LINEAR["spread"])}


class Tilted(sej.Model):
    """Returns whose mean follows a covariate: a regression, with no state."""

    covariates, deterministic = ("signal",), True

    def default_priors(self):
        return {"slope": Normal(0.0, 0.02), "sd": Uniform(0.001, 0.05)}

    def initial_law(self, p):
        return {}

    def observation(self, p, state):
        return Normal(p.slope * p.signal, p.sd)


class Drifting(sej.Model):
    """A scalar AR(1) seen through noise, which the fused engine can run."""

    observed = "level"

    def default_priors(self):
        return {"decay": Uniform(0.0, 0.95)}

    def initial_law(self, p):
        return {"x": Normal(0.0, 1.0)}

    def transition_law(self, p, state):
        return {"x": Normal(p.decay * state.x, 1.0)}

    def observation(self, p, state):
        return Normal(state.x, 1.0)


def linear_table(periods, seed=0, gaps=True):
    """Simulated from `Linear`, with some whole periods and some single cells missing."""
    push = np.random.default_rng(seed).normal(size=(periods, 1))
    y = sej.simulate(Linear(), LINEAR, periods, seed=seed, covariates=push).returns[0].numpy()
    if gaps:
        y[3::7] = y[1::9, 0] = y[5::11, 1] = math.nan
    return pd.DataFrame(np.hstack([y, push]), pd.bdate_range("2020", periods=periods), ["a", "b", "push"])


def kalman(table, decay, loading, spread, errors=_ERRORS):
    """The exact log-likelihood `[N]` and filtered means `[N, T, 2]`, in torch for the sake of gradients."""
    decay, loading, spread = (
        torch.as_tensor(x, dtype=torch.float64).reshape(-1, 1, 1) for x in (decay, loading, spread)
    )
    unit, moves = torch.eye(2, dtype=torch.float64), decay * _MIXING.double()
    mean, variance, total, means = torch.zeros(2, 1, dtype=torch.float64), unit, 0, []
    for row in torch.tensor(table[["a", "b", "push"]].to_numpy()):
        mean, variance = moves @ mean + loading * row[2], moves @ variance @ moves.mT + spread**2 * unit
        if (seen := ~row[:2].isnan()).any():
            look, y = unit[seen], row[:2][seen]
            covariance = look @ (variance + (errors @ errors.T).double()) @ look.T
            total = total + MultivariateNormal((look @ mean)[..., 0], covariance).log_prob(y)
            gain = variance @ look.T @ covariance.inverse()
            mean, variance = mean + gain @ (y[:, None] - look @ mean), variance - gain @ look @ variance
        means.append(mean[..., 0])
    return total, torch.stack(means, 1)
