"""Densities that float32 cannot compute are right by default, against scipy's."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as laws
from torch import nn

import torchsej as sej

pytestmark = pytest.mark.filterwarnings("ignore:The fused engine cannot hold")
#: By name: the law in torch and in scipy, given a size and a factor near one.
LAWS = {
    "poisson": (lambda n, f: laws.Poisson(n * f), lambda n, f: stats.poisson(n * f)),
    "binomial": (lambda n, f: laws.Binomial(n, 0.25 * f), lambda n, f: stats.binom(int(n), 0.25 * f)),
    "gamma": (lambda n, f: laws.Gamma(n * f, n), lambda n, f: stats.gamma(n * f, scale=1 / n)),
    "beta": (lambda n, f: laws.Beta(n * f, n + 0 * f), lambda n, f: stats.beta(n * f, n)),
    "far from zero": (lambda n, f: laws.Normal(n * f, 0.1), lambda n, f: stats.norm(n * f, 0.1)),
}


class Scaled(sej.Model):
    """Its state is a constant, so that each increment is the log density of one observation."""

    def __init__(self, name, size):
        super().__init__()
        self.law, self.size = LAWS[name][0], size

    def default_priors(self):
        return {"factor": laws.Uniform(0.999, 1.001)}

    def initial(self, p, noise):
        return sej.State(factor=p.factor)

    def observation(self, p, state):
        return self.law(self.size, state.factor)


def sample_and_scores(name, size, factor, count=20):
    law = LAWS[name][1](size, factor)
    data = law.rvs(count, random_state=0).astype(float)
    return data, law.logpmf(data) if hasattr(law, "logpmf") else law.logpdf(data)


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize(
    ("name", "size"),
    [*(("poisson", 10.0**k) for k in (2, 3, 4, 6, 9)), *((x, 1e7) for x in LAWS if x != "poisson")],
)
def test_each_date_is_within_a_hundredth_of_scipy(name, size, engine):
    data, scores = sample_and_scores(name, size, 1.0003)
    result = sej.ParticleFilter(Scaled(name, size), 8, engine)(data, {"factor": 1.0003}, seed=0)
    np.testing.assert_allclose(result.increments[0], scores, atol=0.01, rtol=0)


def test_counts_near_a_million_keep_the_kernel_and_its_gradient():
    data, _ = sample_and_scores("poisson", 1e6, 1.0)
    factor = torch.tensor(1.001, dtype=torch.float64, requires_grad=True)
    result = sej.ParticleFilter(Scaled("poisson", 1e6), 8, "fused")(data, {"factor": factor}, seed=0)
    result.log_likelihood.backward()
    assert float(factor.grad) == pytest.approx((data / 1.001 - 1e6).sum(), rel=1e-3)


def test_a_model_with_float32_weights_is_run_in_float64_too():
    class Shifted(Scaled):
        def observation(self, p, state):
            return laws.Normal(self.size * state.factor + self.layer(state.factor[..., None])[..., 0], 0.1)

    model, (data, scores) = Shifted("far from zero", 1e8), sample_and_scores("far from zero", 1e8, 1.0)
    model.layer = nn.Linear(1, 1)
    nn.init.zeros_(model.layer.weight), nn.init.zeros_(model.layer.bias)
    with pytest.warns(UserWarning, match="cannot hold these data in float32"):
        result = sej.ParticleFilter(model, 8)(data, {"factor": 1.0}, seed=0)
    result.log_likelihood.backward()
    np.testing.assert_allclose(result.increments[0].detach(), scores, atol=1e-5)
    assert float(model.layer.bias.grad) == pytest.approx(((data - 1e8) / 0.01).sum(), rel=1e-4)


def test_the_evidence_of_counts_near_a_million_is_that_of_quadrature():
    data, _ = sample_and_scores("poisson", 1e6, 1.0003)
    grid = np.linspace(0.999, 1.001, 2001)
    exact = special.logsumexp(stats.poisson.logpmf(data[:, None], 1e6 * grid).sum(0)) - np.log(len(grid))
    posterior = sej.learn(Scaled("poisson", 1e6), data, draws=512, seed=0)
    error = posterior.evidence.log_evidence_error.iloc[-1]
    assert abs(posterior.log_evidence - exact) < 4 * error < 0.5
