"""What every command does with tickers, the reader's warnings, its messages and a closed pipe."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.own_models import Linear, Tilted, linear_table
from torchsej.cli.main import main
from torchsej.data.read_options import ReadOptions
from torchsej.runs.model_data import read_for

FIRMS = str(Path(__file__).parents[1] / "data" / "awkward" / "two_firms_long.csv")


def test_inspect_shows_one_ticker_or_several(capsys):
    assert main(["inspect", "--ticker", "BBB", FIRMS, "--json"]) == 0
    one = json.loads(capsys.readouterr().out)
    assert one["sum"] == pytest.approx(-0.104089, abs=1e-6) and "midpoint" in one["warnings"][0]
    for tickers in ("all", "AAA,BBB"):
        assert main(["inspect", FIRMS, "--ticker", tickers, "--json"]) == 0
        several = json.loads(capsys.readouterr().out)["tickers"]
        assert list(several) == ["AAA", "BBB"] and several["BBB"] == one


def test_learn_asks_for_a_ticker(tmp_path, capsys):
    assert main(["learn", FIRMS, "--out", str(tmp_path / "run")]) == 2
    assert "'AAA', 'BBB'. Choose one" in capsys.readouterr().err


def test_update_reads_the_ticker_of_the_run(tmp_path):
    run = tmp_path / "run"
    words = ["--model", "garch", "--draws", "32", "--seed", "0", "--end", "2021-03-09", "--out", str(run)]
    assert main(["learn", FIRMS, "--ticker", "10002", "--engine", "torch", *words]) == 0
    assert main(["update", str(run), FIRMS]) == 0
    assert yaml.safe_load((run / "config.yaml").read_text())["ticker"] == "10002"
    returns = [float(line.split(",")[1]) for line in (run / "returns.csv").read_text().split()[1:]]
    assert len(returns) == 59 and sum(returns) == pytest.approx(-0.104089, abs=1e-6)


@pytest.mark.parametrize("model", [Linear(), Tilted()])
@pytest.mark.parametrize("ticker", ["AAA", ["AAA"]])
def test_the_readers_warnings_stay_with_a_models_data(model, ticker, tmp_path):
    table = linear_table(8).assign(ticker="AAA", close=range(100, 108), signal=0.5).to_csv(index_label="date")
    (tmp_path / "table.csv").write_text(table + "Total,1,2\n")
    with pytest.warns(UserWarning, match="numbers stand outside the table") as caught:
        data = read_for(model, str(tmp_path / "table.csv"), ReadOptions(ticker=ticker))
    assert list(data.notes) == [str(warning.message) for warning in caught]


@pytest.mark.parametrize("value", ["0", "many"])
def test_a_wrong_value_is_named_by_its_flag(value, capsys):
    assert main(["inspect", "vix", "--periods-per-year", value]) == 2
    message = capsys.readouterr().err
    assert "--periods-per-year" in message and "periods_per_year" not in message


@pytest.mark.skipif(os.name != "posix", reason="A closed pipe is another error on Windows.")
@pytest.mark.parametrize("words", [["inspect", "vix"], ["inspect", "--help"]])
def test_a_closed_pipe_ends_a_command_quietly(words):
    reader, writer = os.pipe()
    os.close(reader)
    script = "import sys; from torchsej.cli.main import main; sys.exit(main())"
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    with open(writer, "wb") as pipe:
        command = [sys.executable, "-c", script, *words]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=environment)
    assert (done.returncode, done.stderr) == (141, b"")
