"""Models as researchers write them, each with parameters at which to try it."""

from typing import ClassVar

import torch
from torch.distributions import Bernoulli, Binomial, LogNormal, Normal, Poisson, Uniform

import torchsej as sej
from tests.known import sp500


class Ricker(sej.Model):
    """Counts of a population whose map is chaotic, so that no coarse grid can follow it."""

    at: ClassVar = {"log_r": 3.8, "sigma": 0.3, "phi": 10.0}

    def default_priors(self):
        return {"log_r": Uniform(2.0, 5.0), "sigma": Uniform(0.05, 1.0), "phi": Uniform(4.0, 20.0)}

    def initial_law(self, p):
        return {"x": Normal(1.0, 0.5)}

    def transition_law(self, p, state):
        return {"x": Normal(p.log_r + state.x - state.x.exp(), p.sigma)}

    def observation(self, p, state):
        return Poisson(p.phi * state.x.exp())


class Epidemic(sej.Model):
    """Influenza in a school of 763."""

    at: ClassVar = {"beta": 2.2, "gamma": 0.6, "seen": 0.9}

    def default_priors(self):
        return {"beta": Uniform(1.0, 5.0), "gamma": Uniform(0.2, 1.5), "seen": Uniform(0.5, 1.0)}

    def initial(self, p, noise):
        return sej.State(well=torch.full_like(p.beta, 760.0), ill=torch.full_like(p.beta, 3.0))

    def transition(self, p, state, noise):
        new = noise.sample(Binomial(state.well, 1 - (-p.beta * state.ill / 763).exp()))
        cured = noise.sample(Binomial(state.ill, 1 - (-p.gamma).exp()))
        return state.replace(well=state.well - new, ill=state.ill + new - cured)

    def observation(self, p, state):
        return Poisson(p.seen * state.ill + 1e-3)


class Multifractal(sej.Model):
    """Calvet and Fisher's, with five components, so 32 states."""

    at: ClassVar = {"sigma": 0.013, "m0": 1.45, "b": 3.0, "g": 0.2}

    def default_priors(self):
        return {
            "sigma": LogNormal(-4.5, 0.6),
            "m0": Uniform(1.0, 1.9),
            "b": Uniform(1.5, 10.0),
            "g": Uniform(0.01, 0.99),
        }

    def initial_law(self, p):
        return {"high": Bernoulli(p.g.new_full((1, 1, 5), 0.5))}

    def transition_law(self, p, state):
        flip = (1 - (1 - p.g[..., None]) ** (p.b[..., None] ** torch.arange(-4, 1, dtype=p.g.dtype))) / 2
        return {"high": Bernoulli(state.high * (1 - flip) + (1 - state.high) * flip)}

    def observation(self, p, state):
        m0 = p.m0[..., None]
        return Normal(0.0, p.sigma * (state.high * m0 + (1 - state.high) * (2 - m0)).prod(-1).sqrt())


class Rough(sej.Model):
    """Four mean-reverting factors that share one shock, with leverage."""

    at: ClassVar = {"level": -9.3, "hurst": 0.15, "nu": 0.35, "rho": -0.7}

    def default_priors(self):
        return {
            "level": Normal(-9.5, 1.0),
            "hurst": Uniform(0.02, 0.5),
            "nu": Uniform(0.02, 0.8),
            "rho": Uniform(-1.0, 1.0),
        }

    def rates(self, p):
        return torch.logspace(-2.3, 0, 4, dtype=p.nu.dtype)

    def log_variance(self, p, state):
        weights = self.rates(p) ** (0.5 - p.hurst[..., None])
        return p.level + (weights * state.factors).sum(-1) / weights.sum(-1)

    def initial(self, p, noise):
        root = torch.linalg.cholesky(1 / (1 - (-self.rates(p)[:, None] - self.rates(p)).exp()))
        return sej.State(
            factors=p.nu[..., None] * (torch.stack([noise.normal() for _ in range(4)], -1) @ root.T)
        )

    def transition(self, p, state, noise):
        return state

    def observation(self, p, state):
        return Normal(0.0, (self.log_variance(p, state) / 2).exp())

    def feedback(self, p, state, y, noise):
        shock = p.rho * y * (-self.log_variance(p, state) / 2).exp() + (1 - p.rho**2).sqrt() * noise.normal()
        return state.replace(factors=(-self.rates(p)).exp() * state.factors + (p.nu * shock)[..., None])


def with_data(kind, periods=None):
    """The model, and so many simulated periods or else the returns of 2007 and 2008."""
    model = kind()
    return model, sej.simulate(model, model.at, periods, seed=0).returns[0] if periods else sp500(
        "2007", "2008"
    )
