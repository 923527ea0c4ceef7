"""A new model in ten lines, learned on the fused engine: stochastic volatility with Student-t returns.

Run it with either of:

    python -m examples.new_model
    torchsej learn sp500 --start 2007 --end 2008 --model examples.new_model:HeavyTails
"""

from torch.distributions import Normal, StudentT, Uniform

import torchsej as sej


class HeavyTails(sej.Model):
    def default_priors(self):
        return {"level": Normal(-9, 1), "phi": Uniform(0.8, 1), "sd": Uniform(0, 0.6), "nu": Uniform(2, 30)}

    def initial_law(self, p):
        return {"h": Normal(p.level, p.sd / (1 - p.phi**2).sqrt())}

    def transition_law(self, p, state):
        return {"h": Normal(p.level + p.phi * (state.h - p.level), p.sd)}

    def observation(self, p, state):
        return StudentT(p.nu, 0.0, (state.h / 2).exp())


def main(end="2008"):
    returns = sej.load_returns("sp500", start="2007", end=end)
    return sej.learn(HeavyTails(), returns, engine="fused", seed=0)


if __name__ == "__main__":
    print(main())
