"""A variance that decays, and is topped up each day by a gamma draw (Barndorff-Nielsen and Shephard, 2001).

python -m examples.gamma_variance
"""

from torch.distributions import LogNormal, Normal, Uniform

import torchsej as sej


class GammaVariance(sej.Model):
    def default_priors(self):
        return {"mean": LogNormal(-9.5, 1), "phi": Uniform(0.5, 1), "shape": LogNormal(-1.5, 1)}

    def initial(self, p, noise):
        shape = p.shape * (1 + p.phi) / (1 - p.phi)  # for the stationary mean and variance
        return sej.State(variance=p.mean / shape * noise.gamma(shape))

    def transition(self, p, state, noise):
        news = p.mean / p.shape * noise.gamma(p.shape)
        return state.replace(variance=p.phi * state.variance + (1 - p.phi) * news)

    def observation(self, p, state):
        return Normal(0.0, state.variance.sqrt())


PARAMS = {"mean": 7e-5, "phi": 0.85, "shape": 0.15}


def load(start="2013", end="2015"):
    return sej.load_returns("sp500", start=start, end=end)


if __name__ == "__main__":
    print(sej.learn(GammaVariance(), load(), engine="fused", seed=0))
