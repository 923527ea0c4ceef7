"""A Pyro model that pools SV's persistence and volatility of volatility across three markets.

python -m examples.pooled_volatility
"""

import math

import pandas as pd
import pyro
import torch
from pyro.distributions import HalfNormal, Normal
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_median
from pyro.optim import ClippedAdam

import torchsej as sej

MARKETS = ("sp500", "nasdaq", "wti")
pf = sej.ParticleFilter(sej.get_model("sv"), particles=512)


def pooled(returns):
    """`returns` is `[markets, days]`, with NaN after the end of a shorter series."""
    centre = pyro.sample("centre", Normal(torch.tensor([3.0, -1.5]), 1.0).to_event(1))
    spread = pyro.sample("spread", HalfNormal(torch.full((2,), 0.5)).to_event(1))
    with pyro.plate("markets", len(returns)):
        own = centre + spread * pyro.sample("offset", Normal(torch.zeros(2), 1.0).to_event(1))
        level = pyro.sample("level", Normal(-8.0, 2.0))
        beta = pyro.deterministic("beta", own[..., 0].sigmoid(), event_dim=0)
        sigma = pyro.deterministic("sigma", own[..., 1].exp(), event_dim=0)
        params = {"mu": 0.0, "alpha": level * (1 - beta), "beta": beta, "sigma": sigma}
        pyro.sample("returns", sej.FilterLikelihood(pf, params, returns.shape[1]), obs=returns)


def main(start="2008-01", end="2008-12", steps=300):
    series = [torch.tensor(sej.load_returns(name, start=start, end=end).to_numpy()) for name in MARKETS]
    returns = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=math.nan)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = AutoNormal(pooled, init_loc_fn=init_to_median)
    svi = SVI(pooled, guide, ClippedAdam({"lr": 0.1, "lrd": 0.05 ** (1 / steps)}), Trace_ELBO())
    losses = [svi.step(returns) for _ in range(steps)]

    predictive = Predictive(pooled, guide=guide, num_samples=200, return_sites=("level", "beta", "sigma"))
    table = {}
    for name, draws in predictive(returns[:, :1]).items():  # these need no filter, so one day will do
        table[name, "sd"], table[name, "mean"] = (x.flatten().numpy() for x in torch.std_mean(draws, 0))
    return pd.DataFrame(table, MARKETS).sort_index(axis=1), losses


if __name__ == "__main__":
    print(main()[0].round(3))
