"""Machine code on disk is used only if it is whole and is that of the key, and is never needed."""

import ctypes
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

import torchsej as sej
from tests.known import SV_2007
from torchsej.tracing.cpu import jit, object_cache
from torchsej.tracing.cpu.object_cache import VARIABLE, cached


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    return lambda: sorted(tmp_path.rglob("*.kernel"))


def answer_of(number):
    """Compiled as in a new process."""
    library = jit.compile_module.__wrapped__(f"define i32 @answer() {{ ret i32 {number} }}")
    return ctypes.CFUNCTYPE(ctypes.c_int)(library.address("answer"))()


def test_code_is_compiled_once_for_each_source_and_processor(files, monkeypatch):
    monkeypatch.setattr(jit, "_optimised", compiling := Mock(wraps=jit._optimised))
    assert [answer_of(1), answer_of(2), answer_of(1)] == [1, 2, 1] and compiling.call_count == 2
    monkeypatch.setattr(jit, "_host", Mock(return_value=(jit._host()[0], "generic", "")))
    assert answer_of(1) == 1 and compiling.call_count == len(files()) == 3


@pytest.mark.parametrize("damage", ["empty", "cut short", "a changed byte", "another key's file"])
def test_a_damaged_file_is_replaced(files, damage):
    cached("other", lambda: b"other code")
    (other,) = files()
    cached("key", lambda: b"code")
    (path,) = set(files()) - {other}
    whole = path.read_bytes()
    damaged = {"empty": b"", "cut short": whole[:-1], "a changed byte": whole[:-1] + b"!"}
    path.write_bytes(damaged.get(damage, other.read_bytes()))
    assert cached("key", lambda: b"code") == b"code" and path.read_bytes() == whole


def test_no_cache_is_needed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for place in ("off", str(tmp_path / "file" / "cache")):
        monkeypatch.setenv(VARIABLE, place)
        assert answer_of(7) == 7
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_writers_at_once_get_whole_files_and_the_folder_stays_small(files, monkeypatch):
    monkeypatch.setattr(object_cache, "_MOST_FILES", 8)
    keys = [str(k % 20) for k in range(200)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda key: cached(key, lambda: key.encode() * 9999), keys))
    assert found == [key.encode() * 9999 for key in keys]
    cached("last", bytes)
    assert 0 < len(files()) <= 8


def test_a_later_process_filters_without_loading_numba():
    returns, model = [0.01, -0.02, 0.005], sej.get_model("sv")
    wanted = sej.ParticleFilter(model, 32, twisted=True)(returns, SV_2007, seed=0).log_likelihood
    script = f"""
import sys, torchsej as sej
pf = sej.ParticleFilter(sej.get_model("sv"), 32, twisted=True)
print(float(pf({returns}, {SV_2007}, seed=0).log_likelihood), "numba" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == [str(float(wanted)), "False"]
