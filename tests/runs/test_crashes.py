"""Real processes that are signalled, killed, or run out of disk."""

import errno
import math
import os
import random
import shutil
import signal
import sys
import time
from contextlib import contextmanager
from itertools import count
from multiprocessing import get_context
from unittest.mock import patch

import pandas as pd
import pytest

import torchsej as sej
from tests.runs.cases import (
    PARTICLE_LEARNING,
    PMMH,
    SHORT,
    SMALL,
    TABLES,
    UPDATE,
    assert_same,
    summary,
    torchsej,
    watched_filters,
)
from tests.runs.forks import PATIENCE, exit_code, on_linux
from torchsej.runs import work
from torchsej.runs.folder import RunFolder

pytestmark = on_linux


def assert_opens(folder, whole):
    """What an interrupted run shows is the beginning of the whole one, and no file is half written."""
    saved = RunFolder.find(folder).checkpoint()
    if saved.reached:
        so_far = sej.load_run(folder)
        assert so_far.states.equals(sej.load_run(whole).states.iloc[: saved.reached])
        assert saved.finished or "unfinished" in so_far.problems[-1]
    else:
        with pytest.raises(ValueError, match="torchsej resume"):
            sej.load_run(folder)
    for path in (folder / f"{name}.csv" for name in TABLES):
        if path.exists():
            assert (whole / path.name).read_bytes().startswith(path.read_bytes())
            assert pd.read_csv(path).date.iloc[-1] in ("2007-03-30", summary(whole)["last_date"])


@contextmanager
def waiting_within_a_move(waiting, released):
    """In the first batch that filters more than ten returns again."""

    def wait(calls):
        if calls[-1][1] > 10:
            waiting.set()
            released.wait(PATIENCE)

    with watched_filters(wait):
        yield


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_from_outside_saves_the_middle_of_a_move(number, run, forks, tmp_path, capfd):
    folder, events = RunFolder(tmp_path / "run"), [get_context("fork").Event() for _ in range(2)]
    process = forks.start(
        "learn", *SHORT, *SMALL, "--out", folder.path, within=waiting_within_a_move(*events)
    )
    assert events[0].wait(PATIENCE)
    os.kill(process.pid, number)
    events[1].set()
    assert exit_code(process) == 128 + number
    printed = capfd.readouterr().err
    assert f"Saved. Go on with `torchsej resume {folder.path}`" in printed and "Traceback" not in printed
    assert_opens(folder.path, run)

    spent = folder.checkpoint().sampler["particle_steps"]
    with watched_filters() as calls:
        assert torchsej("resume", folder.path) == 0
    assert spent + sum(map(math.prod, calls)) == summary(run)["particle_steps"]  # no batch runs twice
    assert_same(folder.path, run)


def test_a_second_ctrl_c_does_not_wait_and_loses_only_the_time_since_the_last_checkpoint(run, tmp_path):
    def twice(calls):
        if calls[-1][1] > 10:
            signal.raise_signal(signal.SIGINT)
        return calls[-1][1] > 10

    folder = tmp_path / "run"
    with watched_filters(twice, signal.SIGINT):
        assert torchsej("learn", *SHORT, *SMALL, "--out", folder) == 130
    assert_opens(folder, run)
    assert torchsej("resume", folder) == 0
    assert_same(folder, run)


@contextmanager
def full_disk(room):
    """From the file after the first `room` on, no byte reaches the disk."""
    files, fsync = count(), os.fsync

    def failing(descriptor):
        if not os.path.isdir(descriptor) and next(files) >= room:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with patch.object(os, "fsync", failing):
        yield


def test_an_update_survives_a_full_disk_at_each_of_its_files(run, tmp_path, capsys):
    words = "sp500", "--end", "2007-04-03"
    whole = shutil.copytree(run, tmp_path / "whole")
    assert torchsej("update", whole, *words) == 0
    for room in count():
        folder = shutil.copytree(run, tmp_path / str(room))
        with full_disk(room):
            if (code := torchsej("update", folder, *words)) == 0:
                break
        message = capsys.readouterr().err
        assert code == 2 and f"Cannot write {folder}" in message and "No space left" in message
        assert_opens(folder, whole)
        assert not list(folder.glob(".*.partial")) and torchsej("update", folder, *words) == 0
        assert_same(folder, whole)
        assert (folder / "report.html").read_text() == "2007-04-03"
    assert room >= 10


@contextmanager
def file_size_limit(size):
    """The system's own write fails, part of the way through. Python ignores the signal that comes with it."""
    import resource  # Windows has none

    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    with open(os.devnull, "w") as sys.stdout, open(os.devnull, "w") as sys.stderr:  # pytest's are files too
        yield
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__


def saving_at_every_chance():
    return patch.object(work, "_WRITING_SHARE", math.inf)


@pytest.mark.slow
def test_a_run_survives_a_full_disk_wherever_it_strikes(run, forks, tmp_path):
    rng, largest = random.Random(0), (run / "checkpoint.pt").stat().st_size
    for trial in range(20):
        words = "learn", *SHORT, *SMALL, "--out", (folder := tmp_path / str(trial))
        if trial < 12:  # the two files with which a run begins, then the ten with which it ends
            with full_disk(trial), patch.object(work, "_FIRST_CHECKPOINT", math.inf):
                assert torchsej(*words) == 2
        else:
            size = rng.randrange(5000, largest)
            assert forks.run(*words, "--checkpoint-every", 0.01, within=file_size_limit(size)) == 2
        if trial == 0:
            assert torchsej(*words) == 0  # nothing was saved, and the folder counts as empty
        else:
            assert_opens(folder, run)
            assert torchsej("resume", folder) == 0
        assert_same(folder, run)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [SMALL, PMMH, PARTICLE_LEARNING], ids=["resample-move", "pmmh", "particle-learning"]
)
def test_sigkill_at_20_random_moments(method, learned, forks, tmp_path):
    """Much of the time goes into checkpoints, so that many of the kills come in the middle of a write."""
    whole, rng = learned(*SHORT, *method), random.Random(0)
    words = "learn", *SHORT, *method, "--checkpoint-every", 0.01, "--out"

    def started(folder):
        process = forks.start(*words, folder, within=saving_at_every_chance() if method is SMALL else None)
        while not (folder / "checkpoint.pt").exists():
            assert process.is_alive() or (folder / "checkpoint.pt").exists()
            time.sleep(0.002)
        return process

    process, began = started(tmp_path / "timed"), time.monotonic()
    assert exit_code(process) == 0
    span, kills, stages = time.monotonic() - began, 0, set()
    for trial in count():
        process = started(folder := tmp_path / str(trial))
        time.sleep(delay := rng.uniform(0, span))
        process.kill()
        if exit_code(process) == 0:
            span = delay
            continue
        kills += 1
        stages.add((folder / "checkpoint.pt").stat().st_size)
        assert_opens(folder, whole)
        assert torchsej("resume", folder) == 0
        assert_same(folder, whole)
        assert not list(folder.glob(".*.partial"))
        if kills == 20:
            break
    assert len(stages) > 3


@contextmanager
def killed_at_rename(number):
    """With a file written in full under its temporary name."""
    renames, replace = count(), os.replace

    def dying(*paths):
        if next(renames) == number:
            signal.raise_signal(signal.SIGKILL)
        replace(*paths)

    with patch.object(os, "replace", dying):
        yield


@pytest.mark.slow
def test_sigkill_at_each_file_of_an_update(unchecked, forks, tmp_path):
    run, whole = unchecked
    for number in count():
        folder = shutil.copytree(run, tmp_path / str(number))
        if (code := forks.run("update", folder, *UPDATE, within=killed_at_rename(number))) == 0:
            break
        assert code == -signal.SIGKILL
        assert_opens(folder, whole)
        assert torchsej("update", folder, *UPDATE) == 0 and not list(folder.glob(".*.partial"))
        assert_same(folder, whole)
    assert number >= 10
