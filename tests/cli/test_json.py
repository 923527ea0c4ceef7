"""With `--json` a command prints one strict JSON object, and nothing else."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchsej as sej
from tests.known import sp500
from tests.runs.cases import summary, torchsej
from torchsej.plain_text import json_text

LEARN = ["sp500", "--start", "2008-09-01", "--end", "2008-09-15", "--model", "merton", "--draws", "16"]
LEARN += ["--engine", "torch", "--closing-check", "false"]


@pytest.fixture
def answer(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)

    def of(*words):
        capsys.readouterr()
        assert torchsej(*words, "--json") == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return of


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert torchsej("learn", *LEARN, "--seed", 0, "--out", folder) == 0
    return folder


def test_inspect(answer):
    found, returns = answer("inspect", "sp500", "--start", "1987", "--end", "1987"), sp500("1987", "1987")
    assert (found["observations"], found["minimum_date"]) == (len(returns), "1987-10-19")
    assert found["mean"] == pytest.approx(returns.mean())


def test_learn_resume_and_update(answer):
    learned = answer("learn", *LEARN, "--seed", 0, "--out", "run")
    assert learned == {"run": "run"} | summary(Path("run")) == answer("resume", "run")
    updated = answer("update", "run", "sp500", "--end", "2008-09-17")
    evening = {key: updated[key] for key in ("new_returns", "next_risk", "revised_from")}
    assert updated == {"run": "run", "added": 2} | summary(Path("run")) | evening
    assert [day["date"] for day in evening["new_returns"]] == ["2008-09-16", "2008-09-17"]
    assert answer("update", "run", "sp500", "--end", "2008-09-17") == updated | {
        "added": 0,
        "new_returns": [],
    }


def test_compare_and_forecast(answer, run):
    (row,) = answer("compare", run)["comparison"]
    assert (row["run"], row["log_evidence"]) == ("merton", summary(run)["log_evidence"])
    (row,) = answer("forecast", run, "--horizons", 2, "--paths", 100)["forecast"]
    expected = sej.forecast(sej.load_run(run), horizons=2, paths=100, seed=0).value_at_risk_05[2]
    assert (row["date"], row["value_at_risk_05"]) == ("2008-09-17", expected)


def test_price_and_calibrate(answer, run):
    priced = answer("price", run, "--days", 30, "--strikes", 100, 105, "--draws", 4)
    written = pd.read_csv(Path(priced["out"], "surface.csv"))
    pd.testing.assert_frame_equal(pd.DataFrame(priced["surface"]), written, check_dtype=False)
    rows = [f"2008-09-15,30,C,{strike},100,0,{price}" for strike, price in ((100, 4.0), (105, 2.0))]
    Path("quotes.csv").write_text("\n".join(["date,days,type,strike,spot,rate,price", *rows]))
    fitted = answer("calibrate", run, "quotes.csv", "--draws", 4)
    saved = json.loads(Path(fitted["out"], "calibration.json").read_text())
    assert (fitted["premia"], fitted["rmse"]) == (saved["premia"], saved["rmse"])


def test_simulate_and_filter(answer):
    Path("params.yaml").write_text("{mu: 0, omega: 0.0001, alpha: 0.1, beta: 0.5}")
    model = ["--model", "garch", "--params", "params.yaml", "--seed", 1]
    series = pd.DataFrame(answer("simulate", *model, "--periods", 9)["series"])
    assert answer("simulate", *model, "--periods", 9, "--out", "prices.csv")["out"] == "prices.csv"
    pd.testing.assert_frame_equal(series, pd.read_csv("prices.csv"))
    variance, expected = 0.0001 / 0.4, 0
    for y in series.log_return[1:]:
        expected -= (math.log(2 * math.pi * variance) + y**2 / variance) / 2
        variance = 0.0001 + 0.1 * y**2 + 0.5 * variance
    found = answer("filter", "prices.csv", *model, "--engine", "torch")
    assert found["log_likelihood"] == pytest.approx(expected, abs=1e-4)
    assert found["states"]["variance"]["mean"] == pytest.approx(variance, rel=1e-4)
    assert found["last_date"] == series.date.iloc[-1]


def test_values_that_json_lacks():
    given = {"a": [math.nan, -math.inf, np.float32(0.5)], 1: np.arange(2), "c": pd.Timestamp("2020-01-02")}
    assert json.loads(json_text(given)) == {"a": [None, None, 0.5], "1": [0, 1], "c": "2020-01-02"}
