import json
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from experiments.benchmarks.switching_noise import WINDOW, by_regime, repeated
from torchsej.inference.methods.peaks_over_threshold import PeaksOverThreshold, _estimate, starting_point


@pytest.fixture(scope="module")
def returns():
    return sej.load_returns("sp500", **WINDOW)


def assert_near(point, expected, **tolerance):
    assert {name: point[name] for name in expected} == pytest.approx(expected, **tolerance)


def test_switching_gbm_matches_table_5(returns):
    model = sej.get_model("switching-gbm")
    point = starting_point(model, returns)
    assert_near(point, by_regime(sigma=(0.0924, 0.1821, 0.4228)), rel=0.01)
    # The table's drifts are those of the log price.
    drifts = {f"mu_{i}": point[f"mu_{i}"] - point[f"sigma_{i}"] ** 2 / 2 for i in (1, 2, 3)}
    assert_near(drifts, by_regime(mu=(0.2346, -0.081, -0.3872)), abs=0.005)
    daily = [[0.9775, 0.0225, 0], [0.0225, 0.9714, 0.0061], [0, 0.0246, 0.9754]]
    np.testing.assert_allclose(model.transition_matrix(model.bind(point))[0, 0], daily, atol=0.0015)
    assert sej.ParticleFilter(model)(returns, point).log_likelihood > 12843


def test_jump_sizes_and_volatility_match_tables_6_and_7(returns):
    assert_near(starting_point(sej.get_model("sejd"), returns), {"sigma": 0.1278}, rel=0.01)
    model = sej.get_model("ssejd")
    point = starting_point(model, returns)
    assert_near(point, {"rho_plus": 31.24, "rho_minus": -31.99, "p": 0.4848}, rel=0.01)
    # The tables' intensity responds to the signed jump, so only the fit can be compared.
    assert sej.ParticleFilter(model)(returns, point, seed=0).log_likelihood > 12745


def simulated(model, truth, periods, seed=0):
    return pd.Series(sej.simulate(model, repeated(truth, 1), periods, seed=seed).returns[0].numpy())


def test_regimes_are_recovered():
    model, years = sej.get_model("switching-gbm", regimes=2, periods_per_year=52), 60
    truth = by_regime(mu=(0.3, -0.5), sigma=(0.4, 1.2)) | {"q_12": 2.0, "q_21": 2.0}
    point = starting_point(model, simulated(model, truth, 52 * years))
    # Within 4 of the standard errors that observed regimes would give, each lasting half of the time.
    assert_near(point, by_regime(sigma=(0.4, 1.2)), rel=4 / math.sqrt(52 * years))
    assert_near(point, {"q_12": 2.0, "q_21": 2.0}, rel=4 / math.sqrt(years))
    for i in (1, 2):
        assert abs(point[f"mu_{i}"] - truth[f"mu_{i}"]) < 4 * truth[f"sigma_{i}"] / math.sqrt(years / 2)


def test_jumps_that_stand_clear_of_the_diffusion_are_recovered():
    truth = {"mu": 0.0, "sigma": 0.02, "theta": 15.0, "alpha": 20.0, "eta": 100.0}
    truth |= {"p": 0.5, "rho_plus": 11.0, "rho_minus": -9.0}
    model = sej.get_model("sejd")
    y = simulated(model, truth, 6000)
    estimate = _estimate(model, torch.tensor(y.to_numpy()), tail=0.45)
    # A jump below the threshold is missed, and an exponential beyond it is larger by the threshold.
    threshold, jumps = estimate.figures["threshold"], estimate.figures["jumps"]
    sizes = {"rho_plus": 1 / (1 / 11 + threshold), "rho_minus": -1 / (1 / 9 + threshold)}
    assert_near(estimate.point, sizes, rel=3 / math.sqrt(jumps / 2))
    assert_near(estimate.point, {"p": 0.5}, abs=1.5 / math.sqrt(jumps))
    assert_near(estimate.point, {"sigma": 0.02}, rel=0.1)
    for name in ("theta", "alpha", "eta"):  # each has a standard error of 15 to 25%
        assert abs(math.log(estimate.point[name] / truth[name])) < 0.6


@pytest.mark.parametrize(
    ("name", "options", "days"),
    [
        (
            "ssejd",
            {"priors": {"sigma_2": 0.05, "eta": 0.0, "q_13": 0.0, "mu_1": 0.1, "p": "Uniform(0.9, 1)"}},
            200,
        ),
        ("ssejd", {"regimes": 2, "priors": {"sigma_1": "Uniform(0.5, 0.6)", "theta_2": 3.0}}, 200),
        ("ssejd", {"regimes": 1}, 1),
        ("switching-gbm", {"priors": {"sigma_1": 0.5, "sigma_3": 0.5005}}, 5),
        ("sejd", {"priors": {"mu": 0.0, "alpha": 3.0, "eta": 1.0, "theta": 2.0}}, 50),
    ],
)
def test_the_start_has_prior_mass_and_keeps_fixed_values(returns, name, options, days):
    model = sej.get_model(name, **options)
    point = starting_point(model, returns[:days])
    assert list(point) == list(model.priors) and all(type(x) is float for x in point.values())
    assert model.log_prior(repeated(point, 1)).isfinite().all()
    assert all(point[key] == x for key, x in model.priors.items() if isinstance(x, float))
    assert sej.ParticleFilter(model, 32, "torch")(returns[:5], point, seed=0).log_likelihood.isfinite()


def test_other_models_have_no_start(returns):
    assert starting_point(sej.get_model("sv"), returns) is None
    assert not PeaksOverThreshold.fits(sej.get_model("sv"))


@pytest.mark.parametrize("name", ["switching-gbm", "ssejd"])
def test_learn_gives_one_draw_and_the_states_filtered_at_it(returns, name):
    model, days, before = (
        sej.get_model(name),
        returns["2008-07-01":"2008-12-31"],
        torch.get_rng_state(),
    )
    posterior = sej.learn(model, days, method="pot", seed=0)
    assert torch.equal(before, torch.get_rng_state())
    assert posterior.converged and posterior.log_evidence is None and "point estimate" in posterior.notes[0]
    assert posterior.weights.tolist() == [1] and (posterior.summary().sd == 0).all()
    assert posterior.parameters.sigma_1_mean.iloc[-1] == posterior.params["sigma_1"].item()
    assert posterior.states.index.equals(days.index) and posterior.states.notna().all(axis=None)
    filtered = sej.ParticleFilter(model, 4096)(days, posterior.params, seed=1)
    assert np.abs(posterior.states.regime_2_mean - filtered.means["regime_2"][0].numpy()).mean() < 0.02
    assert json.loads(json.dumps(posterior.diagnostics))["log_likelihood"] == pytest.approx(
        float(filtered.log_likelihood), abs=1
    )
    assert posterior.sample(5, seed=0)[1].regime.shape == (5,)


def test_too_few_jumps_give_a_warning(returns):
    with pytest.warns(sej.ConvergenceWarning, match="too few to estimate jumps"):
        sej.learn(sej.get_model("sejd"), returns[:30], method="pot", seed=0)


@pytest.mark.parametrize("tail", [0, 0.5, "0.1"])
def test_a_bad_tail_is_refused(returns, tail):
    with pytest.raises(ValueError, match="tail must be above 0 and below"):
        sej.learn(sej.get_model("sejd"), returns, method="pot", tail=tail)
