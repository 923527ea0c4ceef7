"""Shifted, scaled and otherwise transformed priors, and the parser under random text."""

import math
import random
import re

import numpy as np
import pyro.distributions
import pytest
import torch
import yaml
from scipy import stats
from torch import distributions as d
from torch.distributions import AffineTransform as Affine
from torch.distributions import TransformedDistribution as Transformed

import torchsej as sej
from torchsej.cli.main import main
from torchsej.models.priors.prior import bounds, log_density, prior_text

PERSISTENCE, EXACT = Transformed(d.Beta(20.0, 1.5), Affine(-1, 2)), stats.beta(20, 1.5, -1, 2)


def assert_follows(model, name, exact):
    prior, draws = model.priors[name], model.sample_prior(4000, seed=0)[name]
    assert stats.kstest(draws, exact.cdf).pvalue > 1e-3
    assert bounds(prior.support) == pytest.approx(exact.support())
    x = torch.tensor([*exact.ppf([0.01, 0.5, 0.99]), *np.add(exact.support(), (-0.1, 0.1))])
    np.testing.assert_allclose(log_density(prior, x), exact.logpdf(x), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "given", "exact"),
    [
        ("beta", PERSISTENCE, EXACT),
        ("beta", pyro.distributions.TransformedDistribution(d.Beta(20.0, 1.5), [Affine(-1, 2)]), EXACT),
        ("beta", Transformed(d.Beta(20.0, 1.5), Affine(0.5, 0.5).inv), EXACT),
        ("beta", Transformed(Transformed(d.Beta(20.0, 1.5), Affine(0, 2)), Affine(-1, 1)), EXACT),
        (
            "beta",
            Transformed(d.Beta(2.0, 3.0), Affine(*torch.tensor([0.8, 0.2]))),
            stats.beta(2, 3, 0.8, 0.2),
        ),
        ("beta", "2 * Beta(20, 1.5) - 1", EXACT),
        ("beta", "-1 + Beta(20, 1.5) / 0.5", EXACT),
        ("beta", "1 - 2 * Beta(1.5, 20)", EXACT),
        ("beta", "TransformedDistribution(Beta(20, 1.5), AffineTransform(-1, scale=2))", EXACT),
        ("alpha", "-Exponential(2)", stats.weibull_max(1, 0, 0.5)),
        ("sigma", "0.1 + LogNormal(-2, 0.5)", stats.lognorm(0.5, 0.1, math.exp(-2))),
        ("sigma", "0.1 - 0.3 * Normal(0, 1)", stats.truncnorm(-1 / 3, math.inf, 0.1, 0.3)),
        ("sigma", "2 * TruncatedNormal(0, 1, 0.5, 1)", stats.truncnorm(0.5, 1, 0, 2)),
    ],
)
def test_a_shifted_and_scaled_prior_has_the_right_law_and_so_has_its_text(name, given, exact):
    model = sej.get_model("sv", priors={name: given})
    assert_follows(model, name, exact)
    text = prior_text(model.priors[name])
    again = sej.get_model("sv", priors={name: yaml.safe_load(yaml.safe_dump(text))})
    assert_follows(again, name, exact)
    assert prior_text(again.priors[name]) == text


def test_any_monotone_transform_gets_its_true_support():
    prior = Transformed(d.Uniform(math.log(0.01), math.log(2)), d.ExpTransform())
    assert_follows(sej.get_model("sv", priors={"sigma": prior}), "sigma", stats.loguniform(0.01, 2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Transformed(d.Normal(0.0, 1.0), d.AbsTransform()), "monotone"),
        ("0 * Beta(2, 2)", "scale that is not 0"),
        ("3 * Beta(2, 2)", "reaches outside its support"),
        ("1 / Beta(2, 2)", "only be shifted"),
        ("Beta(2, 2) + Beta(2, 2)", "not a plain number"),
        ("TransformedDistribution(Beta(2, 2), ExpTransform())", "only transform"),
        ("Normal(0, -1, validate_args=0)", "Cannot read"),
        ("Normal(inf, 1)", "finite"),
        ("-" * 5000 + "Beta(2, 2)", "longer than"),
    ],
    ids=lambda x: str(x)[:30],
)
def test_a_bad_one_names_its_cause(given, message):
    with pytest.raises(ValueError, match=message):
        sej.get_model("sv", priors={"beta": given})


class Correlated(sej.Model):
    deterministic = True

    def default_priors(self):
        return {"phi": PERSISTENCE}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return d.Normal(0.0, torch.sqrt(1 - p.phi**2))


def test_a_users_model_learns_under_such_a_default():
    y, phi = np.array([0.1, -0.2, 0.05, 0.3, -0.1]), np.linspace(-1, 1, 20001)[1:-1]
    density = EXACT.pdf(phi) * stats.norm.pdf(y[:, None], 0, np.sqrt(1 - phi**2)).prod(0)
    summary = sej.learn(Correlated(), y, draws=1024, seed=0).summary().loc["phi"]
    mean = np.average(phi, weights=density)
    sd = np.average((phi - mean) ** 2, weights=density) ** 0.5
    assert summary["mean"] == pytest.approx(mean, abs=4 * sd / 256**0.5)  # a quarter of the draws count


def test_it_passes_through_a_runs_config(tmp_path):
    config = {"data": "sp500", "start": "2007-01-03", "end": "2007-01-10", "model": "garch", "seed": 0}
    (tmp_path / "in.yaml").write_text(yaml.safe_dump(config | {"priors": {"beta": "0.5 + 0.4 * Beta(2, 3)"}}))
    assert main(["learn", "--config", str(tmp_path / "in.yaml"), "--out", str(tmp_path / "run")]) == 0
    saved = yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["priors"]
    for model in (sej.load_run(tmp_path / "run").model, sej.get_model("garch", priors=saved)):
        x = torch.tensor([0.4, 0.6, 0.8], dtype=torch.float64)
        np.testing.assert_allclose(
            model.priors["beta"].log_prob(x), stats.beta(2, 3, 0.5, 0.4).logpdf(x), 1e-5
        )


FAMILIES = [
    "Beta",
    "Cauchy",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "Normal",
]
FAMILIES += [
    "StudentT",
    "Uniform",
    "TruncatedNormal",
    "VolatilityScaled",
    "TransformedDistribution",
    "AffineTransform",
]
NUMBERS = [
    "0",
    "1",
    "2",
    "0.5",
    "-1",
    "3",
    "1e-46",
    "1e38",
    "1e39",
    "1e308",
    "-1e308",
    "1e-320",
    "inf",
    "-inf",
    "nan",
    "1j",
    "True",
    "None",
    "0x10",
    "1_0",
]
KEYS = [
    "loc",
    "scale",
    "low",
    "high",
    "df",
    "rate",
    "concentration",
    "validate_args",
    "base",
    "transforms",
    "self",
    "family",
]
DEBRIS = [
    *"()[]{},=*+-/.:'\"\\#@\0\n é٣\ud800",
    "**",
    "lambda",
    " if ",
    "(" * 120,
    "-" * 200,
    "9" * 250,
    "f'{",
]


def random_prior(rng, depth=0):
    if rng.random() < (0.05, 0.7, 0.8, 1)[depth]:
        return rng.choice(NUMBERS[: rng.choice([6, None])])
    if rng.random() < 0.3:
        return rng.choice(["{} + {}", "{} - {}", "{} * {}", "({}) / {}", "-{}", "[{}, {}]"]).format(
            *rng.sample([random_prior(rng, depth), rng.choice(NUMBERS)], 2)
        )
    count = rng.choice([0, 1, 1, 2, 2, 2, 2, 3, 4])
    words = [
        f"{rng.choice(KEYS)}=" * (rng.random() < 0.1) + random_prior(rng, depth + 1) for _ in range(count)
    ]
    return f"{rng.choice(FAMILIES)}({', '.join(words)})"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
def test_random_text_gives_a_prior_that_reads_back_or_a_value_error():
    rng, read = random.Random(0), 0
    for _ in range(50_000):
        tokens = re.findall(r"\w+|.", random_prior(rng))
        for _ in range(rng.choice([0, 0, 0, 1, 3])):
            at = rng.randrange(len(tokens) + 1)
            tokens[at : at + rng.randrange(2)] = [rng.choice(DEBRIS)]
        name = rng.choice(["mu", "theta", "rho", "sigma"])
        try:
            model = sej.get_model("heston", priors={name: "".join(tokens)})
        except ValueError as error:
            assert name in str(error)
            continue
        text, read = prior_text(model.priors[name]), read + 1
        assert prior_text(sej.get_model("heston", priors={name: text}).priors[name]) == text
        assert model.log_prior(model.sample_prior(2, seed=0)).shape == (2,)
    assert read > 2000
