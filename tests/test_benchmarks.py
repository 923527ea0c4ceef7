import os
import subprocess
import sys

import pytest

from experiments.benchmarks.__main__ import NAMES, PAGE, main
from experiments.benchmarks.table import machine, rewritten


def test_a_benchmark_replaces_its_own_rows_and_leaves_the_rest_of_the_page():
    page = rewritten("Before\n", "here", "b", [("time", "1 s"), ("memory", "2 MB")], "ab") + "After\n"
    page = rewritten(page, "here", "a", [("time", "3 s")], "ab")
    page = rewritten(page, "here", "b", [("time", "4 s")], "ab")
    assert page.startswith("Before\n") and page.endswith("\nAfter\n")
    assert [line for line in page.splitlines() if "`" in line] == [
        "| `a` | time | 3 s |",
        "| `b` | time | 4 s |",
    ]


def test_figures_from_two_machines_never_share_the_table():
    page = rewritten("", "elsewhere", "a", [("time", "3 s")], "ab")
    page = rewritten(page, machine(), "b", [("time", "4 s")], "ab")
    assert "3 s" not in page and "elsewhere" not in page and "4 s" in page and "torch 2." in page


def test_an_unknown_benchmark_is_refused_before_any_runs(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([NAMES[0], "kernal", "--page", str(tmp_path / PAGE.name)])
    assert "'kernal'" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_command_runs_a_benchmark_in_a_process_of_its_own_and_writes_its_rows(tmp_path):
    # Found before the real module, by the spawned process too.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, types\n"
        "quick = sys.modules['experiments.benchmarks.kernel'] = types.ModuleType('kernel')\n"
        "quick.measure = lambda: [('time', '3 s')]\n"
    )
    page = tmp_path / PAGE.name
    command = [sys.executable, "-m", "experiments.benchmarks", "kernel", "--page", page]
    subprocess.run(command, cwd=PAGE.parents[1], env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)
    assert "| `kernel` | time | 3 s |" in page.read_text()
