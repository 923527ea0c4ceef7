"""Locks where `flock` is missing, and folders that cannot be written in."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchsej import files
from torchsej.messages import Message

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import socket, sys
from filelock import SoftFileLease
socket.gethostname = lambda: sys.argv[2]
held = SoftFileLease(sys.argv[1], lease_duration=1.0).acquire()
print(flush=True)
input()
"""


def failing(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize(("number", "host"), [(errno.ENOSYS, os.uname()[1]), (errno.ENOLCK, "elsewhere")])
def test_without_flock_a_holder_keeps_others_out_only_while_it_lives(number, host, tmp_path, monkeypatch):
    with files.locked(tmp_path), pytest.raises(ValueError, match="Another process"):
        files.locked(tmp_path)
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr(files, "_LEASE_SECONDS", 1.0)
    line = [sys.executable, "-c", HOLDER, tmp_path / ".lease", host]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="Another process"):
            files.locked(tmp_path)
        holder.kill()
    with files.locked(tmp_path):
        assert (tmp_path / ".lease").exists()
    assert not (tmp_path / ".lease").exists()


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_suggests_out(number, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "mkdir", failing(number))
    with pytest.raises(ValueError, match="Cannot make") as refusal:
        files.first_new_folder(lambda k: tmp_path / f"risk-{k}")
    assert Message(refusal.value).for_command(["--out"]).endswith("with --out.")
