import pytest
import torch

import torchsej as sej
from experiments.run import main
from experiments.studies.jacquier_polson_sokolov import from_daily, to_daily
from tests.studies.cases import CONFIGS, figures, learned, study, table, write_prices

PAPER = "jacquier-polson-sokolov"


def test_the_quick_study_without_downloads(tmp_path, capsys):
    runs = (
        "google-merton",
        "sp500-merton",
        "sp500-merton-sv",
        "sp500-merton-by-date",
        "sp500-merton-sv-by-date",
    )
    assert study(PAPER, tmp_path, "--runs", *runs) == 0
    assert "Skipped in estimates: all that needs googl_open.csv" in capsys.readouterr().out
    assert figures(tmp_path) == {"figure-2", "figure-3", "figure-3-sv"}
    assert list(table(tmp_path, "estimates/table-2", 2)) == ["mean: printed", "sd: printed"]
    found = table(tmp_path, "estimates/table-3", 2)
    variance = learned(tmp_path, "sp500-merton")["sigma"] ** 2 / 252
    assert found.loc[("merton", "sigma^2"), "mean: ours"] == pytest.approx(variance, rel=0.05)
    assert 0.3 < found.loc[("merton-sv", "V"), "mean: ours"] < 1.2  # October 2008
    fit = table(tmp_path, "estimates/fit", 2).loc["sp500", "merton"]
    assert fit["log-likelihood at our means"] > fit["log-likelihood at printed means"]


@pytest.mark.slow
def test_the_quick_study_with_every_series(tmp_path, capsys):
    for name in ("googl", "googl_open"):
        write_prices(tmp_path / "data" / f"{name}.csv", sej.load_returns("nasdaq", start="2008", end="2008"))
    assert study(PAPER, tmp_path / "out", "--data", tmp_path / "data") == 0
    assert "Skipped" not in capsys.readouterr().out
    variance = table(tmp_path / "out", "estimates/table-2", 2).loc["merton", "sigma^2"]
    assert variance["mean: ours"] == pytest.approx(variance["mean: MCMC"], abs=variance["sd: MCMC"])


def test_table_1_is_of_opening_prices(tmp_path):
    returns = sej.load_returns("nasdaq", start="2006-12", end="2014")
    for name in ("googl", "googl_open"):
        write_prices(tmp_path / "data" / f"{name}.csv", returns)
    flags = ["--only", "data", "--data", str(tmp_path / "data"), "--out", str(tmp_path / "out")]
    assert main([str(CONFIGS / f"{PAPER}.yaml"), *flags]) == 0
    found = table(tmp_path / "out", "data/table-1")
    for name in ("returns", "sd", "skewness", "excess kurtosis", "min", "max"):
        assert found.loc["sp500", f"{name}: opens"] == pytest.approx(
            found.loc["sp500", f"{name}: printed"], 5e-3
        )
    assert found.loc["google", "sd: opens"] == pytest.approx(returns["2007-01-03":"2014-08-29"].std())


def test_daily_parameters_give_the_papers_moments_and_come_back():
    daily = {"mu": 3.86e-3, "sigma^2": 1.49e-4, "lambda": 0.086}
    params = from_daily(daily, {"jump_mean": -0.04, "jump_sd": 0.0122}, 1 / 252)
    batch = {name: torch.full((200_000,), x, dtype=torch.float64) for name, x in params.items()}
    day = sej.simulate(sej.get_model("merton"), batch, 1, seed=0)
    jumped = day.states["jump"] != 0
    assert float(jumped.double().mean()) == pytest.approx(0.086, abs=0.0025)
    assert float(day.returns[~jumped].mean()) == pytest.approx(3.86e-3, abs=1.2e-4)
    back = to_daily(batch, batch["sigma"] ** 2, 1 / 252)
    assert {name: float(x[0]) for name, x in back.items()} == pytest.approx(daily)
