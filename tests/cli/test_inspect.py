import subprocess
import sys

import numpy as np
import pytest
from jsonargparse import ArgumentParser
from scipy import stats

from torchsej.cli.arguments.data import add_data_arguments, read_options
from torchsej.cli.main import main
from torchsej.data.read_options import ReadOptions
from torchsej.observations.loading import load_returns


def rows(output):
    return {line[:20].strip(): line[20:] for line in output.splitlines()}


def test_statistics_agree_with_scipy(capsys):
    assert main(["inspect", "sp500", "--start", "2005", "--end", "2005"]) == 0
    shown, returns = rows(capsys.readouterr().out), load_returns("sp500", start=2005, end=2005)
    test = stats.jarque_bera(returns)
    assert shown["Log returns"] == "252, from 2005-01-03 to 2005-12-30"
    assert shown["Standard deviation"] == f"{returns.std():.6f} ({returns.std() * np.sqrt(252):.2%} a year)"
    assert shown["Skewness"] == f"{stats.skew(returns):.3f}"
    assert shown["Kurtosis"].startswith(f"{stats.kurtosis(returns, fisher=False):.3f}")
    assert shown["Minimum"] == f"{returns.min():.6f} on {returns.idxmin():%Y-%m-%d}"
    assert shown["Jarque-Bera"] == f"{test.statistic:.1f} (p = {test.pvalue:.3f})"


def test_it_says_how_the_file_was_understood(tmp_path, capsys):
    path = tmp_path / "kurse.csv"
    path.write_text("Mein Fonds\nDatum;Hoch;Schluss\n17.03.2021;9;10,5\n16.03.2021;9;-\n15.03.2021;9;10\n")
    assert main(["inspect", str(path)]) == 0
    out, err = capsys.readouterr()
    for fact in ("semicolon", "'Datum', day first", "'Schluss', prices", "252 (trading days)", "reversed"):
        assert fact in out
    assert rows(out)["Skewness"] == "n/a"
    assert err == "warning: Skipped 1 row with no value in 'Schluss': line 4.\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "No data were given"),
        (["nothing.csv"], "no file"),
        (["vix", "--end", "1990"], "No returns lie within --end 1990"),
        (["vix", "--kind", "x"], "kind must be one of"),
    ],
)
def test_a_mistake_is_a_message(capsys, words, message):
    assert main(["inspect", *words]) == 2
    assert message in capsys.readouterr().err


def test_a_configuration_file_gives_data_and_dates_as_text(tmp_path):
    parser, config = ArgumentParser(), tmp_path / "config.yaml"
    parser.add_argument("--config", action="config")
    add_data_arguments(parser)
    config.write_text("data: vix\nstart: 2012\nend: 2012-12-31\ncolumn: null\n")
    arguments = parser.parse_args(["--config", str(config), "--periods-per-year", "365"])
    assert (arguments.data, arguments.start, arguments.end) == ("vix", "2012", "2012-12-31")
    assert read_options(arguments) == ReadOptions(start="2012", end="2012-12-31", periods_per_year=365)
    assert parser.parse_args(["--config", str(config), "wti"]).data == "wti"


def test_inspect_needs_no_pandas_and_reading_no_torch(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("date,close\n2021-03-15,10\n2021-03-16,11\n")
    script = """
import contextlib, sys
from torchsej.cli.main import main
with contextlib.suppress(SystemExit):
    main(["inspect", "--help"])
import torchsej.data.prices.checks
assert main(["inspect", "sp500"]) == main(["inspect", sys.argv[1]]) == 0
assert "pandas" not in sys.modules
import torchsej.data.options.quotes
assert not {"torch", "scipy", "arch", "great_tables"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--date-order" in done.stdout
