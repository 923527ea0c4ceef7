"""An evening's routine on the command line: learn a book, update it, and ask for its risk."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsej as sej
from tests.report.test_browser import BROWSER, MEASURE, WIDTHS, opened
from tests.runs.cases import brief_reports
from torchsej.cli.main import main

ODD = '=1+1 <b>"/..'
LEARN = ["--model", "garch", "--draws", "32", "--engine", "torch", "--closing-check", "false", "--seed", "0"]


def closes():
    series = {"SPX": "sp500", ODD: "wti"}
    returns = {name: sej.load_returns(x, start="2018-07-20", end="2018-10-10") for name, x in series.items()}
    returns[ODD] = returns[ODD][8:].drop("2018-09-12")
    return pd.DataFrame({name: 100 * np.exp(x.cumsum()) for name, x in returns.items()})


def called(capsys, *words, code=0):
    with brief_reports():
        assert main(list(map(str, words))) == code, capsys.readouterr().err
    return capsys.readouterr()


def measured(page, folder):
    """What a browser makes of the page at each width."""
    frames = [f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>' for width in WIDTHS]
    (path := folder / "frames.html").write_text(
        f"<script>{MEASURE}</script><body>{''.join(frames)}", "utf-8-sig"
    )
    return json.loads(html.unescape(re.search("<body>(.*)</body>", opened(path, "--dump-dom"), re.DOTALL)[1]))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    closes().to_csv(folder / "wide.csv")
    pd.Series({"spx": 1e6, ODD: -2e5}, name="amount").to_csv(folder / "positions.csv", sep=";")
    words = [
        str(folder / "wide.csv"),
        "--ticker",
        "all",
        "--end",
        "2018-10-08",
        "--out",
        str(folder / "book"),
    ]
    with brief_reports():
        assert main(["learn", *words, *LEARN]) == 0
    return folder


@pytest.fixture
def desk(learned, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(learned, tmp_path / "desk"))
    return tmp_path / "desk"


def test_update_takes_a_long_file_and_names_the_breach(desk, capsys):
    closes()[-3:].stack().rename_axis(["date", "ticker"]).rename("close").to_csv("long.csv")
    rows = json.loads(called(capsys, "update", "book", "long.csv", "--json").out)["assets"]
    assert [(name, row["added"]) for name, row in rows.items()] == [("SPX", 2), (ODD, 2)]
    assert [day["breached"] for day in rows["SPX"]["new_returns"]] == [False, True]
    recorded = pd.read_csv("book/SPX/forecasts.csv").value_at_risk_01.iloc[-1]
    assert rows["SPX"]["new_returns"][1]["value_at_risk_01"] == pytest.approx(recorded)
    for name, run in sej.load_book("book").items():
        assert np.allclose(run.returns, np.log(closes()[name].dropna()).diff()[1:])
        assert run.run_folder.resolve().parent == desk / "book"
        coming = sej.forecast(run, horizons=1, seed=0).value_at_risk_01[1]
        assert rows[name]["next_risk"]["value_at_risk_01"] == pytest.approx(coming, rel=0.01)


def test_one_run_of_a_book_is_updated_alone_and_the_other_is_then_out_of_date(desk, capsys):
    given = json.loads(called(capsys, "update", "book/SPX", "wide.csv", "--end", "2018-10-09", "--json").out)
    said = called(capsys, "update", "book/SPX", "wide.csv").out
    assert f" {given['next_risk']['value_at_risk_01']:.2%}  YES" in said
    assert "2018-10-10  -3.34%" in said and "Risk of the next return: VaR 1% " in said
    said = called(capsys, "risk", "book", "--positions", "positions.csv", "--horizons", 1, "--no-backtest")
    assert (
        f"Out of date: {ODD!r}" in said.err and "Out of date" in (desk / "book/risk-1/risk.html").read_text()
    )


def test_a_correction_stops_only_its_asset_until_revise_is_given(desk, capsys):
    table = closes()
    table.loc["2018-10-03", "SPX"] *= 1.02
    table.to_csv("wide.csv")
    said = called(capsys, "update", "book", "wide.csv", code=2).err
    assert "1 of 2 assets failed" in said and "For 'SPX': The new data differ" in said and "--revise" in said
    assert [f"{run.returns.index[-1]:%d}" for run in sej.load_book("book").values()] == ["08", "10"]
    assert (
        "SPX was revised, and learned again from 2018-10-03"
        in called(capsys, "update", "book", "wide.csv", "--revise").out
    )
    assert np.allclose(sej.load_book("book")["SPX"].returns, np.log(table.SPX).diff()[1:])


def test_learning_again_finishes_a_book_and_keeps_its_runs(desk, capsys):
    shutil.rmtree("book/SPX")
    kept = sej.load_run(other := next(path for path in (desk / "book").iterdir() if path.is_dir()))
    said = called(capsys, "learn", "wide.csv", "--ticker", "all", "--out", "book", *LEARN).err
    assert "kept as it is" in said and sej.load_run(other).returns.equals(kept.returns)
    assert len(sej.load_book("book")["SPX"].returns) == len(closes()) - 1


def test_risk_writes_tables_and_a_page_in_which_names_stay_text(desk, capsys):
    words = ["--positions", "positions.csv", "--paths", 4096, "--shock", "-10%", "--out", "out", "--json"]
    result = json.loads(called(capsys, "risk", "book", *words).out)
    same = sej.risk(sej.load_book("book"), {"SPX": 1e6, ODD: -2e5}, paths=4096, seed=0)
    assert pd.DataFrame(result["risk"]).set_index("horizon").equals(pd.DataFrame(same))
    assert sum(row["loss"] for row in result["scenario"]) == pytest.approx(8e4)
    assert {row["method"] for row in result["backtest"]} == {
        "torchsej",
        "historical simulation",
        "RiskMetrics",
    }
    for name in ("contributions", "alone", "scenario", "correlation"):
        text = (desk / "out" / f"{name}.csv").read_text()
        assert text.count("'=1+1") == text.count("=1+1") > 0
    page = (desk / "out" / "risk.html").read_text("utf-8")
    assert "=1+1 &lt;b&gt;" in page and "<b>" not in page and "<script" not in page
    for found in measured(page, desk) if BROWSER else ():
        assert [found[key] for key in ("charts", "overflow", "blank", "clipped", "colliding")] == [
            2,
            0,
            0,
            [],
            [],
        ]


def test_one_run_takes_an_amount_and_replays_another_file(desk, capsys):
    words = [
        "--position",
        "-1e6",
        "--horizons",
        1,
        "--replay",
        "1987-10-19",
        "1987-10-19",
        "--replay-data",
        "sp500",
    ]
    assert "SPX        -20.5%  -204,669" in called(capsys, "risk", "book/SPX", *words).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["risk", "book"], "Give --positions FILE"),
        (["risk", "book", "--position", "1"], "Give --positions FILE"),
        (["risk", "book/SPX", "--positions", "positions.csv"], "no run for the position in '=1+1"),
        (["risk", "book", "book/SPX", "--positions", "positions.csv"], "two runs of 'SPX'"),
        (["risk", "book", "--positions", "positions.csv", "--shock", "ten"], "--shock takes a price move"),
        (["update", "book", "wide.csv", "--ticker", "ZZZ"], "no asset 'ZZZ'"),
        (["update", "book", "absent.csv"], "2 of 2 assets failed"),
        (["learn", "wide.csv", "--ticker", "all", "--out", "."], "is no book"),
    ],
)
def test_mistakes(words, message, desk, capsys):
    assert message in called(capsys, *words, code=2).err


@pytest.mark.slow
def test_two_processes_learn_the_same_book(desk, capsys):
    words = ["wide.csv", "--ticker", "all", "--end", "2018-10-08", "--devices", 2, "--out", "shared", *LEARN]
    called(capsys, "learn", *words)
    for name, run in sej.load_book("shared").items():
        assert run.parameters.equals(sej.load_book("book")[name].parameters)


@pytest.mark.slow
def test_a_revised_run_has_the_risk_of_one_learned_on_the_corrected_file(tmp_path, capsys):
    right = 100 * np.exp(sej.load_returns("sp500", start="2018", end="2018").cumsum()).rename("close")
    right.to_csv(tmp_path / "right.csv")
    right.mask(right.index == "2018-12-19", right * 1.1).to_csv(tmp_path / "wrong.csv")
    called(capsys, "learn", tmp_path / "wrong.csv", "--model", "gjr", "--seed", 9, "--out", tmp_path / "run")
    called(capsys, "update", tmp_path / "run", tmp_path / "right.csv", "--revise")
    returns = sej.load_returns(tmp_path / "right.csv")
    runs = [
        sej.load_run(tmp_path / "run"),
        *(sej.learn(sej.get_model("gjr"), returns, seed=k) for k in range(4)),
    ]
    revised, *fresh = (sej.risk({"a": run}, {"a": 1e6}, seed=k) for k, run in enumerate(runs))
    ours, theirs = revised.filter(regex=r"\d$").to_numpy(), np.array([x.filter(regex=r"\d$") for x in fresh])
    error = np.hypot(theirs.std(0, ddof=1), revised.filter(like="error").to_numpy())
    assert (abs(ours - theirs.mean(0)) < 4 * error).all() and (error < 0.02 * ours).all()


@pytest.mark.slow
def test_the_tutorials_evening_gives_the_backtest_that_it_shows(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8").partition("## A book")[2]
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python(.*?)```", page, re.DOTALL)[1], {"np": np, "sej": sej})
    said = [
        called(capsys, *line.split()).out for line in re.findall(r"^\$ torchsej (.*)", page, re.MULTILINE)
    ]
    shown, printed = (np.array(re.findall(r" (\d+) of (\d+) ", text), int) for text in (page, said[-1]))
    assert shown.shape == (6, 2) and abs(shown - printed).max() <= 1  # a near miss may go either way


def test_risk_opens_with_what_it_read_and_python_takes_the_same_file(desk, capsys):
    Path("shares.csv").write_text("ticker,shares,price\nSPX,2000,110\n")
    words = ["risk", "book", "--positions", "shares.csv", "--horizons", 1, "--no-backtest"]
    said = called(capsys, *words).out
    same = sej.risk(sej.load_book("book"), "shares.csv", horizons=1, seed=0)
    assert said.startswith(str(same.positions)) and "220,000 long" in said
    assert same.contributions.position.tolist() == [220_000]
