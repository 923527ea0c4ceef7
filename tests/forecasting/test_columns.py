"""Forecasts of models with covariates or several columns, against the Kalman filter."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Laplace, Normal, StudentT

import torchsej as sej
from tests.forecasting.cases import at_garch, dated, held, quietly
from tests.known import SV_2007, repeated, sp500, sv_grid_filter
from tests.own_models import LINEAR, Linear, Tilted, Unrelated, linear_table
from torchsej.cli.main import main

MOVES = LINEAR["decay"] * np.array([[1.0, 0.3], [-0.2, 0.8]])
TABLE = linear_table(40)
AHEAD = pd.DataFrame({"push": [2.0, -1.0, 3.0]}, pd.bdate_range(TABLE.index[-1], periods=4)[1:])


def kalman_forecasts(table, errors):
    """By date, the mean and sd of each column given the earlier rows."""
    mean, variance, noise, rows = np.zeros(2), np.eye(2), (errors @ errors.T).numpy(), []
    for *y, push in table[["a", "b", "push"]].to_numpy():
        mean = MOVES @ mean + LINEAR["loading"] * push
        variance = MOVES @ variance @ MOVES.T + LINEAR["spread"] ** 2 * np.eye(2)
        rows.append([mean, np.sqrt(np.diag(variance + noise))])
        seen = ~np.isnan(y)
        gain = variance[:, seen] @ np.linalg.inv((variance + noise)[seen][:, seen])
        mean, variance = mean + gain @ (y - mean)[seen], variance - gain @ variance[seen]
    return np.moveaxis(rows, 0, -1)


def at_linear(model, table=TABLE):
    posterior = held(model, repeated(LINEAR, 64), table)
    posterior.state = sej.ParticleFilter(model, 512, "torch")(table, posterior.params, seed=0).state
    return posterior


@pytest.mark.parametrize(("model", "column"), [(Linear(), None), (Linear(), "b"), (Unrelated(), "b")])
def test_each_dates_forecast_is_the_columns_marginal_from_earlier_dates(model, column):
    table = sej.predictions(at_linear(model), case="III", column=column)
    (mean, sd), y = kalman_forecasts(TABLE, model.errors())[:, int(column == "b")], TABLE[column or "a"]
    pd.testing.assert_series_equal(table["return"], y, check_names=False)
    # The mean of 64 draws of the state is off by about 0.06, and a forecast's sd is about 1.1.
    for found, exact, error in [
        (table["mean"], mean, 0.09),
        (table.value_at_risk_05, -stats.norm.ppf(0.05, mean, sd), 0.11),
        (table.pit, stats.norm.cdf(y, mean, sd), 0.03),
        (table.log_score, stats.norm.logpdf(y, mean, sd), 0.1),
    ]:
        assert math.sqrt(((found - exact) ** 2).mean()) < error
    assert table.pit.isna().equals(y.isna()) and (table.log_score[y.isna()] == 0).all()


def test_a_forecast_follows_the_future_covariates():
    table = sej.forecast(at_linear(Linear()), covariates=AHEAD, column="b", seed=0)
    mean, sd = kalman_forecasts(pd.concat([TABLE, AHEAD]), Linear().errors())[:, 1, -3:]
    assert list(table.index) == [1, 3]
    np.testing.assert_allclose(table.value_mean, mean[[0, 2]], atol=0.03)
    np.testing.assert_allclose(table.value_sd, sd[[0, 2]], rtol=0.02)
    np.testing.assert_allclose(table.return_mean, mean.cumsum()[[0, 2]], atol=0.05)
    assert table.value_at_risk_01[1] == pytest.approx(-stats.norm.ppf(0.01, mean[0], sd[0]), abs=0.05)


def test_dated_covariates_may_reach_back_and_undated_ones_start_with_the_next_period():
    posterior = at_linear(Linear(), TABLE[-3:])
    first, *others = (
        sej.forecast(posterior, covariates=given, paths=100, seed=0)
        for given in (AHEAD, pd.concat([TABLE, AHEAD]), AHEAD.push, AHEAD.to_numpy())
    )
    assert all(first.equals(other) for other in others)


def test_a_regression_is_forecast_exactly():
    table = pd.DataFrame({"return": dated([0.01, math.nan, -0.02]), "signal": dated([1.0, 2.0, -3.0])})
    posterior = held(Tilted(), repeated({"slope": 0.004, "sd": 0.01}, 64), table)
    found, law = sej.predictions(posterior, case="III"), stats.norm(0.004 * table.signal, 0.01)
    np.testing.assert_allclose(found.pit, law.cdf(table["return"]), rtol=1e-5)
    np.testing.assert_allclose(found.log_score, np.nan_to_num(law.logpdf(table["return"])), rtol=1e-5)
    ahead = sej.forecast(posterior, covariates=[[5.0]], paths=100, seed=0)
    assert ahead.value_at_risk_01[1] == pytest.approx(-stats.norm.ppf(0.01, 0.02, 0.01), rel=1e-4)


class Pair(sej.Model):
    observed = ("a", "b")
    family = staticmethod(lambda scale: StudentT(5.0, 0.0, scale))

    def default_priors(self):
        return {"scale": torch.distributions.LogNormal(0.0, 0.5)}

    def initial_law(self, p):
        return {}

    def observation(self, p, state):
        return self.family(torch.stack([p.scale, 2 * p.scale], -1))


@pytest.mark.parametrize(("name", "error"), [("t", 1e-5), ("laplace", 0.03)])
def test_a_column_that_is_not_normal(name, error):
    model, law = Pair(), stats.t(5, scale=2) if name == "t" else stats.laplace(scale=2)
    model.family = model.family if name == "t" else lambda scale: Laplace(0.0, scale)
    table = TABLE[["a", "b"]].dropna()[:5]
    found = sej.predictions(held(model, repeated({"scale": 1.0}, 64), table), column="b", start=1)
    np.testing.assert_allclose(found.log_score, law.logpdf(table.b[1:]), rtol=1e-6)
    np.testing.assert_allclose(found.pit, law.cdf(table.b[1:]), atol=error)
    np.testing.assert_allclose(found.value_at_risk_05, -law.ppf(0.05), rtol=3 * error)


class Watched(type(sej.get_model("sv"))):
    """SV with a noisy reading of its log-variance, and a joint law that only its step knows."""

    observed, plain_returns = ("return", "reading"), False

    def marginal(self, column):
        return sej.get_model("sv") if column == "return" else None

    def observation(self, p, state):
        raise NotImplementedError

    def step(self, p, state, y, noise):
        state, log_weight = self.marginal("return").step(p, state, y[..., 0], noise)
        return state, log_weight + Normal(state.log_variance, 30.0).log_prob(y[..., 1])


def test_a_model_may_name_the_model_of_one_column():
    """The reading is too noisy to tell anything, so the return's scores are those of plain SV."""
    returns = sp500("2007-06", "2007-09")
    table = pd.DataFrame({"return": returns, "reading": -9.0})
    found = sej.predictions(held(Watched(), repeated(SV_2007, 64), table), case="III")
    errors = found.log_score - sv_grid_filter(returns, **SV_2007)[0]
    assert abs(errors.mean()) < 0.005 and errors.abs().max() < 0.2


def test_no_forecast_sees_its_own_date_or_a_later_one():
    changed = TABLE[:12].copy()
    changed.iloc[8:, :2] += 1.0
    first, second = (
        sej.predictions(quietly(Linear(), x, draws=32, max_particles=64, closing_check=False), column="b")
        for x in (TABLE[:12], changed)
    )
    pd.testing.assert_frame_equal(first.iloc[:8], second.iloc[:8], check_exact=True)
    outcomes = ["return", "pit", "log_score"]
    assert first.drop(columns=outcomes).iloc[8].equals(second.drop(columns=outcomes).iloc[8])
    assert first["mean"].iloc[9] != second["mean"].iloc[9]


def test_runs_that_saw_different_columns_have_no_bayes_factor_but_comparable_forecasts():
    table = TABLE[["a", "b"]].dropna() / 100
    pair, single = held(Pair(), repeated({"scale": 0.01}, 64), table, 1.0), at_garch(table.b, 2.0)
    pair.model.name = "pair"
    scores = sej.evaluate(pair, single, column="b", case="III", start=table.index[0]).log_score
    assert scores.pair == pytest.approx(stats.t.logpdf(table.b, 5, scale=0.02).mean())
    with pytest.raises(ValueError, match="returns of pair and garch differ"):
        sej.evaluate(pair, single)
    with pytest.raises(ValueError, match=r"pair observed a, b; garch observed return.*evaluate"):
        sej.compare(pair, at_garch(table.a, 2.0))
    with pytest.raises(ValueError, match="give weights"):
        sej.forecast(pair, single, column="b")
    assert sej.forecast(pair, single, column="b", weights=[1, 1], paths=100).value_at_risk_01.gt(0).all()


def test_evidences_are_compared_within_each_group_that_saw_the_same_data():
    table = TABLE[["a", "b"]].dropna() / 100
    pair = held(Pair(), repeated({"scale": 0.01}, 4), table, 50.0)
    runs = {"low": at_garch(table.a, 1.0), "pair": pair, "high": at_garch(table.a, 1 + math.log(3))}
    found = sej.compare(runs)
    np.testing.assert_allclose(found.probability, [0.25, math.nan, 0.75])
    assert "low and high observed return; pair observed a, b" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "future values of its covariates: push"),
        ({"covariates": AHEAD, "horizons": 4}, "there are 3"),
        ({"covariates": TABLE}, "no date after"),
        ({"covariates": AHEAD[::-1]}, "date order"),
        ({"covariates": AHEAD.rename(columns=str.upper)}, "push"),
        ({"covariates": AHEAD.where(AHEAD > 0)}, "push is not finite in coming period 2"),
        ({"covariates": AHEAD, "column": "push"}, "observed column"),
    ],
)
def test_mistakes_name_their_cause(options, words):
    with pytest.raises(ValueError, match=words):
        sej.forecast(held(Linear(), repeated(LINEAR, 4), TABLE), **options)


@pytest.mark.filterwarnings("ignore::torchsej.ConvergenceWarning")
@pytest.mark.slow
def test_the_commands_take_a_column_the_coming_covariates_and_a_state(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.concat([TABLE[-6:], AHEAD]).to_csv("data.csv", index_label="date")
    model, last = ["--model", "tests.own_models:Linear"], f"{TABLE.index[-1]:%Y-%m-%d}"
    assert (
        main(["learn", "data.csv", *model, "--end", last, "--draws", "32", "--seed", "0", "--out", "run"])
        == 0
    )
    assert main(["forecast", "run", *model]) == 2 and "--covariates" in capsys.readouterr().err
    assert (
        main(["forecast", "run", *model, "--covariates", "data.csv", "--column", "b", "--paths", "200"]) == 0
    )
    assert "b at the horizon" in capsys.readouterr().out
    run = sej.load_run("run", model=Linear())
    expected = sej.forecast(run, covariates=AHEAD, column="b", paths=200, seed=0)
    np.testing.assert_allclose(pd.read_csv("run/forecast-1/forecast.csv").value_q50, expected.value_q50)

    (tmp_path / "params.yaml").write_text("decay: 0.7\nloading: 0\nspread: 0.11")
    words = ["--params", "params.yaml", "--covariates", "data.csv", "--periods", "1", "--seed", "0"]
    assert main(["simulate", *model, *words, "--state.x", "[100, 0]", "--out", "paths.csv"]) == 0
    assert pd.read_csv("paths.csv").loc[0, ["x_1", "x_2"]].tolist() == pytest.approx([70, -14], abs=0.4)
