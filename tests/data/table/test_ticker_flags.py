"""The commands that read a second file can choose an asset in it, by the flag that their message names."""

import pandas as pd

from torchsej.cli.main import main


def long_file(path, column):
    dates = pd.bdate_range("2020", periods=10, name="date")
    parts = [pd.DataFrame({"ticker": name, column: x}, dates) for name, x in (("AAA", 20.0), ("BBB", 30.0))]
    pd.concat(parts).to_csv(path)
    return str(path)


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
