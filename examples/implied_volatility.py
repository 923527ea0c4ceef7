"""SV that also sees the logarithm of the VIX, on the dates that have one.

python -m examples.implied_volatility
"""

import torch
from torch.distributions import Normal, Uniform

import torchsej as sej


class SeesVix(sej.Model):
    observed = ("return", "log_vix")

    def default_priors(self):
        variance = {"level": Normal(-9.5, 1), "phi": Uniform(0.8, 1), "sd": Uniform(0, 0.6)}
        return variance | {"usual_log_vix": Normal(2.8, 0.5), "error": Uniform(0.02, 0.5)}

    def initial_law(self, p):
        return {"h": Normal(p.level, p.sd / (1 - p.phi**2).sqrt())}

    def transition_law(self, p, state):
        return {"h": Normal(p.level + p.phi * (state.h - p.level), p.sd)}

    def observation(self, p, state):
        means = torch.stack([0 * state.h, p.usual_log_vix + (state.h - p.level) / 2], -1)
        return Normal(means, torch.stack([(state.h / 2).exp(), p.error.expand_as(state.h)], -1))


PARAMS = {"level": -9.9, "phi": 0.97, "sd": 0.2, "usual_log_vix": 2.7, "error": 0.15}


def load(start="2013", end="2015"):
    """The built-in VIX begins in 2014, so the dates before have a return alone."""
    log_vix = 2.62 + sej.load_returns("vix").cumsum()  # from its first close, 13.76
    return sej.load_returns("sp500", start=start, end=end).to_frame("return").join(log_vix.rename("log_vix"))


if __name__ == "__main__":
    print(sej.learn(SeesVix(), load(), engine="fused", seed=0))
