"""The commands that read a second file can choose an asset in it, by the flag that their message names."""

from argparse import Namespace

import pandas as pd
import pytest

from torchsej.cli.commands.compare import _implied
from torchsej.cli.main import main, parser_of


def long_file(path, column):
    dates = pd.bdate_range("2020", periods=10, name="date")
    parts = [pd.DataFrame({"ticker": name, column: x}, dates) for name, x in (("AAA", 20.0), ("BBB", 30.0))]
    pd.concat(parts).to_csv(path)
    return str(path)


def test_implied_volatility_of_one_asset_among_several(tmp_path):
    def read(*flags):
        words = ["run", "--implied", long_file(tmp_path / "implied.csv", "close"), *flags]
        return _implied(Namespace(**parser_of("compare").parse_args(words).as_dict()))

    with pytest.raises(ValueError, match="with --implied-ticker"):
        read()
    assert read("--implied-ticker", "BBB").tolist() == [30.0] * 10


def test_covariates_of_one_asset_among_several(tmp_path, capsys):
    (params := tmp_path / "params.yaml").write_text("{slope: 0.0001, sd: 0.01}")
    words = ["simulate", "--model", "tests.own_models:Tilted", "--params", str(params), "--seed", "0"]
    words += [
        "--covariates",
        long_file(tmp_path / "signal.csv", "signal"),
        "--out",
        str(tmp_path / "out.csv"),
    ]
    assert main(words) == 2 and "with --ticker" in capsys.readouterr().err
    assert main([*words, "--ticker", "BBB"]) == 0
    assert pd.read_csv(tmp_path / "out.csv").signal.tolist() == [30.0] * 10
