"""Other systems than the one that runs the tests: Windows, a read-only disk, and the oldest dependencies."""

import ast
import shlex
import site
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from numba.core.caching import _CacheLocator

from tests.known import SV_2007, SV_2007_LOG_LIKELIHOOD
from torchsej.filters.engines.compilation import compiled
from torchsej.quoting import command

ROOT = Path(__file__).parents[1]
WORDS = ["resume", r"C:\runs\spx", r"C:\My runs\spx", "S&P", "it's", 'a"b', "My runs\\", ""]
POSIX_ONLY = {"fcntl", "grp", "pty", "pwd", "resource", "termios", "SIGKILL", "SIGHUP", "SIGALRM", "killpg"}


def test_a_posix_shell_reads_a_printed_command_back(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert shlex.split(command(*WORDS, Path("a b"))) == [*WORDS, "a b"]


def test_windows_gets_double_quotes_and_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert command(*WORDS) == r'''resume C:\runs\spx "C:\My runs\spx" "S&P" "it's" "a\"b" "My runs\\" ""'''
    for word in ('a \\"b', "a b\\\\"):
        assert command(word) == subprocess.list2cmdline([word])


def names_read_on_import(node):
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield from (getattr(node, "module", None), *(alias.name for alias in node.names))
    elif isinstance(node, ast.Attribute):
        yield node.attr
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        children = [*getattr(node, "decorator_list", ()), *node.args.defaults]
    else:
        children = ast.iter_child_nodes(node)
    for child in children:
        yield from names_read_on_import(child)


def test_no_module_needs_posix_to_be_imported():
    for path in (*ROOT.glob("tests/**/*.py"), *ROOT.glob("torchsej/**/*.py")):
        assert not POSIX_ONLY & set(names_read_on_import(ast.parse(path.read_text("utf-8")))), path


def test_a_function_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    def double(x):
        return 2 * x

    assert compiled(double).stats.cache_path is not None
    monkeypatch.setattr(_CacheLocator, "ensure_cache_path", refuse)
    assert compiled(double).stats.cache_path is None and compiled(double)(21) == 42


@pytest.mark.slow
def test_the_oldest_declared_numba_and_llvmlite_run_the_filters(tmp_path):
    """The new environment holds these two and a numpy that suits them, and borrows the rest from this one."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    oldest = [line.replace(">=", "==") for line in declared if line.startswith(("numba", "llvmlite"))]
    venv.create(tmp_path, with_pip=True)
    python = tmp_path / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    subprocess.run([python, "-m", "pip", "install", "-q", "--only-binary=:all:", *oldest], check=True)
    script = f"""
import os, sys
os.environ["NUMBA_CACHE_DIR"] = os.environ["TORCHSEJ_CACHE"] = {str(tmp_path / "cache")!r}
sys.path += {[str(ROOT), *site.getsitepackages()]!r}
import llvmlite, numba, torchsej as sej
returns = sej.load_returns("sp500", start="2007-01-03", end="2007-12-31")
regimes = sej.get_model("switching-gbm")
params = regimes.sample_prior(1, seed=0)
hamilton = [sej.ParticleFilter(regimes, engine=x)(returns, params) for x in ("fused", "torch")]
sv = sej.ParticleFilter(sej.get_model("sv"), 16384, "fused")(returns, {SV_2007!r}, seed=0)
print(numba.__version__, llvmlite.__version__, *(float(x.log_likelihood) for x in (sv, *hamilton)))
"""
    words = subprocess.run(
        [python, "-c", script], check=True, stdout=subprocess.PIPE, text=True
    ).stdout.split()
    assert {f"numba=={words[0]}", f"llvmlite=={words[1]}"} == {f"{line}.0" for line in oldest}
    sv, compiled_hamilton, in_torch = map(float, words[2:])
    assert sv == pytest.approx(SV_2007_LOG_LIKELIHOOD, abs=0.4)  # four sds at this many particles
    assert compiled_hamilton == pytest.approx(in_torch)
