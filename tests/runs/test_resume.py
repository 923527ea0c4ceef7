import math
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsej as sej
from tests.runs.cases import (
    LONG,
    METROPOLIS,
    PARTICLE_LEARNING,
    PMMH,
    SHORT,
    SMALL,
    SOUND,
    assert_same,
    contents,
    exit_code,
    summary,
    torchsej,
    watched_filters,
)
from torchsej.inference.methods.conjugate_particles import ConjugateParticles
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.folder import RunFolder


def stopped_again_and_again(folder, words, every):
    """Every call of a filter, over as many commands as it takes with a signal on each `every`th."""
    command, calls = ["learn", *words, "--out", folder], []
    for number in (signal.SIGTERM, signal.SIGINT) * 20:
        with watched_filters(lambda calls: len(calls) == every, number) as latest:
            code = torchsej(*command)
        calls += latest
        if code < 128:
            assert code == exit_code(folder)
            return calls
        assert code == 128 + number and not (folder / "summary.json").exists()
        command = ["resume", folder]
    raise AssertionError("The run makes no headway.")


def test_a_thousand_days_stopped_within_a_move_resume_to_the_same_result(long_run, tmp_path, capsys):
    before = torch.get_num_threads(), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    with watched_filters(lambda calls: 300 < calls[-1][1] < 1000):
        assert torchsej("learn", *LONG, *SOUND, "--out", tmp_path) == 143
    assert f"torchsej resume {tmp_path}" in capsys.readouterr().err

    so_far, whole = sej.load_run(tmp_path), sej.load_run(long_run)
    assert 300 <= len(so_far.returns) < 1000 and "unfinished" in so_far.problems[-1]
    assert so_far.parameters.equals(whole.parameters.iloc[: len(so_far.returns)])
    assert torchsej("update", tmp_path, "sp500") == 2 and "torchsej resume" in capsys.readouterr().err

    assert torchsej("resume", tmp_path) == 0
    assert_same(tmp_path, long_run)
    assert before == (torch.get_num_threads(), *map(signal.getsignal, (signal.SIGTERM, signal.SIGINT)))
    events = EventAccumulator(str(tmp_path / "tensorboard"), size_guidance={"scalars": 0}).Reload()
    assert [event.step for event in events.Scalars("evidence/log_evidence")] == list(range(4, 1001, 4))


@pytest.mark.parametrize(
    "method",
    [
        SMALL,
        METROPOLIS,
        pytest.param(PMMH, marks=pytest.mark.slow),
        PARTICLE_LEARNING,
        [*SMALL, "--engine", "torch", "--closing-check", "false"],
    ],
    ids=["importance", "metropolis", "pmmh", "particle-learning", "torch"],
)
def test_stopping_anywhere_changes_nothing_and_no_filter_runs_twice(method, tmp_path):
    with watched_filters() as once:
        assert torchsej("learn", *SHORT, *method, "--out", tmp_path / "whole") == exit_code(
            tmp_path / "whole"
        )
    assert stopped_again_and_again(tmp_path / "stopped", [*SHORT, *method], math.ceil(len(once) / 6)) == once
    assert_same(tmp_path / "stopped", tmp_path / "whole")
    assert sum(math.prod(call) for call in once) <= summary(tmp_path / "whole")["particle_steps"]


def test_particle_learning_resumes_between_days(learned, tmp_path, monkeypatch):
    whole, take_in = learned(*SHORT, *PARTICLE_LEARNING), ConjugateParticles.take_in

    def stopping(particles, y):
        if particles.time == 20:
            signal.raise_signal(signal.SIGINT)
        return take_in(particles, y)

    monkeypatch.setattr(ConjugateParticles, "take_in", stopping)
    assert torchsej("learn", *SHORT, *PARTICLE_LEARNING, "--out", tmp_path) == 130
    assert len(sej.load_run(tmp_path).returns) == 21
    assert torchsej("resume", tmp_path) == exit_code(whole)
    assert_same(tmp_path, whole)


def test_checkpoints_come_by_the_clock_though_nothing_is_optimised(run, tmp_path, monkeypatch):
    reached, write = [], Checkpoint.write

    def crashing(saved, path):
        write(saved, path)
        reached.append(saved.reached)
        if len(reached) == 3:
            raise OSError("The power failed")

    monkeypatch.setattr(Checkpoint, "write", crashing)
    monkeypatch.setattr("torchsej.runs.work._WRITING_SHARE", float("inf"))  # however slow the disk
    folder = tmp_path / "crashed"
    assert torchsej("learn", *SHORT, *SMALL, "--checkpoint-every", "1e-6", "--out", folder) == 2
    assert not RunFolder(folder).checkpoint().finished
    assert torchsej("resume", folder) == 0
    assert_same(folder, run)


def test_a_signal_during_a_checkpoint_is_answered_with_the_next(run, tmp_path, monkeypatch, capsys):
    write = Checkpoint.write

    def signalled(saved, path):
        write(saved, path)
        if path.with_name("tensorboard").exists():
            signal.raise_signal(signal.SIGTERM)

    folder = tmp_path / "other"
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", signalled)
        assert torchsej("learn", *SHORT, *SMALL, "--checkpoint-every", "1e-6", "--out", folder) == 143
    assert "Saved." in capsys.readouterr().err and torchsej("resume", folder) == 0
    assert_same(folder, run)


def test_a_finished_run_is_left_alone_unless_a_file_is_missing(run, learned, capsys):
    before = contents(run)
    assert torchsej("resume", run) == 0 and "finished" in capsys.readouterr().out
    assert contents(run) == before
    (run / "summary.json").unlink(), (run / "states.csv").unlink()
    assert torchsej("resume", run) == 0
    assert_same(run, learned(*SHORT, *SMALL))
