import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchsej as sej
from tests.forecasting.cases import Gaussian, at_garch, dated, held, learned_garch, quietly
from tests.known import SV_2007_LOG_EVIDENCE, SV_2007_PRIORS, sp500
from torchsej.evaluation.nested import restriction_between, savage_dickey
from torchsej.forecasting.evidence import evidence_error, jeffreys

RETURNS = dated(0.0012 + 0.01 * np.random.default_rng(0).standard_normal(60))


def exact_log_evidence(returns, prior_sd):
    covariance = Gaussian.SD**2 * np.eye(len(returns)) + prior_sd**2
    return stats.multivariate_normal(cov=covariance).logpdf(returns)


def test_bayes_factors_match_the_closed_form_on_every_date():
    widths = {"narrow": 0.002, "wide": 0.02}
    runs = {
        name: quietly(Gaussian(priors={"mu": f"Normal(0, {sd})"}), RETURNS, draws=8192, closing_check=False)
        for name, sd in widths.items()
    }
    table = sej.compare(runs, prior=[1, 3], restrict={"mu": 0})
    exact = np.array([[exact_log_evidence(RETURNS[:t], sd) for sd in widths.values()] for t in range(1, 61)])
    error = 4 * math.hypot(*table.error)
    assert 0 < error < 0.4
    np.testing.assert_allclose(table.log_bayes_factors.wide, exact[:, 1] - exact[:, 0], atol=error)
    assert list(table.log_bayes_factor) == pytest.approx([0, exact[-1, 1] - exact[-1, 0]], abs=error)
    odds = 3 * np.exp(table.log_bayes_factors.wide)
    np.testing.assert_allclose(table.probabilities.wide, odds / (1 + odds))
    assert table.probability.wide == pytest.approx(table.probabilities.wide.iloc[-1])
    assert list(table.evidence_against) == ["", "substantial"]
    assert table.probabilities.index.equals(RETURNS.index) and len(table.plot(Figure()).axes) == 2
    for row, full in zip(table.nested.itertuples(), exact[-1], strict=True):
        assert abs(row.log_bayes_factor - (exact_log_evidence(RETURNS, 0) - full)) < 4 * row.error + 0.05


def test_jeffreys_grades():
    words = ["barely worth mentioning", "substantial", "strong", "very strong", "decisive"]
    assert [jeffreys(x) for x in (1.1, -1.2, 2.4, -3.5, 4.7)] == words


def test_savage_dickey_at_the_edge_of_a_support_and_beyond_the_draws():
    """Exponential densities of rates 4 and 1 stand in the ratio 4 at zero, and 4 exp(-15) at five."""
    draws = -torch.log((torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000) / 4
    model = sej.get_model("sv", priors={"mu": 0, "alpha": -1, "beta": 0.9, "sigma": "Exponential(1)"})
    posterior = held(model, model.sample_prior(len(draws), seed=0) | {"sigma": draws}, RETURNS[:1])
    edge, far = (savage_dickey(posterior, {"sigma": value}) for value in (0.0, 5.0))
    assert abs(edge.log_bayes_factor - math.log(4)) < 3 * edge.error < 0.2 and not edge.upper_bound
    assert far.upper_bound and math.log(4) - 15 < far.log_bayes_factor < -3
    with pytest.raises(ValueError, match="outside its support"):
        savage_dickey(posterior, {"sigma": -1})
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        sej.compare(posterior, restrict={"sigme": 0})


def test_savage_dickey_states_its_error_where_the_ratio_is_steep():
    """As after one clear jump: over an exponential prior, the ratio is (1 + 4x) / 5, so 1/5 at zero."""
    model = sej.get_model("sv", priors={"mu": 0, "alpha": -1, "beta": 0.9, "sigma": "Exponential(1)"})
    random, params, found = np.random.default_rng(0), model.sample_prior(1024, seed=0), []
    for _ in range(30):
        draws = torch.tensor(random.gamma(1 + (random.random(1024) < 0.8)))
        found.append(savage_dickey(held(model, params | {"sigma": draws}, RETURNS[:1]), {"sigma": 0}))
    errors = np.array([ratio.log_bayes_factor + math.log(5) for ratio in found])
    stated = np.mean([ratio.error for ratio in found])
    # The masses in the ball alone would be too high by 0.5, which is five of their errors.
    assert abs(errors.mean()) < stated and 0.6 < errors.std() / stated < 1.4


@pytest.mark.parametrize(
    ("full", "restricted", "priors", "expected"),
    [
        ("se-m1", "se-m2", {}, {"sigma12": 0}),
        ("se-m1", "se-m3", {"mu": 0.25}, {"mu": 0.25, "kappa2": 0, "sigma2": 0}),
        ("bates", "merton-sv", {}, {"rho": 0}),
        ("se-m1", "se-m2", {"rho": "Uniform(-1, 0)"}, {}),
        ("se-m2", "se-m1", {}, {}),
        ("se-m2", "se-m3", {}, {}),
        ("sv", "svj", {}, {}),
        ("sv", "sv", {}, {}),
    ],
)
def test_nested_models_are_recognised(full, restricted, priors, expected):
    assert restriction_between(sej.get_model(full), sej.get_model(restricted, priors=priors)) == expected


def test_savage_dickey_agrees_with_the_two_evidences():
    table = sej.compare(learned_garch(), learned_garch(mu=0.0))
    (row,) = table.nested.itertuples()
    assert (row.run, row.restriction) == ("garch", "mu = 0")
    assert abs(row.log_bayes_factor - row.from_evidence) < 4 * math.hypot(row.error, *table.error) < 2


def test_runs_on_different_data_are_refused():
    first, other = at_garch(RETURNS), RETURNS.copy()
    other.iloc[7] += 1e-4
    for returns, words in [(RETURNS[1:], "59 returns from 2001-01-02"), (other, "first on 2001-01-10")]:
        for function in (sej.compare, sej.forecast, sej.evaluate):
            with pytest.raises(ValueError, match=f"different data.*{words}"):
                function(first, at_garch(returns))


def test_a_run_without_evidence_takes_no_probability_and_a_correction_is_noted():
    run = learned_garch()
    moved = replace(run, log_evidence=run.log_evidence + 2, sequential_log_evidence=run.log_evidence)
    table = sej.compare({"moved": moved, "chain": at_garch(run.returns)})
    assert table.probability.moved == 1 and table.loc["chain", ["probability", "error"]].isna().all()
    assert table.error.moved > 1.5 and list(table.log_bayes_factors) == ["moved"]
    assert "+2.0" in table.notes[0] and "chain has no evidence" in table.notes[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sv", {"draws": 64}),
        ("sv", {"draws": 64, "closing_check": False}),
        ("garch", {"draws": 64, "closing_check": False}),
        ("merton", {"method": "particle-learning", "draws": 512, "closing_check": False}),
    ],
)
def test_the_stated_error_is_the_spread_over_seeds(name, options):
    model = sej.get_model(name, priors=SV_2007_PRIORS if name == "sv" else {})
    returns = sp500("2007-01-03", "2007-12-31" if name == "sv" else "2007-05")
    runs = [sej.learn(model, returns, seed=seed, **options) for seed in range(12)]
    found = np.array([run.log_evidence for run in runs])
    actual = np.sqrt(np.mean((found - SV_2007_LOG_EVIDENCE) ** 2)) if name == "sv" else found.std(ddof=1)
    stated = np.sqrt(np.mean([evidence_error(run)[0] ** 2 for run in runs]))
    print(f"stated {stated:.3f}, actual {actual:.3f}")
    assert 0.5 < actual / stated < 2


@pytest.mark.slow
@pytest.mark.parametrize("year", ["2005", "2007"])
def test_savage_dickey_gives_the_bayes_factor_of_sv_against_svj(year):
    full, restricted = (sej.learn(sej.get_model(name), sp500(year, year), seed=0) for name in ("svj", "sv"))
    table = sej.compare(full, restricted, restrict={"jump_prob": 0})
    (row,), direct = table.nested.itertuples(), restricted.log_evidence - full.log_evidence
    print(f"{row.log_bayes_factor:.2f} with error {row.error:.2f}, against {direct:.2f}")
    assert abs(row.log_bayes_factor - direct) < 3 * math.hypot(row.error, *table.error) < 2
