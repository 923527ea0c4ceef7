"""SV whose log-variance has a small network in its drift, of itself and of yesterday's return.

python -m examples.neural_drift
"""

import torch
from torch import nn
from torch.distributions import Normal, Uniform

import torchsej as sej


class NeuralDrift(sej.Model):
    covariates = ("yesterday",)

    def __init__(self, **options):
        super().__init__(**options)
        self.network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def default_priors(self):
        return {"level": Normal(-9.5, 1), "phi": Uniform(0.8, 1), "sd": Uniform(0, 0.6)}

    def initial_law(self, p):
        return {"h": Normal(0.0, p.sd / (1 - p.phi**2).sqrt())}

    def transition_law(self, p, state):
        inputs = torch.stack([state.h, 100 * p.yesterday.expand_as(state.h)], -1)
        return {"h": Normal(p.phi * state.h + self.network(inputs)[..., 0] / 10, p.sd)}

    def observation(self, p, state):
        return Normal(0.0, ((p.level + state.h) / 2).exp())


PARAMS = {"level": -9.9, "phi": 0.9, "sd": 0.3}


def load(start="2013", end="2015"):
    returns = sej.load_returns("sp500", start=start, end=end)
    return returns.to_frame("return").assign(yesterday=returns.shift(fill_value=0.0))


def main(steps=100):
    """Train the network, and give the log-likelihood at each step."""
    torch.manual_seed(0)
    pf, table, values = sej.ParticleFilter(NeuralDrift(), 512), load(), []
    optimiser = torch.optim.Adam(pf.parameters(), lr=0.03)
    for seed in range(steps):
        optimiser.zero_grad()
        value = pf(table, PARAMS, seed=seed).log_likelihood.sum()
        (-value).backward()
        optimiser.step()
        values.append(value.item())
    return values


if __name__ == "__main__":
    print([round(value, 1) for value in main()[::10]])
