"""Three assets that share one factor with stochastic volatility, each with a volatility of its own too.

python -m examples.factor_volatility
"""

import pandas as pd
import torch
from torch.distributions import MultivariateNormal, Normal, Uniform

import torchsej as sej


class OneFactor(sej.Model):
    observed = ("sp500", "nasdaq", "wti")

    def default_priors(self):
        each = {f"level_{name}": Normal(-10, 2) for name in ("factor", *self.observed)}
        return each | {"phi": Uniform(0.8, 1), "sd": Uniform(0, 0.6), "b2": Normal(1, 1), "b3": Normal(0, 1)}

    def initial_law(self, p):  # four log-variances, each less its level
        return {"h": Normal(p.sd.new_zeros(1, 1, 4), (p.sd / (1 - p.phi**2).sqrt())[..., None])}

    def transition_law(self, p, state):
        return {"h": Normal(p.phi[..., None] * state.h, p.sd[..., None])}

    def observation(self, p, state):
        v = (torch.stack([p.level_factor, p.level_sp500, p.level_nasdaq, p.level_wti], -1) + state.h).exp()
        b = torch.stack([torch.ones_like(p.b2), p.b2, p.b3], -1)[..., None]  # the loadings
        return MultivariateNormal(v.new_zeros(3), v[..., :1, None] * (b @ b.mT) + v[..., 1:].diag_embed())


PARAMS = {"level_factor": -9.8, "level_sp500": -12.5, "level_nasdaq": -11.8, "level_wti": -8.3}
PARAMS |= {"phi": 0.95, "sd": 0.2, "b2": 1.1, "b3": 0.6}


def load(start="2013", end="2015"):
    """A market that is closed while another is open has a gap."""
    returns = {name: sej.load_returns(name, start=start, end=end) for name in OneFactor.observed}
    return pd.DataFrame(returns)


if __name__ == "__main__":
    print(sej.learn(OneFactor(), load(), engine="fused", seed=0))
