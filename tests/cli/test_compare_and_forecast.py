import csv
import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchsej as sej
from tests.runs.cases import summary, torchsej
from torchsej.cli.main import main

DATA = ["sp500", "--start", "2015-07", "--end", "2015-09", "--seed", "0"]
MODELS = {
    "garch": ["--model", "garch", "--draws", "64"],
    "driftless": ["--model", "garch", "--priors.mu", "0", "--draws", "64"],
    "merton": ["--model", "merton", "--method", "particle-learning", "--draws", "256"],
    "chain": ["--model", "garch", "--method", "pmmh", "--warmup", "20", "--iterations", "8"],
    "shorter": ["--model", "garch", "--draws", "16", "--end", "2015-07-10"],
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, words in MODELS.items():
        assert torchsej("learn", *DATA, *words, "--out", folder / name) in (0, 3)  # 3: not converged
    return folder


@pytest.fixture(autouse=True)
def _among_the_runs(runs, monkeypatch, capsys):
    monkeypatch.chdir(runs)
    capsys.readouterr()


@pytest.fixture
def figures(monkeypatch):
    """By file name, those that a command would save. Rendering takes longer than the commands do."""
    saved = {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: saved.update({path.name: figure}))
    return saved


def answer(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_compare_prints_and_writes_what_the_runs_hold(runs, capsys):
    assert main(["compare", "garch", "merton"]) == 0
    printed, out = capsys.readouterr().out, runs / "garch/comparison-1"
    evidence = np.array([summary(runs / name)["log_evidence"] for name in ("garch", "merton")])
    odds = np.exp(evidence - evidence.max())
    table = pd.read_csv(out / "comparison.csv", index_col="run")
    np.testing.assert_allclose(table.probability, odds / odds.sum())
    for name, value, row in zip(table.index, evidence, table.itertuples(), strict=True):
        words = next(line for line in printed.splitlines() if line.startswith(name)).split()
        assert words[1:4] == [f"{value:.2f}", f"{row.error:.2f}", f"{value - evidence.max():.2f}"]
    garch, merton = (pd.read_csv(f"{name}/evidence.csv", index_col="date") for name in table.index)
    factors = pd.read_csv(out / "bayes_factors.csv", index_col="date").merton
    pd.testing.assert_series_equal(factors, merton.log_evidence - garch.log_evidence, check_names=False)
    scores = pd.read_csv(out / "scores.csv", index_col="run")
    assert scores.log_score.merton == pytest.approx(merton.increment[13:].mean())
    assert "51 one-step forecasts, from 2015-07-21 to 2015-09-30" in printed
    assert all((out / f"{name}.png").read_bytes()[1:4] == b"PNG" for name in ("comparison", "evaluation"))


def test_the_recorded_forecasts_are_the_posteriors_predictions():
    recorded = pd.read_csv("merton/forecasts.csv", index_col="date", parse_dates=True)
    table = pd.DataFrame(sej.predictions(sej.load_run("merton")))
    pd.testing.assert_frame_equal(recorded, table, check_index_type=False, check_freq=False)


def test_runs_of_one_model_go_by_their_folders_and_nesting_is_found(figures, capsys, runs):
    found = answer(capsys, "compare", "garch", "driftless", "--prior", 1, 3)
    full, restricted = (summary(runs / name)["log_evidence"] for name in ("garch", "driftless"))
    (nested,) = found["nested"]
    assert (nested["run"], nested["restriction"]) == ("garch", "mu = 0")
    assert nested["from_evidence"] == pytest.approx(restricted - full)
    assert found["comparison"][0]["probability"] == pytest.approx(1 / (1 + 3 * math.exp(restricted - full)))


def test_a_chain_is_judged_with_hindsight_only(figures, capsys, tmp_path):
    words = ["--case", "I", "III", "--start", "2015-09", "--out", tmp_path]
    found = answer(capsys, "compare", "driftless", "chain", *words)
    assert [row["log_evidence"] is None for row in found["comparison"]] == [False, True]
    judged = [(row["case"], row["run"], row["observations"]) for row in found["scores"]]
    assert judged == [("I", "driftless", 21), ("III", "driftless", 21), ("III", "chain", 21)]
    assert any("no forecasts by date" in note for note in found["notes"])
    written = pd.read_csv(tmp_path / "hindsight.csv").query("run == 'chain'")
    np.testing.assert_allclose(written.pit, sej.predictions(sej.load_run("chain"), case="III").pit[-21:])


def test_the_premium_is_the_same_from_a_file_and_from_the_built_in_vix(figures, capsys, tmp_path):
    from arch.data import vix

    levels = vix.load().vix.dropna()
    pd.DataFrame({"other": 1.0, "level": levels / 100}).to_csv(tmp_path / "implied.csv")
    filtered = pd.read_csv("garch/forecasts.csv", index_col="date", parse_dates=True).volatility.shift(-1)
    expected = (levels / 100 - filtered)["2015-08":"2015-09"].mean()
    for words in (["vix"], [tmp_path / "implied.csv", "--implied-column", "level"]):
        (row,) = answer(capsys, "compare", "garch", "--start", "2015-08", "--implied", *words)["premium"]
        assert row["premium"] == pytest.approx(expected)
    assert [line.get_label() for line in figures["evaluation.png"].axes[0].lines] == ["garch", "implied"]


def test_a_runs_name_stays_text_in_every_table_and_figure(figures, capsys, tmp_path):
    names = ["=1+1", "_$\\oops$", "@x,y"]
    for name, source in zip(names, ["garch", "driftless", "garch"], strict=True):
        shutil.copytree(source, tmp_path / name)
    words = ["--implied", "vix", "--case", "III", "--out", tmp_path / "out"]
    found = answer(capsys, "compare", *(tmp_path / name for name in names), *words)
    assert [row["run"] for row in found["comparison"]] == names
    tables = list((tmp_path / "out").glob("*.csv"))
    assert len(tables) == 9
    for path in tables:
        cells = {cell for row in csv.reader(path.read_text().splitlines()) for cell in row}
        assert "'=1+1" in cells and not [cell for cell in cells if cell.startswith(("=", "@"))], path.name
    figures["comparison.png"].draw_without_rendering()
    assert [text.get_text().strip() for text in figures["comparison.png"].axes[0].get_legend().texts] == names


def test_forecast_prints_and_writes_what_python_gives(capsys, tmp_path):
    words = ["--horizons", "10", "1", "--paths", "500", "--seed", "3", "--out", str(tmp_path)]
    assert main(["forecast", "garch", "merton", *words]) == 0
    expected = sej.forecast(
        sej.load_run("garch"), sej.load_run("merton"), horizons=[1, 10], paths=500, seed=3
    )
    table = pd.read_csv(tmp_path / "forecast.csv", index_col="horizon")
    assert list(table.pop("date")) == ["2015-10-01", "2015-10-14"]
    pd.testing.assert_frame_equal(table, expected.drop(columns="date"))
    printed = capsys.readouterr().out
    assert f"garch ({expected.weights.garch:.1%})" in printed
    assert f"{table.expected_shortfall_01[10]:.2%}" in printed
    assert (tmp_path / "forecast.png").read_bytes()[1:4] == b"PNG"


def test_forecast_gives_a_positions_risk_at_further_levels_by_date_too(figures, capsys, tmp_path):
    words = [
        "--levels",
        "0.025",
        "--position",
        "-400000",
        "--horizons",
        "2",
        "--paths",
        "500",
        "--out",
        str(tmp_path),
    ]
    assert main(["forecast", "merton", *words, "--keep-paths", "--by-date"]) == 0
    row, paths = pd.read_csv(tmp_path / "forecast.csv").iloc[0], pd.read_parquet(tmp_path / "paths.parquet")
    assert row.value_at_risk_025 == pytest.approx(4e5 * np.expm1(paths["2"].nlargest(13).min()))
    assert (
        f"{row.expected_shortfall_025:,.0f} ({row.expected_shortfall_025_error:,.0f})"
        in capsys.readouterr().out
    )
    expected = sej.predictions(sej.load_run("merton"), levels=0.025, position=-4e5)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "by_date.csv").value_at_risk_025, expected.value_at_risk_025
    )


def test_forecast_takes_weights_for_a_run_without_evidence(figures, capsys):
    found = answer(capsys, "forecast", "merton", "chain", "--weights", 1, 3, "--paths", 100)
    assert found["weights"] == {"merton": 0.25, "garch": 0.75} and found["last_date"] == "2015-09-30"
    assert [row["horizon"] for row in found["forecast"]] == [1, 5, 21, 63]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "merton", "shorter"], "different data"),
        (["forecast", "merton", "shorter"], "different data"),
        (["compare", "merton", "./merton"], "given twice"),
        (["compare", "merton", "nowhere"], "not the folder of a finished run"),
        (["compare", "merton", "garch", "--prior", "1"], "one weight"),
        (["compare", "merton", "--case", "IV"], "I, II, III"),
        (["compare", "merton", "--start", "2020"], "run from 2015-07-01"),
        (["compare", "merton", "--restrict.jump_rat", "0"], "Did you mean 'jump_rate'"),
        (["compare", "merton", "--implied", "missing.csv"], "missing.csv"),
        (["compare", "merton", "--out", "garch"], "not overwritten"),
        (["forecast", "merton", "chain"], "no model probability"),
        (["forecast", "merton", "--horizons", "0"], "from 1 up"),
        (["forecast"], "runs"),
    ],
)
def test_a_mistake_ends_with_code_2_and_leaves_nothing(words, message, capsys, runs):
    before = set(runs.rglob("*"))
    assert main([*words, "--json"]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out and set(runs.rglob("*")) == before
