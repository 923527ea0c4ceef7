"""`--model package.module:Class`, and the run folders of mle and svi."""

import json
import math
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import torchsej as sej
from tests.own_models import LINEAR, kalman, linear_table
from torchsej.cli.main import main

TABLE = linear_table(8).rename_axis("date")
LINEAR_MODEL = ["--model", "tests.own_models:Linear"]
TILTED = ["--model", "tests.own_models:Tilted"]
SMALL = {
    "resample-move": ["--draws", "32"],
    "pmmh": ["--warmup", "20", "--iterations", "8", "--particles", "32"],
    "mle": ["--draws", "32", "--particles", "64", "--iterations", "3"],
    "svi": ["--iterations", "20", "--particles", "32"],
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv")
    (tmp_path / "params.yaml").write_text(yaml.safe_dump(LINEAR))


def summary_of(run):
    with open(f"{run}/summary.json") as file:
        return json.load(file)


def read(path):
    return pd.read_csv(path, index_col="date", parse_dates=True)


def tilted_prices():
    """A file of closes and a signal, written by `simulate`."""
    signal = pd.Series(np.random.default_rng(0).normal(size=61), pd.bdate_range("2020", periods=61))
    signal.rename("signal").to_csv("signal.csv", index_label="date")
    with open("tilted.yaml", "w") as file:
        file.write("{slope: 0.005, sd: 0.01}")
    words = ["--params", "tilted.yaml", "--covariates", "signal.csv", "--seed", "0", "--out", "prices.csv"]
    assert main(["simulate", *TILTED, *words]) == 0
    return read("prices.csv")


@pytest.mark.parametrize("method", SMALL)
def test_every_generic_method_writes_the_run_folder_of_a_vector_model_with_gaps(method, tmp_path):
    words = ["--method", method, *SMALL[method], "--priors", "{decay: 0.7, spread: 0.6}", "--seed", "0"]
    assert main(["learn", "table.csv", *LINEAR_MODEL, *words, "--out", "run"]) in (0, 3)  # a chain is short
    summary, posterior = summary_of("run"), sej.load_run("run", model=LINEAR_MODEL[1])
    assert (summary["model"], summary["method"], summary["observations"]) == (LINEAR_MODEL[1], method, 8)
    assert summary["parameters"] == posterior.summary().to_dict("index")
    np.testing.assert_allclose(read("run/returns.csv"), TABLE)
    assert read("run/states.csv")[["x_1_mean", "x_2_q95"]].notna().all(axis=None)
    assert "x_2" in (tmp_path / "run/report.html").read_text("utf-8") and any(
        (tmp_path / "run/tensorboard").iterdir()
    )


def test_mle_reports_a_regressions_estimate_standard_error_and_criteria(tmp_path, capsys):
    table = tilted_prices().dropna()
    assert main(["learn", "prices.csv", *TILTED, "--method", "mle", "--seed", "0", "--out", "run"]) == 0
    x, y, summary = table.signal, table.log_return, summary_of("run")
    slope = x @ y / (x @ x)
    sd = math.sqrt(((y - slope * x) ** 2).mean())
    found, error = summary["parameters"]["slope"], sd / math.sqrt(x @ x)
    assert [found["mean"], found["sd"]] == pytest.approx([slope, error], abs=0.02 * error)
    deviance = 60 * (1 + math.log(2 * math.pi * sd**2))
    aic, bic = (summary["diagnostics"][key] for key in ("aic", "bic"))
    assert [aic, bic] == pytest.approx([deviance + 4, deviance + 2 * math.log(60)], abs=0.01)
    report = (tmp_path / "run/report.html").read_text("utf-8")
    for text in (capsys.readouterr().out, report):
        assert f"AIC {aic:.2f}, BIC {bic:.2f}" in text and "standard error" in text
    assert f"{found['sd']:.3g}" in report


@pytest.mark.parametrize("first", [0, 30], ids=["the whole file", "from the last close"])
def test_update_reads_the_covariates_too(first):
    table, learn = tilted_prices(), ["learn", "prices.csv", *TILTED, "--draws", "32", "--seed", "0"]
    table[first:].to_csv("new.csv")
    learn += ["--closing-check", "false"]
    assert main([*learn, "--out", "whole"]) == 0
    assert main([*learn, "--end", f"{table.index[30]:%Y-%m-%d}", "--out", "run"]) == 0
    assert main(["update", "run", "new.csv", *TILTED]) == 0
    assert main(["learn", "--config", "run/config.yaml", "--out", "again"]) == 0
    for run in ("run", "again"):
        assert summary_of(run)["log_evidence"] == pytest.approx(summary_of("whole")["log_evidence"])


def test_a_single_named_column_is_learned_updated_and_repeated():
    table, model = TABLE.rename(columns={"a": "level"}), ["--model", "tests.own_models:Drifting"]
    table[:5].to_csv("old.csv")
    table[5:].to_csv("new.csv")
    words = ["--draws", "16", "--closing-check", "false", "--engine", "torch", "--seed", "0"]
    assert main(["learn", "old.csv", *model, *words, "--out", "run"]) == 0
    assert main(["update", "run", "new.csv", *model]) == 0
    assert main(["learn", "--config", "run/config.yaml", "--out", "again"]) == 0
    np.testing.assert_allclose(read("again/returns.csv").level, table.level)
    assert summary_of("run")["log_evidence"] == pytest.approx(summary_of("again")["log_evidence"])


def test_filter_gives_the_kalman_filters_states():
    words = ["--params", "params.yaml", "--particles", "8192", "--seed", "0", "--out", "states.csv"]
    assert main(["filter", "table.csv", *LINEAR_MODEL, *words]) == 0
    states = read("states.csv")
    error = 4 / math.sqrt(states.ess.min())  # the state's sd is below one
    np.testing.assert_allclose(states[["x_1_mean", "x_2_mean"]], kalman(TABLE, **LINEAR)[1][0], atol=error)


def test_a_run_folder_never_imports_the_model_that_it_names(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "from tests.own_models import Tilted\n\nopen('imported', 'w').close()\n"
    )
    tilted_prices()
    assert main(["learn", "prices.csv", "--model", "mine:Tilted", "--draws", "16", "--out", "run"]) == 0
    del sys.modules["mine"]
    (tmp_path / "imported").unlink()
    shutil.copytree("run", "twin")
    for words in (["resume"], ["forecast"], ["price"], ["update", "prices.csv"], ["compare", "twin"]):
        capsys.readouterr()
        assert main([words[0], "run", *words[1:]]) == 2
        assert "never imports" in capsys.readouterr().err, words
    with pytest.raises(ValueError, match="never imports"):
        sej.load_run("run")
    assert not (tmp_path / "imported").exists()
    assert main(["resume", "run", "--model", "mine:Tilted"]) == 0 and (tmp_path / "imported").exists()
    del sys.modules["mine"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["learn", "sp500", *LINEAR_MODEL], "needs the columns a, b, push, which sp500 lacks"),
        (["learn", "table.csv", "--model", "tests.own_models:Drifting"], "'level'"),
        (["learn", "table.csv", *LINEAR_MODEL, "--start", "2030"], "No returns lie within --start 2030"),
        (["learn", "table.csv", *LINEAR_MODEL, "--method", "pot"], "These do: resample-move, pmmh, mle, svi"),
        (["learn", "table.csv", *LINEAR_MODEL, "--method", "svi", "--learning-rate", "3"], "at most 1"),
        (["simulate", *LINEAR_MODEL, "--params", "params.yaml"], "--covariates"),
    ],
)
def test_a_mistake_ends_with_code_2_and_its_cause(words, message, capsys, tmp_path):
    assert main(words) == 2 and message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


def test_a_run_of_your_own_model_is_priced_once_the_model_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "priced.py").write_text(
        "from torchsej.models.builtin.garch import Garch\nclass Mine(Garch): pass\n"
    )
    sample, prices = ["sp500", "--start", "2007-01", "--end", "2007-02", "--draws", "16", "--seed", "0"], []
    for run, model in (("own", "priced:Mine"), ("built-in", "garch")):
        assert main(["learn", *sample, "--model", model, "--closing-check", "false", "--out", run]) == 0
        capsys.readouterr()
        assert main(["price", run, "--model", model, "--days", "3", "--paths", "64", "--json"]) == 0
        prices.append(json.loads(capsys.readouterr().out)["surface"])
    assert prices[0] == prices[1]
    del sys.modules["priced"]
