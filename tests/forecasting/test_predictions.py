import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import torchsej as sej
from tests.forecasting.cases import GARCH, at_garch, at_typical, dated, held, learned_garch, quietly
from tests.known import SE_PAPER, SV_2007, assert_mean, repeated, sp500, sv_grid_filter
from tests.models.test_every_model import typical
from torchsej.forecasting.mixture import Mixture
from torchsej.forecasting.tail_noise import TailNoise
from torchsej.models.noise import TorchNoise
from torchsej.models.registry import model_names

BUILT_IN = [name for name in model_names() if not name.startswith("neural")]
OUTCOMES = ["return", "pit", "log_score"]


@pytest.mark.parametrize("name", BUILT_IN)
def test_moments_and_risk_match_simulation(name):
    posterior = at_typical(name, dated([0.001] * 65))
    row = sej.predictions(posterior, start=1).mean()
    model = posterior.model
    noise = TorchNoise((64, 3000), torch.Generator().manual_seed(0), torch.float64, "cpu")
    state, y = model.simulate(model.bind(posterior.params), posterior.state.values, noise)
    z = (y - row["mean"]) / math.sqrt(row.variance)
    for power, expected in enumerate((0, 1, row.skewness, row["kurtosis"]), 1):
        assert_mean(z**power, expected)
    jump = sum((state[key] for key in ("jump", "jump_up", "jump_down") if key in state), 0 * y)
    assert_mean((jump - jump.mean()) ** 2, row.jump_variance)
    assert_mean((y - jump - (y - jump).mean()) ** 2, row.diffusion_variance)
    for suffix, level in (("01", 0.01), ("05", 0.05)):
        breached = y < -row[f"value_at_risk_{suffix}"]
        assert_mean(breached, level)
        assert_mean(-y[breached], row[f"expected_shortfall_{suffix}"])


def test_the_self_exciting_moments_are_the_variance_gamma_cumulants():
    """Simulation cannot pin down a kurtosis that comes from one day in a thousand."""
    p, dt = SE_PAPER, 1 / 252
    table = sej.predictions(held(sej.get_model("se-m1"), repeated(p, 64), dated([0.001] * 20)), start=1)
    omega, eta, nu = p["omega"], p["eta"], p["nu"]
    second = dt * (eta**2 + omega**2 * nu)
    third = dt * (2 * omega**3 * nu**2 + 3 * eta**2 * omega * nu)
    fourth = dt * (3 * eta**4 * nu + 12 * eta**2 * omega**2 * nu**2 + 6 * omega**4 * nu**3)
    variance = dt * p["theta1"] + second
    np.testing.assert_allclose(table.jump_variance, second, rtol=0.03)
    np.testing.assert_allclose(table.skewness, third / variance**1.5, rtol=0.05)
    np.testing.assert_allclose(table["kurtosis"], 3 + fourth / variance**2, rtol=0.05)


@pytest.mark.parametrize("value", [1e-4, 0.006, 0.3, 1.0, 8.0, 500.0])
def test_weighted_draws_have_the_moments_of_their_laws(value):
    for draw, law in (("gamma", stats.gamma(value)), ("poisson", stats.poisson(min(value, 10)))):
        noise = TailNoise(range(1), 256, 32)
        x = getattr(noise, draw)(torch.tensor(law.mean(), dtype=torch.float64))
        for power in (0, 1, 2, 4):
            found = float((noise.log_weight.exp() * x**power).mean())
            assert found == pytest.approx(law.moment(power), rel=0.01)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.floats(0.001, 1), st.floats(-0.3, 0.3), st.floats(-7, 3)), min_size=1, max_size=6)
)
def test_a_mixtures_quantile_has_the_stated_mass_below_it(components):
    weights, loc, log_scale = torch.tensor(components, dtype=torch.float64).T[:, None]
    law = Mixture(weights / weights.sum(), loc, log_scale.exp())
    for level in (0.01, 0.5, 0.99):
        assert float(law.cdf(law.quantile(level))) == pytest.approx(level, rel=0.01)


def test_hindsight_at_known_parameters_matches_the_exact_filter():
    returns = sp500("2007-06", "2007-09")
    table = sej.predictions(held(sej.get_model("sv"), repeated(SV_2007, 64), returns), case="III")
    increments, grid, beliefs = sv_grid_filter(returns, **SV_2007)
    ahead = beliefs[:-1] @ stats.norm.pdf(grid, -0.5 + 0.95 * grid[:, None], 0.2) * (grid[1] - grid[0])
    sd = np.exp(grid / 2)
    risk = [optimize.brentq(lambda x, w=w: w @ stats.norm.cdf(-x / sd) - 0.01, 0, 1) for w in ahead]
    pit = (ahead * stats.norm.cdf(returns.to_numpy()[1:, None] / sd)).sum(1)
    # 64 stratified draws leave an error of about 2% in the variance.
    assert np.sqrt(np.mean((table.variance[1:] / (ahead @ sd**2) - 1) ** 2)) < 0.04
    assert np.sqrt(np.mean((table.value_at_risk_01[1:] / risk - 1) ** 2)) < 0.03
    np.testing.assert_allclose(table.pit[1:], pit, atol=0.01)
    np.testing.assert_allclose(table.log_score, increments, atol=0.2)


def test_the_three_cases_agree_on_the_last_date_and_only_the_first_is_vague_at_the_start():
    one, two, three = (sej.predictions(learned_garch(), case=case) for case in ("I", "II", "III"))
    assert one.volatility.iloc[-1] == pytest.approx(two.volatility.iloc[-1], rel=0.05)
    np.testing.assert_allclose(three["kurtosis"], 3)
    assert one["kurtosis"].iloc[:5].min() > two["kurtosis"].iloc[1:6].median() > 3
    assert one.log_score.sum() == pytest.approx(learned_garch().sequential_log_evidence)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("svj", {"draws": 32, "particles": 32, "max_particles": 64, "engine": "torch"}),
        ("merton", {"method": "particle-learning", "draws": 256}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
def test_changing_the_future_changes_no_earlier_forecast(name, options):
    returns = sp500("2008-01-01", "2008-02-05")
    changed = pd.concat([returns.iloc[:15], -2 * returns.iloc[15:-3]])
    first, second = (
        sej.predictions(sej.learn(sej.get_model(name), x, seed=0, closing_check=name == "merton", **options))
        for x in (returns, changed)
    )
    pd.testing.assert_frame_equal(first.iloc[:15], second.iloc[:15], check_exact=True)
    assert first.drop(columns=OUTCOMES).iloc[15].equals(second.drop(columns=OUTCOMES).iloc[15])
    assert first.pit.iloc[15] != second.pit.iloc[15] and first.variance.iloc[16] != second.variance.iloc[16]


class Laplace(sej.Model):
    def default_priors(self):
        return {"scale": torch.distributions.LogNormal(-4.0, 0.5)}

    def initial(self, p, noise):
        return sej.State()

    def observation(self, p, state):
        return torch.distributions.Laplace(0.0, p.scale)


def laplace(returns):
    return held(Laplace(), repeated({"scale": 0.01}, 64), returns)


def test_an_observation_that_is_neither_normal_nor_t_is_sampled():
    table, law = sej.predictions(laplace(dated(np.full(21, -0.01))), start=1), stats.laplace(scale=0.01)
    assert_mean(table.variance.to_numpy().copy(), law.var())
    assert_mean(table.value_at_risk_01.to_numpy().copy(), -law.ppf(0.01), 1e-4)
    assert_mean(table.pit.to_numpy().copy(), law.cdf(-0.01), 1e-3)


@pytest.mark.parametrize("name", ["se-m1", "bates", "ssejd", "laplace"])
def test_rows_do_not_depend_on_where_they_start(name):
    returns = sp500("2008-01", "2008-04")
    posterior = laplace(returns[:9]) if name == "laplace" else at_typical(name, returns)
    whole = sej.predictions(posterior)
    for start in (7, len(whole) - 1, len(whole)):
        assert sej.predictions(posterior, start=start).equals(whole.iloc[start:])


def assert_calibrated(table):
    assert stats.kstest(table.pit, "uniform").pvalue > 0.001
    assert_mean(stats.norm.ppf(table.pit) ** 2, 1)
    for suffix, level in (("01", 0.01), ("05", 0.05)):
        breaches = int((table["return"] < -table[f"value_at_risk_{suffix}"]).sum())
        assert stats.binomtest(breaches, len(table), level).pvalue > 0.001


def test_learning_from_the_models_own_data_gives_calibrated_forecasts():
    model = sej.get_model("garch")
    returns = dated(sej.simulate(model, GARCH, 400, seed=0).returns[0])
    assert_calibrated(sej.predictions(quietly(model, returns, draws=64, closing_check=False)))


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_is_calibrated_on_its_own_data(name):
    model, params = typical(name, 1)
    returns = dated(sej.simulate(model, params, 2000, seed=1).returns[0])
    assert_calibrated(sej.predictions(at_typical(name, returns), case="III"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("svj", {"draws": 64, "max_particles": 128}),
        ("merton-sv", {"method": "particle-learning", "draws": 2048}),
    ],
)
def test_each_sequential_method_is_calibrated_on_the_models_own_data(name, options):
    model, params = typical(name, 1)
    returns = dated(sej.simulate(model, params, 2500, seed=2).returns[0])
    assert_calibrated(sej.predictions(sej.learn(model, returns, seed=0, closing_check=False, **options)))


@pytest.mark.parametrize(
    "name", ["se-m1", "svj", "garch", "gjr", "bates", "merton", "switching-gbm", "ssejd"]
)
def test_the_long_run_volatility_is_that_of_a_long_simulation(name):
    model, params = typical(name, 600)
    late = sej.simulate(model, params, 300, seed=0).states["volatility"][:, -1]
    assert_mean(late**2, model.long_run_figures(model.bind(params))["long_run_volatility"][0] ** 2, 1e-12)


def test_tail_indices_and_the_explosive_share():
    params = repeated(SE_PAPER, 64)
    params["kappa2"][:16] = 1.0
    row = sej.predictions(held(sej.get_model("se-m1"), params, dated([0, 0]))).iloc[1]
    assert row.explosive == 0.25 and row.long_run_volatility_q95 == math.inf > row.long_run_volatility_q50
    # The variance gamma's moment generating function has its poles at the tail indices.
    omega, eta, nu = (SE_PAPER[name] for name in ("omega", "eta", "nu"))
    poles = sorted(np.roots([-(eta**2) * nu / 2, -omega * nu, 1]))
    assert [-row.left_tail_index_q50, row.right_tail_index_q50] == pytest.approx(poles, rel=1e-5)


def test_mistakes_name_their_cure():
    posterior = at_garch(dated([0.01, 0.02]))
    for options, words in [({"start": 3}, "from 0 to 2"), ({"case": "IV"}, "I, II, III")]:
        with pytest.raises(ValueError, match=words):
            sej.predictions(posterior, **options)
    with pytest.raises(ValueError, match="load_run"):
        sej.predictions("runs/first")
    posterior.draws_by_date = {}
    with pytest.raises(ValueError, match="hindsight"):
        sej.predictions(posterior)
    with pytest.raises(ValueError, match="observed column of garch"):
        sej.predictions(posterior, column="vix")
