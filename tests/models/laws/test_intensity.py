import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsej as sej
from experiments.benchmarks.switching_noise import ESTIMATES, repeated

SSEJD, SEJD = sej.get_model("ssejd"), sej.get_model("sejd")
P, EACH_REGIME = SSEJD.bind(ESTIMATES["ssejd"]), torch.tensor([1.0, 2.0, 3.0])


def test_long_run_moments_match_the_reference():
    assert float(SSEJD.long_run_mean(P).intensity) == pytest.approx(12.74622, abs=1e-5)
    assert float(SSEJD.long_run_variance(P).intensity.sqrt()) == pytest.approx(18.68725, abs=1e-5)


def test_conditional_moments_match_the_reference():
    state = sej.State(regime=EACH_REGIME, intensity=10.0)
    mean, variance = SSEJD.conditional_mean(P, state, 0.25), SSEJD.conditional_variance(P, state, 0.25)
    np.testing.assert_allclose(mean.intensity[0], [9.92590, 11.69398, 25.07082], atol=1e-5)
    np.testing.assert_allclose(variance.intensity[0].sqrt(), [15.26174, 17.36438, 26.19779], atol=1e-5)


def test_jump_counts_match_the_reference():
    expected = [
        [0.010914, 0.031435, 0.052040, 0.065991],
        [0.009559, 0.028014, 0.047133, 0.060670],
        [0.001512, 0.005378, 0.011010, 0.017225],
    ]
    counts = SSEJD.jump_count_probabilities(P, sej.State(regime=EACH_REGIME, intensity=20.0), 1.0, 3)
    np.testing.assert_allclose(counts[0], expected, atol=1e-6)


def test_without_excitation_the_count_is_poisson():
    p = SEJD.bind(ESTIMATES["sejd"] | {"eta": 0.0, "theta": [5.0, 60.0], "alpha": 3.0})
    counts = SEJD.jump_count_probabilities(p, sej.State(intensity=20.0), 0.5, 60)
    for row, theta in zip(counts[:, 0], (5, 60), strict=True):
        mean = theta * 0.5 + (20 - theta) * (1 - math.exp(-1.5)) / 3
        np.testing.assert_allclose(row, stats.poisson.pmf(np.arange(61), mean), atol=1e-7)


def test_the_mean_count_is_the_integral_of_the_mean_intensity():
    state, (nodes, weights) = sej.State(regime=3.0, intensity=20.0), np.polynomial.legendre.leggauss(20)
    means = SSEJD.conditional_mean(P, state, torch.tensor(0.05 * (nodes + 1))).intensity[0]
    counts = SSEJD.jump_count_probabilities(P, state, 0.1, 80)[0, 0].numpy()
    assert counts.sum() == pytest.approx(1, abs=1e-8)
    assert counts @ np.arange(81) == pytest.approx(0.05 * means.numpy() @ weights, rel=1e-6)


@pytest.mark.parametrize("name", ["sejd", "ssejd"])
def test_conditional_moments_run_from_the_state_to_the_long_run(name):
    model, state = sej.get_model(name), sej.State(regime=2.0, intensity=30.0)
    p, horizons = model.bind(ESTIMATES[name]), torch.tensor([0.0, 40.0])
    mean, variance = model.long_run_mean(p).intensity, model.long_run_variance(p).intensity
    np.testing.assert_allclose(model.conditional_mean(p, state, horizons).intensity[0], [30, mean.item()])
    np.testing.assert_allclose(
        model.conditional_variance(p, state, horizons).intensity[0], [0, variance.item()]
    )


def test_an_explosive_row_alone_has_infinite_long_run_moments():
    p = SSEJD.bind(ESTIMATES["ssejd"] | {"alpha": [29.37, 5.0]})
    for moment in (SSEJD.long_run_mean, SSEJD.long_run_variance):
        assert moment(p).intensity[:, 0].tolist() == [pytest.approx(moment(P).intensity.item()), math.inf]


def test_simulated_intensity_and_counts_match_the_formulas():
    # Four steps a day keep the Euler scheme's bias well under the Monte Carlo error.
    model, paths, steps = sej.get_model("ssejd", periods_per_year=1000), 8000, 100
    states = sej.simulate(model, repeated(ESTIMATES["ssejd"], paths), steps, seed=0).states
    start, law = sej.State(regime=EACH_REGIME, intensity=[2.92, 3.6, 39.4]), SSEJD.stationary_law(P)[0, 0]
    means, variances = (
        f(P, start, 0.1).intensity[0] for f in (SSEJD.conditional_mean, SSEJD.conditional_variance)
    )
    counts = law @ SSEJD.jump_count_probabilities(P, start, 0.1, 3)[0]
    last, jumps = states["intensity"][:, -1], states["jump"].count_nonzero(1)
    checks = [(last, law @ means), (last**2, law @ (variances + means**2))]
    for sample, expected in checks + [((jumps == k).double(), counts[k]) for k in range(4)]:
        assert abs(sample.mean() - expected) < 3.5 * sample.std() / math.sqrt(paths)


@pytest.mark.parametrize(
    ("state", "horizon", "count", "message"),
    [
        ({"regime": 0, "intensity": 1}, 1, 3, "regime must be a whole number from 1 to 3"),
        ({"intensity": 1}, 1, 3, "needs a value for regime"),
        ({"regime": 1, "intensity": -1}, 1, 3, "intensity must be"),
        ({"regime": 1, "intensity": 1}, -1, 3, "horizon must be"),
        ({"regime": 1, "intensity": 1}, 1e6, 3, "shorter horizon"),
        ({"regime": 1, "intensity": 1}, 1, -1, "max_count must be"),
    ],
)
def test_bad_input_names_its_cause(state, horizon, count, message):
    with pytest.raises(ValueError, match=message):
        SSEJD.jump_count_probabilities(P, state, horizon, count)
