"""Exit code 3 for a run that has not converged, and 2 for settings that are nested too deeply."""

import json

import pytest

from tests.runs.cases import brief_reports, summary
from torchsej.cli.main import main


def test_a_run_that_has_not_converged_is_written_and_exits_with_3(tmp_path, capsys):
    words = "sp500 --start 2007-01 --end 2007-03 --model garch --method pmmh --warmup 20 --iterations 12"
    with brief_reports():
        assert main(["learn", *words.split(), "--seed", "0", "--out", str(tmp_path), "--json"]) == 3
        printed = json.loads(capsys.readouterr().out)
        assert printed["problems"] == summary(tmp_path)["problems"] != []
        assert (tmp_path / "report.html").exists() and main(["resume", str(tmp_path)]) == 3


def nested(depth):
    return "{a: " + "[" * depth + "]" * depth + "}"


ALIASES = "{a0: &a0 [0, 0], " + ", ".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]" for k in range(12)) + "}"
TEXTS = {str(depth): nested(depth) for depth in (30, 400, 900, 100_000)} | {"aliases": ALIASES}
TEXTS["json"] = TEXTS["100000"].replace("a", '"a"')


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("place", ["--config", "--priors", "--model-options"])
def test_deep_nesting_is_refused(place, kind, tmp_path, capsys):
    (path := tmp_path / "deep.yaml").write_text(f'{{"priors": {TEXTS[kind]}}}')
    given = str(path) if place == "--config" else TEXTS[kind]
    assert main(["learn", "sp500", place, given, "--out", str(tmp_path / "run")]) == 2
    said = capsys.readouterr().err
    assert ("aliases" in said or "nest" in said) and not (tmp_path / "run").exists()
