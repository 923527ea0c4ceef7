import math

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchsej as sej
from tests.forecasting.cases import GARCH, Gaussian, at_garch, at_typical, dated, held
from tests.forecasting.test_predictions import BUILT_IN
from tests.known import SE_PAPER, assert_mean, repeated
from tests.models.test_every_model import typical

RETURNS, PATHS = dated([0.01, -0.01, 0.0, 0.002, 0.001]), 20_000


@pytest.mark.parametrize("name", BUILT_IN)
def test_ten_days_ahead_match_simulation(name):
    """The forecast has ten times the paths, so its own error adds a twentieth to the tolerance."""
    row = sej.forecast(at_typical(name, RETURNS, PATHS), horizons=10, paths=PATHS, seed=0).loc[10]
    paths = sej.simulate(*typical(name, PATHS // 10), 10, seed=1)
    total = paths.returns.sum(1)
    assert_mean(total, row.return_mean)
    assert_mean((total - row.return_mean) ** 2, row.return_sd**2)
    assert_mean(total < -row.value_at_risk_05, 0.05)
    assert_mean(paths.states["volatility"][:, -1], row.volatility_mean, 1e-9)
    assert_mean((252 * paths.returns.square().mean(1)).sqrt(), row.realised_mean)


def test_parameter_uncertainty_widens_the_forecast_as_it_must():
    """With a normal mean of sd s, h returns sum to a normal of variance h sd**2 + (h s)**2."""
    mu = torch.tensor(stats.norm.ppf((np.arange(4096) + 0.5) / 4096, scale=0.002))
    table = sej.forecast(held(Gaussian(), {"mu": mu}, RETURNS), horizons=[100, 1], paths=PATHS, seed=0)
    for horizon, tolerance in ((1, 0.002), (100, 0.05)):  # the 1% quantile's error is 1.1% by simulation
        row, sd = table.loc[horizon], math.hypot(0.01 * horizon**0.5, 0.002 * horizon)
        found = row.return_sd, row.value_at_risk_01, row.expected_shortfall_01, row.return_q95
        assert found == pytest.approx(sd * np.array([1, 2.3263, 2.6652, 1.6449]), rel=tolerance)
    assert table.volatility_q50.isna().all() and len(table.plot(Figure()).axes) == 2


def test_garch_reverts_to_its_level_from_the_last_state():
    posterior = at_garch(RETURNS, mu=0.0)
    level, start = GARCH["omega"] / 0.05, 5e-4
    posterior.state.values["variance"] = torch.full((64, 1), start)
    row = sej.forecast(posterior, horizons=21, paths=PATHS, seed=0).loc[21]
    expected = np.mean(level + (start - level) * 0.95 ** np.arange(21))
    assert row.realised_mean**2 + row.realised_sd**2 == pytest.approx(252 * expected, rel=0.02)  # 4 errors
    assert row.date == pd.Timestamp("2001-02-05")


def test_the_bar_after_the_close_is_the_first_of_the_next_trading_day():
    bars = pd.date_range("2021-03-10", "2021-03-12 16:00", freq="5min", tz="America/New_York")
    returns = pd.Series(0.001, bars).between_time("09:35", "16:00")
    table = sej.forecast(at_garch(returns), horizons=[1, 78], paths=100, seed=0)
    assert list(table.date.astype(str)) == ["2021-03-15 09:35:00-04:00", "2021-03-15 16:00:00-04:00"]


def test_runs_are_averaged_by_model_probability():
    calm = at_garch(RETURNS, 10 + math.log(3), alpha=1e-9, mu=0.0)
    wild = at_garch(RETURNS, 10.0, alpha=1e-9, mu=0.0, omega=9 * GARCH["omega"])
    table = sej.forecast(calm, wild, horizons=[1, 4], paths=PATHS, seed=0)
    assert table.weights.to_dict() == pytest.approx({"garch": 0.75, "garch (2)": 0.25})
    sd = math.sqrt(GARCH["omega"] / 0.15)
    assert table.return_sd[1] == pytest.approx(sd * math.sqrt(0.75 + 0.25 * 9))
    assert table.volatility_mean[4] == pytest.approx(1.5 * sd * 252**0.5)
    alone = sej.forecast([calm, wild], horizons=1, weights=[0, 2], paths=100, seed=0)
    assert alone.return_sd[1] == pytest.approx(3 * sd) and alone.plot(Figure()).axes


def test_a_seed_repeats_the_forecast_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second, other = (sej.forecast(at_garch(RETURNS), paths=200, seed=seed) for seed in (0, 0, 1))
    assert first.equals(second) and not first.equals(other) and torch.equal(before, torch.get_rng_state())
    assert list(first.index) == [1, 5, 21, 63]


def test_an_explosive_posterior_is_noted():
    posterior = held(sej.get_model("se-m1"), repeated(SE_PAPER | {"kappa2": 1.0}, 4), RETURNS)
    assert "explosive in 100%" in sej.forecast(posterior, horizons=2, paths=100, seed=0).notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizons": [0, 5], "weights": [1, 1]}, "from 1 up"),
        ({"horizons": 2.5, "weights": [1, 1]}, "whole numbers"),
        ({"paths": 3}, "at least 100"),
        ({"weights": [1]}, "one weight"),
        ({"weights": [-1, 2]}, "zero or more"),
        ({}, "no model probability"),
    ],
)
def test_mistakes_name_their_cure(options, words):
    with pytest.raises(ValueError, match=words):
        sej.forecast(at_garch(RETURNS), at_garch(RETURNS), **options)
