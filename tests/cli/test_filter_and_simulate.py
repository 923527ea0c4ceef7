import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import torchsej as sej
from tests.known import SE_PAPER, SV_2007, SV_2007_LOG_LIKELIHOOD
from torchsej.cli.main import main

FILTER = [
    "filter",
    "sp500",
    "--start",
    "2007",
    "--end",
    "2007",
    "--model",
    "sv",
    "--params",
    "sv.yaml",
    "--seed",
    "0",
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sv.yaml").write_text(yaml.safe_dump(SV_2007))
    Path("se.yaml").write_text(yaml.safe_dump(SE_PAPER))


def test_filter_prints_the_likelihood_and_writes_the_states(capsys):
    assert main([*FILTER, "--particles", "8192"]) == 0
    brief = capsys.readouterr().out
    assert main([*FILTER, "--particles", "8192", "--out", "states.csv", "--lag", "5"]) == 0
    assert capsys.readouterr().out.startswith(brief)
    printed, table = float(re.search(r": ([\d.]+) ", brief)[1]), pd.read_csv("states.csv")
    assert printed == pytest.approx(SV_2007_LOG_LIKELIHOOD, abs=0.6)  # four sds at this M
    assert table.log_likelihood_increment.sum() == pytest.approx(printed, abs=1e-3)
    assert len(table) == 251 and (table.volatility_q05 < table.volatility_q95).all()
    eve = table.set_index("date").loc["2007-02-26"]  # of a fall of 3.5%
    assert eve.volatility_smoothed > 1.3 * eve.volatility_mean


def test_a_request_that_cannot_fit_in_memory_gets_a_message(capsys):
    assert main([*FILTER, "--particles", str(10**17)]) == 2
    assert "memory" in capsys.readouterr().err


@pytest.mark.parametrize("periods_per_year", [252, 52])
def test_a_simulated_file_reads_back_as_the_simulated_returns(periods_per_year):
    words = [
        "--periods",
        "300",
        "--periods-per-year",
        str(periods_per_year),
        "--seed",
        "4",
        "--out",
        "prices.csv",
    ]
    assert main(["simulate", "--model", "se-m1", "--params", "se.yaml", *words]) == 0
    returns = sej.load_returns("prices.csv")
    expected = sej.simulate(sej.get_model("se-m1", periods_per_year=periods_per_year), SE_PAPER, 300, seed=4)
    np.testing.assert_allclose(returns, expected.returns[0], atol=1e-12)
    assert returns.attrs["periods_per_year"] == periods_per_year


@pytest.mark.parametrize("command", [FILTER, ["simulate", "--model", "sv", "--params", "sv.yaml"]])
@pytest.mark.parametrize(
    ("params", "words", "message"),
    [
        (SV_2007 | {"sigma": -1}, [], "outside its support"),
        (SV_2007 | {"beta": 1}, [], "stationary"),
        (SV_2007 | {"mu": 1e30}, [], "units"),
        (SV_2007 | {"mu": "x"}, [], "mu must be a number"),
        (SV_2007 | {"nu": 1}, [], "Unknown sv parameter 'nu'"),
        ({"mu": 0}, [], "Missing sv parameters"),
        ([1, 2], [], "mu: 0.05"),
        (SV_2007, ["--params", "none.yaml"], "no parameter file"),
        (SV_2007, ["--out", "se.yaml"], "not overwritten"),
    ],
)
def test_a_mistake_names_its_cause(command, params, words, message, capsys):
    Path("sv.yaml").write_text(yaml.safe_dump(params))
    assert main([*command, *words]) == 2
    assert message in capsys.readouterr().err
