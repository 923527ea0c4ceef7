import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from experiments.studies.fulop_li_yu.options import learning_regressions
from experiments.studies.fulop_li_yu.pricing import implied_volatilities
from tests.studies.cases import figures, learned, study, summary, table

PAPER = "fulop-li-yu"


def write_panel(folder, dates):
    """Puts of about 60 days, at a volatility that rises by date."""
    rows = []
    for number, date in enumerate(dates):
        for strike in (85.0, 100.0):
            market = {"spot": 100.0, "strike": strike, "rate": 0.01}
            price = float(sej.black_scholes(0.4 + number / 100, maturity=59 / 365, kind="put", **market))
            expiry = date + pd.Timedelta(days=59)
            rows.append(
                {"date": date, "expiry": expiry, "type": "P", "price": price, "div_yield": 0} | market
            )
    pd.DataFrame(rows).to_csv(folder / "spx_wednesdays_2008_2013.csv", index=False)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Every part, from two of the runs. The slow test has the others."""
    data, out = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("out")
    write_panel(data, pd.to_datetime(["2008-11-26", "2013-01-02"]))
    assert study(PAPER, out, "--data", data, "--runs", "se-m1", "se-m4") == 0
    return out


def test_the_posterior_and_the_bayes_factors_are_the_runs(out):
    assert figures(out) == {f"figure-{n}" for n in range(1, 8)}
    first, fourth = (summary(out, run)["log_evidence"] for run in ("se-m1", "se-m4"))
    expected = learned(out, "se-m1") | {"log evidence": first}
    assert table(out, "posterior/table-a3")["mean: ours"].to_dict() == pytest.approx(expected)
    assert table(out, "evidence/table-1").loc["se-m4", "se-m1: ours"] == pytest.approx(first - fourth)
    assert "the run se-m1-paper" in (out / "index.html").read_text("utf-8")


def test_a_second_route_gives_each_runs_evidence(out):
    for run in ("se-m1", "se-m4"):
        found = table(out, "recheck/log-evidence").loc[run]
        error = math.hypot(found.error, 0.5)  # a quick run's own is about 0.5
        assert found.log_evidence == pytest.approx(summary(out, run)["log_evidence"], abs=4 * error)


def test_tables_2_and_3_by_a_second_route(out):
    known = pd.read_csv(out / "runs" / "se-m1" / "forecasts.csv", index_col="date")
    judged = known[math.ceil(len(known) / 5) :]
    realised = np.sqrt(252 * (known["return"] ** 2).rolling(21).mean()).shift(1)
    rmse = 100 * np.sqrt(((realised - judged.volatility) ** 2).mean())
    parts, accuracy = (table(out, f"volatility/table-{n}", 2).loc["se-m1", "I"] for n in (2, 3))
    assert parts["total: ours"] == pytest.approx(100 * judged.volatility.mean())
    assert accuracy["RMSE: ours"] == pytest.approx(rmse)


def test_learning_hardly_moves_a_short_option_at_the_money(out):
    row = table(out, "pricing/table-4", 2).loc["se-m1", 1.0]
    assert row["7 days: ours"] == pytest.approx(1, abs=0.3)
    assert row["7 days: over A3"] > row["7 days: ours"]  # Table A3 is calmer than the autumn of 2008


def test_the_premia_are_fitted_within_the_sample_and_change_the_mean_as_in_a5(out):
    fits = table(out, "options/calibrations", 2)
    assert list(fits.quotes) == [2, 2]
    q, p = table(out, "options/table-5", 2).loc["se-m1", "Case III: ours"], learned(out, "se-m1")
    assert q.kappa1 == pytest.approx(p["kappa1"] + p["sigma11"] * q.gamma_V, rel=1e-5)
    assert q.kappa1 * q.theta1 == pytest.approx(p["kappa1"] * p["theta1"], rel=1e-5)
    errors = table(out, "options/table-6", 2).loc["se-m1", "60 days: ours"].dropna()
    assert list(errors.index) == [-0.5]  # the other put's delta is -0.13


def test_calibrations_and_forecasts_are_kept_for_the_next_time(out):
    kept = [*out.glob("runs/se-m1/calibration-*/calibration.json"), *out.glob("runs/se-m1/forecasts-*.csv")]
    written, data = [path.stat().st_mtime_ns for path in kept], out / "data"
    write_panel(data, pd.to_datetime(["2008-11-26"]))
    assert (
        study(PAPER, out, "--data", data, "--runs", "se-m1", "se-m4", "--only", "volatility", "options") == 0
    )
    assert len(kept) == 4 and [path.stat().st_mtime_ns for path in kept] == written
    assert len(list(out.glob("runs/se-m1/calibration-*"))) == 2 and "figure-3" in figures(out)


def test_a_time_value_within_the_pricing_error_has_no_volatility():
    strikes, years = torch.linspace(0.85, 1.15, 7).double(), torch.tensor([[7], [30], [90], [250.0]]) / 365
    calls = sej.black_scholes(0.15, spot=1.0, strike=strikes, maturity=years.double(), rate=0.04)
    found = implied_volatilities(calls[None])[0]
    assert found[0, [0, 6]].isnan().all()
    assert found[1:].flatten().tolist() == pytest.approx([0.15] * 21, abs=2e-3)


def test_table_7_recovers_known_coefficients():
    random, quotes = np.random.default_rng(0), pd.DataFrame({"days": 30, "date": range(400)})
    fixed, news = random.uniform(0.1, 0.4, 400), random.normal(0, 0.02, 400)
    quotes["implied_volatility"] = 0.01 + 1.1 * fixed + 0.7 * news + random.normal(0, 0.001, 400)
    both = (quotes.assign(model_volatility=x) for x in (0.9 * fixed + news, fixed))
    found = learning_regressions(*both, lags=3).coefficient[30]
    assert found["learning"] == pytest.approx(0.7, abs=0.01) and found["fixed"] == pytest.approx(
        1.1, abs=0.03
    )


@pytest.mark.slow
def test_the_whole_quick_study(tmp_path, capsys):
    (data := tmp_path / "data").mkdir()
    write_panel(data, pd.date_range("2008-10-08", "2008-11-26", freq="W-WED"))
    out = tmp_path / "out"
    assert study(PAPER, out, "--data", data) == 0
    assert "Skipped" not in capsys.readouterr().out
    for name in ("volatility/table-2", "volatility/table-3"):
        assert table(out, name, 2).filter(like="ours").iloc[:, :2].notna().all(axis=None)
    assert table(out, "options/table-7", 2).loc[60, "coefficient: ours"].notna().all()
    papers = table(out, "posterior/table-a3")["mean: independent proposals"].drop("log evidence")
    assert papers.to_dict() == pytest.approx(learned(out, "se-m1-paper"), rel=1e-4)
    errors = [learned(out, f"simulation-{n}")["rho"] + 0.6 for n in (1, 2)]
    assert errors[0] != errors[1]
    rmse = table(out, "simulation/table-a2").loc["rho", "RMSE: ours"]
    assert rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
