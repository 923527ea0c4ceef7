import math
import platform
import re
import warnings

import pytest
import torch
from scipy import stats
from torch.distributions import Beta, Binomial, Normal, StudentT

import torchsej as sej
from tests.known import SE_PAPER, SV_2007, assert_mean, assert_unbiased, repeated, sp500
from torchsej.filters.engines.cpu.codegen import step_library
from torchsej.filters.particle_filter import filtering_of
from torchsej.models.builtin.stochastic_volatility import StochasticVolatility
from torchsej.observations.kinds import COMPLETE


class Probe(sej.Model):
    """Reports `fields(x, noise)` for each row's parameter x."""

    def __init__(self, fields):
        super().__init__()
        self.fields = fields

    def default_priors(self):
        return {"x": Normal(0.0, 1.0)}

    def initial(self, p, noise):
        return sej.State(x=p.x)

    def step(self, p, state, y, noise):
        return state.replace(**self.fields(state.x, noise)), torch.zeros_like(y)


def run(fields, x, particles=1):
    with warnings.catch_warnings(action="error"):
        return sej.ParticleFilter(Probe(fields), particles, "fused")([0.0], {"x": x}, seed=0).state.values


FUNCTIONS = {
    "exp": torch.exp,
    "expm1": torch.expm1,
    "log": torch.log,
    "log1p": torch.log1p,
    "lgamma": lambda x: torch.lgamma(x.abs()),
    "erf": torch.erf,
    "erfc": torch.erfc,
    "erfcx": lambda x: torch.special.erfcx(x.clamp(min=-3)),
    "ndtr": torch.special.ndtr,
    "log_ndtr": torch.special.log_ndtr,
    "logaddexp": lambda x: torch.logaddexp(x, 1 - 2 * x),
    "sigmoid": torch.sigmoid,
    "softplus": torch.nn.functional.softplus,
    "tanh": torch.tanh,
    "powers": lambda x: (
        x.abs() ** 0.3 + x**3 + x**-2 + 2 ** x.clamp(-9, 9) + x.abs().rsqrt() + x.abs() ** x.tanh()
    ),
    "rounding": lambda x: (
        x.floor() + 2 * x.ceil() + x.sign() + x.long() + torch.div(x, 2, rounding_mode="floor")
    ),
    "extremes": lambda x: torch.maximum(x, -2 * x) + torch.minimum(x, x * x) + x.relu() + x.clamp(-1, 2),
    "logic": lambda x: (
        torch.where((x > 1) & ~(x >= 3) | (x <= -2), x, 7.0) + (x < 0) + x.masked_fill(x != x.abs(), 2)
    ),
    "constants": lambda x: (
        torch.sub(torch.ones_like(x), x, alpha=3) + torch.full_like(x, 2) + (1 - x) / 3 + torch.tensor(4.0)
    ),
    "negative base": lambda x: (-x.clamp(0.5, 2).abs()) ** x.clamp(-3, 3).floor() + x ** torch.tensor(2.0),
    "flags": lambda x: (
        ((x > 0) + (x > 1)) * 1.0 + torch.div(torch.full_like(x, 41), 41, rounding_mode="floor")
    ),
    "exponents": lambda x: (
        x / (2 * torch.exp(x / 20) ** 2) + torch.log(3 * torch.exp(x)) - 2 * x.tanh().exp()
    ),
    "waves": lambda x: x.sin() + (x / 8).cos(),
    "digamma": lambda x: torch.digamma(x.abs()),
    "student": lambda x: StudentT(5.0, 0.1, 2.0).log_prob(x),
}


def test_every_operation_agrees_with_torch_in_float64():
    magnitudes = torch.cat([torch.logspace(-6, 1.9, 500), torch.linspace(0.01, 5, 500)])
    x = torch.cat([magnitudes, -magnitudes])
    found = run(lambda x, _: {name: function(x) for name, function in FUNCTIONS.items()}, x)
    for name, function in FUNCTIONS.items():
        exact = function(x.double())
        torch.testing.assert_close(
            found[name][:, 0].double(),
            exact,
            rtol=5e-6,
            atol=3e-6,
            equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )


def test_exp_and_log_at_their_ends():
    found = run(
        lambda x, _: {"exp": torch.exp(x), "log": torch.log(x), "rsqrt": x.abs().rsqrt()},
        torch.tensor([-1e30, -100, 0, 100, 1e30]),
    )
    assert found.exp[:, 0].tolist() == [0, 0, 1, math.inf, math.inf]
    assert found.log[:2].isnan().all() and found.log[2] == -math.inf and found.rsqrt[2] == math.inf


def test_one_particles_draws_have_their_laws_and_are_independent():
    def draws(_, noise):
        return {
            "u": noise.uniform(),
            "a": noise.normal(),
            "b": noise.normal(),
            "c": noise.normal(),
            **{name: noise.exponential() for name in "efg"},
        }

    found = run(draws, torch.zeros(50_000), particles=35)
    laws = {"u": stats.uniform, "a": stats.norm, "b": stats.norm, "c": stats.norm}
    laws |= dict.fromkeys("efg", stats.expon)
    for particle in (1, 10, 19, 34):  # each quarter of a vector has the shared draws in another order
        for name, law in laws.items():
            assert stats.kstest(found[name][:, particle], law.cdf).pvalue > 1e-3
        columns = torch.stack([found[name][:, particle] for name in laws])
        for values in (columns, columns**2):
            assert (values.corrcoef() - torch.eye(7)).abs().max() < 4 / math.sqrt(50_000)


def test_gamma_draws_and_those_made_from_them_have_their_laws():
    def draws(x, noise):
        return {
            "gamma": noise.gamma(x),
            "t": noise.sample(StudentT(x + 1)),
            "beta": noise.sample(Beta(x + 1, 2.0)),
        }

    shapes, count = (0.1, 1.0, 3.5, 2000.0), 15_000
    found = run(draws, torch.tensor(shapes).repeat_interleave(count), particles=2)
    for k, a in enumerate(shapes):
        for name, law in {"gamma": stats.gamma(a), "t": stats.t(a + 1), "beta": stats.beta(a + 1, 2)}.items():
            assert stats.kstest(found[name][k * count : (k + 1) * count, 1], law.cdf).pvalue > 1e-3, (name, a)


@pytest.mark.parametrize("mean", [0.01, 3.0, 15.9, 16.1, 5000.0])
def test_poisson_draws_with_their_weights_have_the_poisson_law(mean):
    pf = sej.ParticleFilter(Probe(lambda x, noise: {"count": noise.poisson(x)}), 1, "fused")
    result = pf([0.0], {"x": torch.full((30_000,), mean)}, seed=0)
    counts, weights = result.state.values["count"][:, 0], result.log_likelihood.exp()
    assert weights.std() < 0.1
    for level in (0.01, 0.3, 0.7, 0.99):
        most = stats.poisson.ppf(level, mean)
        assert_mean(weights * (counts <= most), stats.poisson.cdf(most, mean))


def test_draws_across_particles_are_spread_evenly():
    found = run(
        lambda _, noise: {"u": noise.uniform(), "z": noise.normal()}, torch.zeros(200), particles=1000
    )
    assert found.u.mean(1).std() < math.sqrt(1 / 12 / 1000) / 4  # a quarter of that of independent draws
    assert_mean(found.z.square().mean(1), 1.0)


class Sorted(StochasticVolatility):
    def feedback(self, p, state, y, noise):
        return state.replace(rank=state.log_variance.cumsum(1))


class Branching(StochasticVolatility):
    def feedback(self, p, state, y, noise):
        return state if y > 0 else state.replace()


class Leaving(StochasticVolatility):
    def feedback(self, p, state, y, noise):
        return state.replace(size=torch.tensor(abs(y.tolist())))


class Rejecting(StochasticVolatility):
    def feedback(self, p, state, y, noise):
        return state.replace(size=noise.sample(Binomial(3, p.beta)))


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (Sorted, "cumsum"),
        (Branching, "Python branch"),
        (Leaving, "outside torch"),
        (Rejecting, "Binomial"),
    ],
)
def test_a_step_that_cannot_be_traced_falls_back_with_one_warning(model, named):
    pf = sej.ParticleFilter(model(), 128)
    with pytest.warns(UserWarning, match=named) as caught:
        pf([0.01], SV_2007, seed=0)
        result = pf(sp500("2007", "2007"), repeated(SV_2007, 16), seed=0)
    assert len(caught) == 1 and result.engine == "torch"
    with pytest.raises(ValueError, match=named):
        sej.ParticleFilter(model(), 128, "fused")([0.01], SV_2007)
    assert_unbiased(result.log_likelihood, 816.5415)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_loop_is_vector_code_with_no_calls():
    pf = sej.ParticleFilter(sej.get_model("se-m1"), 32, "fused")
    pf([0.01], SE_PAPER, seed=0)
    filtering = filtering_of(pf)
    step = filtering.traced(filtering.bind(SE_PAPER), torch.zeros(1)).steps[COMPLETE]
    assembly = step_library(step, True).assembly()
    arithmetic = re.findall(
        r"^\s+v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])s\s", assembly, re.MULTILINE
    )
    assert arithmetic.count("p") > 300 and arithmetic.count("s") < arithmetic.count("p") / 20
    assert not re.search(r"^\s+callq?\s", assembly, re.MULTILINE)
