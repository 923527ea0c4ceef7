"""Expected against implied volatility, for a Heston model whose expectations have closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchsej as sej
from tests.forecasting.cases import dated, held
from tests.known import repeated
from tests.report.cases import Page, learn
from torchsej.cli.main import main
from torchsej.forecasting.term_structure import variance_premium

HESTON = {"mu": 0.0, "kappa": 6.0, "theta": 0.03, "sigma": 0.2, "rho": -0.5, "gamma_V": -5.0}
TABLE = pd.DataFrame({"return": dated([0.01] * 5), "implied": dated([0.2, 0.3, np.nan, 0.25, 0.35])})


def observing(name, params):
    model = sej.get_model(f"{name}+implied")
    medians = {key: float(x.median()) for key, x in model.sample_prior(99, seed=0).items()}
    return held(model, repeated(medians | params, 64), TABLE)


def mean_variance(start, periods):
    return 0.03 + (start - 0.03) * np.mean((1 - 6 / 252) ** np.arange(periods))


def test_a_forecast_has_both_term_structures():
    posterior = observing("heston", HESTON)
    posterior.state.values["variance"] = torch.full((64, 1), 0.09)
    table = sej.forecast(posterior, horizons=[5, 63], paths=4000, seed=0)
    physical = {name: x for name, x in HESTON.items() if name != "gamma_V"}
    for horizon, row in table.iterrows():
        assert (
            abs(row.expected_volatility - mean_variance(0.09, horizon) ** 0.5)
            < 4 * row.expected_volatility_error
        )
        terms = {"premia": {"gamma_V": -5.0}, "days": 365 * horizon / 252}
        index = sej.vix(sej.get_model("heston"), physical, {"variance": 0.09}, **terms)
        assert row.implied_volatility == pytest.approx(float(index) / 100, rel=1e-3)
    assert len(table.plot(Figure()).axes) == 3 and "35.0%" in table.notes[0]


def test_a_log_linear_link_has_the_observed_index_at_a_month():
    posterior = observing("sv", {"mu": 0.0, "alpha": -0.5, "beta": 0.95, "sigma": 0.2})
    np.testing.assert_allclose(
        sej.forecast(posterior, paths=100).implied_volatility, [np.nan, np.nan, 0.35, np.nan]
    )


def test_each_dates_premium_is_from_that_dates_state():
    posterior, starts = observing("heston", HESTON), np.array([0.01, 0.02, 0.03, 0.06, 0.09])
    posterior.draws_by_date["variance"] = torch.tensor(starts)[:, None].expand(5, 64)
    table, rows = variance_premium(posterior), [1, 3, 4]
    assert table.index.equals(TABLE.index[rows])
    # The mean of 128 paths has an error of 0.0007, and their variances are those at each day's close.
    np.testing.assert_allclose(
        table.premium, (TABLE.implied**2 - mean_variance(starts, 21)).iloc[rows], atol=0.004
    )


@pytest.mark.slow
def test_the_commands_set_a_run_with_the_vix_beside_one_without(tmp_path, capsys):
    words = ["--start", "2015-07", "--end", "2015-09", "--model", "heston", "--draws", "32"]
    alone, both = (
        learn("sp500", tmp_path / "a", *words),
        learn("sp500", tmp_path / "b", *words, "--implied", "vix"),
    )
    assert "The variance risk premium" in Page((both / "report.html").read_text("utf-8")).text
    assert main(["compare", str(alone), str(both), "--out", str(tmp_path / "c")]) == 0
    assert "no Bayes factor between runs that saw different data" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "c/comparison.csv")[["log_bayes_factor", "probability"]].isna().all().all()
    assert pd.read_csv(tmp_path / "c/scores.csv").log_score.between(2.3, 3.3).tolist() == [True, True]
    assert not (tmp_path / "c/bayes_factors.csv").exists()
