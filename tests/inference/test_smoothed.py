"""Smoothed paths against the Kalman smoother and against grids."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchsej as sej
from tests.forecasting.cases import GARCH, Gaussian, at_garch, at_typical, dated, held
from tests.known import SE_PAPER, repeated, sp500
from tests.own_models import LINEAR, Drifting, Linear, linear_table
from tests.quadrature import CASES, RETURNS, assert_means, grid_of
from torchsej.filters import state_paths
from torchsej.inference.smoothed import Smoother
from torchsej.models.registry import model_names


def kalman_smoother(y, moves, shocks, errors, pushes):
    """The means and sds `[T, d]`, and each date's covariance with the next, from a standard normal start."""
    unit = np.eye(len(moves))
    smoother = KalmanSmoother(len(unit), len(unit), design=unit, selection=unit, transition=moves)
    smoother.bind(np.ascontiguousarray(y))
    smoother["state_cov"], smoother["obs_cov"] = shocks, errors
    smoother["state_intercept"] = np.roll(pushes, -1, 0).T
    smoother.initialize_known(pushes[0], moves @ moves.T + shocks)
    found = smoother.smooth()
    return found.smoothed_state.T, np.sqrt(found.smoothed_state_cov.diagonal()), found.smoothed_state_autocov


def assert_bands(table, name, cdf, paths):
    for key, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        errors = (cdf(table[f"{name}_{key}"].to_numpy()) - level) / np.sqrt(level * (1 - level) / paths)
        assert np.abs(errors).max() < 4.5 and (errors**2).mean() < 2


@pytest.mark.parametrize(("engine", "paths"), [("fused", 1000), ("torch", 300)])
def test_a_vector_state_with_gaps_matches_the_kalman_smoother(engine, paths):
    table, errors = linear_table(30), Linear().errors().double().numpy()
    found = Smoother(held(Linear(), repeated(LINEAR, 4), table), paths, 256, 0, engine).run()
    moves, pushes = 0.7 * np.array([[1.0, 0.3], [-0.2, 0.8]]), 0.4 * table[["push", "push"]].to_numpy()
    mean, sd, lagged = kalman_smoother(table[["a", "b"]], moves, 0.36 * np.eye(2), errors @ errors.T, pushes)
    assert found.paths["x"].shape == (paths, 30, 2) and found.index.equals(table.index)
    assert_means(found.paths["x"], mean)
    centred = found.paths["x"].numpy()[..., 0] - mean[:, 0]
    assert_means(centred[:, :-1] * centred[:, 1:], lagged[0, 0, :-1])
    for k in (0, 1):
        np.testing.assert_allclose(found[f"x_{k + 1}_sd"], sd[:, k], rtol=4 / np.sqrt(2 * paths))
        assert_bands(found, f"x_{k + 1}", stats.norm(mean[:, k], sd[:, k]).cdf, paths)


def test_the_parameters_uncertainty_gives_a_mixture_of_kalman_smoothers():
    y = dated(sej.simulate(Drifting(), {"decay": 0.9}, 40, seed=0).returns[0])
    posterior = held(Drifting(), {"decay": torch.tensor([0.5, 0.9], dtype=torch.float64)}, y)
    posterior.weights = torch.tensor([0.25, 0.75], dtype=torch.float64)
    found, one = posterior.smooth(2000, seed=0), np.eye(1)
    low, high = (kalman_smoother(y.to_frame(), x * one, one, one, np.zeros((40, 1)))[:2] for x in (0.5, 0.9))
    assert_means(found.paths["x"][found.params["decay"] == 0.5], low[0][:, 0])
    first, second = (stats.norm(mean[:, 0], sd[:, 0]) for mean, sd in (low, high))
    assert_bands(found, "x", lambda x: 0.25 * first.cdf(x) + 0.75 * second.cdf(x), 2000)


def test_the_chance_of_a_jump_is_the_grids():
    found = held(sej.get_model("svj"), repeated(CASES["svj"], 2), dated(RETURNS)).smooth(1000, seed=0)
    for name, exact in grid_of("svj").means(RETURNS, lag=30).items():
        assert_means(found.paths[name], exact, 1e-4)
    pd.testing.assert_series_equal(found.jump_probability, found.jump_probability_mean, check_names=False)


def test_the_crash_of_1987_was_a_jump_and_most_days_were_not():
    found = held(sej.get_model("se-m1"), repeated(SE_PAPER, 2), sp500("1987-07", "1987-11")).smooth(
        64, seed=0
    )
    assert found.jump_probability["1987-10-19"] == 1 and found.jump_probability.median() < 0.02


@pytest.mark.parametrize("name", ["finished", "particle-learning", "pmmh"])
def test_an_opened_run_is_smoothed_in_the_columns_of_its_states(name, tmp_path):
    run = sej.load_run(shutil.copytree(Path(__file__).parents[1] / "runs/format-2" / name, tmp_path / "run"))
    found = run.smooth(8, seed=0)
    assert found.columns.equals(run.states.columns) and found.index.equals(run.states.index)
    assert found.equals(run.smooth(8, seed=0)) and not found.equals(run.smooth(8, seed=1))


def test_regimes_match_the_exact_smoother():
    returns = sp500("2007-01", "2007-04")
    posterior = at_typical("switching-gbm", returns, 1)
    exact = sej.smooth(sej.ParticleFilter(posterior.model), returns, posterior.params, lag=len(returns))
    assert_means(posterior.smooth(1000, seed=0).paths["regime"], exact.means["regime"][0].numpy(), 0.01)


def test_a_state_that_the_returns_determine_is_the_filtered_one():
    found, filtered = (
        at_garch(dated(RETURNS)).smooth(3, seed=0),
        sej.ParticleFilter(sej.get_model("garch")),
    )
    np.testing.assert_allclose(found.variance_q05, filtered(RETURNS, GARCH).means["variance"][0], rtol=1e-6)
    assert found.jump_probability is None and (found.variance_sd == 0).all()
    gapped = at_garch(dated([0.01, np.nan, 0.02])).smooth(50, seed=0)
    assert (gapped.variance_sd > 0).tolist() == [False, True, True]
    assert held(Gaussian(), {"mu": torch.zeros(1)}, dated(RETURNS)).smooth(2, seed=0).shape == (30, 0)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_series_in_pieces_gives_the_same_paths(engine, monkeypatch):
    posterior = held(sej.get_model("svj"), repeated(CASES["svj"], 2), dated(RETURNS))
    whole = Smoother(posterior, 3, 32, 0, engine).run()
    monkeypatch.setattr(state_paths, "_TORCH_STEPS", 7 * 4 * 32)
    assert Smoother(posterior, 3, 32, 0, engine).run().equals(whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", model_names())
def test_the_bands_cover_the_true_path_of_every_model(name):
    posterior = at_typical(name, dated(np.zeros(2)), 1)
    true = sej.simulate(posterior.model, posterior.params, 1500, seed=0)
    found = held(posterior.model, posterior.params, dated(true.returns[0])).smooth(100, seed=0)
    path = true.states["volatility"][0].numpy()
    inside = (found.volatility_q05 * 0.9999 <= path) & (path <= found.volatility_q95 * 1.0001)
    assert inside.mean() > 0.78  # of 0.89, from some sixty independent stretches


@pytest.mark.parametrize(
    ("paths", "words"), [(0, "positive whole"), (2.5, "positive whole"), (10**12, "memory")]
)
def test_mistakes_name_their_cure(paths, words):
    with pytest.raises(ValueError, match=words):
        at_garch(dated(RETURNS)).smooth(paths, seed=0)
