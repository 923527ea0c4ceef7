import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm

import torchsej as sej
from tests.quadrature import (
    CASES,
    DT,
    RETURNS,
    Grid,
    assert_fields,
    grid_of,
    normal,
    repeated,
    square_root_grid,
)
from torchsej.filters.smoothing import smooth
from torchsej.models.registry import model_names

SWITCHING = {"mu_1": 0.1, "mu_2": -0.2, "sigma_1": 0.1, "sigma_2": 0.3, "q_12": 10.0, "q_21": 25.0}


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize(("lag", "auxiliary"), [(1, False), (6, True), (100, False)])
def test_agrees_with_a_grid_smoother(engine, lag, auxiliary):
    pf = sej.ParticleFilter(sej.get_model("svj"), 2048, engine, auxiliary=auxiliary)
    result = smooth(pf, RETURNS, repeated(CASES["svj"], 24), lag=lag, seed=0)
    assert_fields(result.means, grid_of("svj").means(RETURNS, lag))
    with pytest.raises(AssertionError):
        assert_fields(result.means, grid_of("svj").means(RETURNS))


def test_later_variance_tells_a_jump_from_a_diffusive_fall():
    params = CASES["bates"] | {"rho": -0.9, "sigma": 0.5}
    result = smooth(
        sej.ParticleFilter(sej.get_model("bates"), 8192), RETURNS, repeated(params, 24), lag=8, seed=0
    )
    assert_fields(result.means, square_root_grid(**params).means(RETURNS, 8))


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("lag", [0, 4, 100])
def test_hamiltons_filter_is_smoothed_exactly(engine, lag):
    transition = expm(np.array([[-10, 10], [25, -25]]) * DT)
    mu, sigma = np.array([0.1, -0.2]), np.array([0.1, 0.3])

    def kernel(y):
        joint = transition * normal(y, (mu - sigma**2 / 2) * DT, sigma**2 * DT)
        return joint, {"regime_2": joint * [0, 1], "volatility": joint * sigma}

    pf = sej.ParticleFilter(sej.get_model("switching-gbm", regimes=2), engine=engine)
    result = smooth(pf, RETURNS, SWITCHING, lag=lag)
    for name, exact in Grid(sigma, np.array([25, 10]) / 35, kernel).means(RETURNS, lag).items():
        np.testing.assert_allclose(result.means[name][0], exact, atol=1e-9)


@pytest.mark.parametrize("name", model_names())
def test_every_model_ends_on_its_filtered_means(name):
    model = sej.get_model(name)
    pf, params = sej.ParticleFilter(model, 32, "torch"), model.sample_prior(3, seed=0)
    smoothed, filtered = smooth(pf, RETURNS[:4], params, lag=2, seed=0), pf(RETURNS[:4], params, seed=0)
    assert smoothed.means["volatility"].shape == (3, 4)
    for field, mean in filtered.means.items():
        torch.testing.assert_close(smoothed.means[field][:, -1], mean[:, -1], equal_nan=True)


def test_keeps_dates_and_gives_nan_for_an_impossible_row():
    returns = pd.Series(RETURNS, pd.bdate_range("2020-01-01", periods=len(RETURNS)))
    pf, params = sej.ParticleFilter(sej.get_model("sv"), 64), CASES["sv"] | {"beta": [0.95, 1.0]}
    result = smooth(pf, returns, params, lag=0, seed=0)
    filtered = pf(returns, params, seed=0).to_frame().log_variance_mean
    pd.testing.assert_series_equal(result.to_frame().log_variance_mean, filtered)
    assert result.to_frame(1).isna().all(axis=None)


def test_stays_on_its_device():
    pf = sej.ParticleFilter(sej.get_model("svj"), 8).to("meta")
    assert smooth(pf, RETURNS[:2], CASES["svj"], lag=1, seed=0).means["jump"].is_meta


@pytest.mark.parametrize("lag", [-1, 2.5, True, None])
def test_a_bad_lag_is_refused(lag):
    with pytest.raises(ValueError, match="lag must be a whole number"):
        smooth(sej.ParticleFilter(sej.get_model("sv")), RETURNS, CASES["sv"], lag=lag)
