"""The run folder: its lock, moving it, and what is refused."""

import io
import json
import os
import shutil
import signal
import zipfile
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsej as sej
from tests.runs.cases import SHORT, SMALL, UPDATE, assert_same, contents, torchsej, watched_filters
from tests.runs.forks import PATIENCE, exit_code, on_linux
from torchsej.files import atomic_write, csv_text, extend_csv


def commands(folder):
    return ["resume", folder], ["update", folder, "sp500", "--end", "2007-04"]


def assert_refused(folder, message, capsys):
    before = contents(folder)
    for command in commands(folder):
        assert torchsej(*command) == 2 and message in capsys.readouterr().err
    with pytest.raises(ValueError, match=message):
        sej.load_run(folder)
    assert contents(folder) == before


def rewritten(folder, change):
    saved = torch.load(folder / "checkpoint.pt", weights_only=True)
    change(saved)
    torch.save(saved, folder / "checkpoint.pt")


@contextmanager
def held_in_a_move(waiting):
    def wait(calls):
        if calls[-1][1] > 10:
            waiting.set()
            signal.pause()

    with watched_filters(wait):
        yield


@on_linux
def test_the_lock_keeps_a_second_process_out_and_dies_with_the_first(run, forks, tmp_path, capsys):
    folder, waiting = tmp_path / "run", get_context("fork").Event()
    owner = forks.start("learn", *SHORT, *SMALL, "--out", folder, within=held_in_a_move(waiting))
    assert waiting.wait(PATIENCE)
    before = contents(folder)
    for command in commands(folder):
        assert torchsej(*command) == 2 and "Another process is working" in capsys.readouterr().err
    assert torchsej("learn", *SHORT, *SMALL, "--out", folder) == 2 and contents(folder) == before

    owner.kill()
    assert exit_code(owner) == -signal.SIGKILL
    assert torchsej("resume", folder) == 0
    assert_same(folder, run)


def test_a_stopped_run_can_be_moved_and_needs_its_prices_no_more(learned, tmp_path):
    sej.load_returns("sp500", start="2007-02-01", end="2007-03-30").to_csv(data := tmp_path / "returns.csv")
    with watched_filters(lambda calls: calls[-1][1] > 10):
        assert torchsej("learn", data, "--kind", "log-returns", *SMALL, "--out", tmp_path / "first") == 143
    returns = sej.load_returns(data, kind="log-returns")
    data.unlink()
    folder = shutil.move(tmp_path / "first", tmp_path / "a new place")
    assert torchsej("resume", folder) == 0 and not (tmp_path / "first").exists()
    assert sej.load_run(folder).returns.tolist() == returns.tolist()
    assert sej.load_run(folder).log_evidence == pytest.approx(
        sej.load_run(learned(*SHORT, *SMALL)).log_evidence
    )


def test_a_finished_run_is_updated_where_it_was_moved_to(unchecked):
    run, whole = unchecked
    assert torchsej("update", run, *UPDATE) == 0
    assert_same(run, whole)


@pytest.mark.parametrize("finished", [True, False])
def test_a_newer_run_is_left_untouched(finished, run, capsys):
    rewritten(run, lambda saved: saved.update(format_version=4, something="new"))
    if finished:
        (run / "summary.json").write_text(json.dumps({"format_version": 4}))
    else:
        (run / "summary.json").unlink()
    assert_refused(run, "has format 4, and this torchsej reads formats 1 to 3", capsys)


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("checkpoint.pt", cut_short, "checkpoint.pt is damaged"),
        ("checkpoint.pt", lambda path: path.write_bytes(b""), "checkpoint.pt is damaged"),
        ("checkpoint.pt", lambda path: torch.save([1], path), "checkpoint.pt is damaged"),
        ("checkpoint.pt", Path.unlink, "checkpoint.pt is missing"),
        ("summary.json", cut_short, "summary.json is damaged"),
        ("summary.json", lambda path: path.write_text("[]"), "summary.json is damaged"),
    ],
)
def test_a_damaged_run_is_named_and_left_untouched(name, damage, message, run, capsys):
    damage(run / name)
    assert_refused(run, message, capsys)


@pytest.mark.parametrize(
    "change",
    [
        lambda saved: saved.pop("data"),
        lambda saved: saved.update(settings="[]"),
        lambda saved: saved.update(settings="run: {model: sv}"),
        lambda saved: saved.update(result={}),
        lambda saved: saved["result"].pop("weights"),
    ],
)
def test_so_is_a_checkpoint_that_lacks_a_part(change, run, capsys):
    rewritten(run, change)
    before = contents(run)
    assert torchsej(*commands(run)[1]) == 2 and "checkpoint.pt is damaged" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"checkpoint\.pt is damaged"):
        sej.load_run(run)
    assert contents(run) == before


@pytest.mark.parametrize(
    "change",
    [
        lambda saved: saved["cache"]["state"].pop("settled"),
        lambda saved: saved["cache"]["state"]["settled"].pop("population"),
        lambda saved: saved["cache"]["state"]["settled"].update(_class="os.system"),
    ],
)
def test_a_run_with_a_damaged_sampler_still_opens_but_is_not_updated(change, run, capsys):
    whole = sej.load_run(run)
    rewritten(run, change)
    before = contents(run)
    assert torchsej(*commands(run)[1]) == 2 and "checkpoint.pt is damaged" in capsys.readouterr().err
    assert sej.load_run(run).summary().equals(whole.summary()) and contents(run) == before


def test_a_users_own_partial_file_is_never_removed(run, tmp_path, capsys):
    (folder := tmp_path / "thesis").mkdir()
    names = ".thesis.docx.partial", ".thesis.docx.12.partial"
    for name in names:
        (folder / name).write_text("mine"), (run / name).write_text("mine")
    assert torchsej("learn", *SHORT, *SMALL, "--out", folder) == 2
    assert "never overwrites" in capsys.readouterr().err
    assert torchsej("update", run, "sp500", "--end", "2007-04-02") == 0
    assert all((place / name).read_text() == "mine" for place in (folder, run) for name in names)


def test_one_wrong_bit_anywhere_is_found_or_harmless(run):
    path, whole = run / "checkpoint.pt", sej.load_run(run)
    original, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(original), size=40):
        changed = bytearray(original)
        changed[place] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            opened = sej.load_run(run)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:  # the zip file's padding, or a field of it that nothing reads
            assert opened.states.equals(whole.states) and opened.summary().equals(whole.summary())
    assert refused > 25


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_code_in_a_checkpoint_is_not_run(run, tmp_path, capsys):
    rewritten(run, lambda saved: saved.update(weights={"x": Trap(tmp_path / "sprung")}))
    assert zipfile.ZipFile(run / "checkpoint.pt").testzip() is None
    assert_refused(run, "holds more than tensors", capsys)
    rewritten_config = f"model: !!python/object/apply:os.mkdir ['{tmp_path / 'sprung'}']"
    torch.save({"format_version": 1, "config": rewritten_config}, run / "checkpoint.pt")
    assert_refused(run, "damaged", capsys)
    assert not (tmp_path / "sprung").exists()


def test_a_folder_that_is_no_run_is_refused_and_gains_no_file(tmp_path, capsys):
    assert_refused(tmp_path, "not the folder of a finished run", capsys)
    assert_refused(tmp_path / "absent", "not the folder of a finished run", capsys)
    assert not list(tmp_path.iterdir())


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "table.csv").write_bytes(b"old")
    with pytest.raises(OSError, match=r"Cannot write .*table\.csv: full"), atomic_write(path) as file:
        file.write(b"half of the n")
        file.flush()
        assert path.read_bytes() == b"old"
        raise OSError("full")
    assert contents(tmp_path) == {Path("table.csv"): b"old"}


def test_a_table_reads_back_exactly():
    rng = np.random.default_rng(0)
    dates = pd.date_range("2001-01-01", periods=200, freq="8h", name="date")
    table = pd.DataFrame(
        {
            "any": rng.integers(2**63, size=200).view(float) * rng.choice([-1, 1], 200),
            "odd, named": rng.choice([0.0, -0.0, 3.0, 1e22, 1e-5, np.nan, np.inf, -np.inf], 200),
            "whole": rng.integers(-5, 5, 200).astype(float),
            "count": rng.integers(100, size=200),
            "empty": np.nan,
        },
        dates,
    )
    text = pd.read_csv(io.StringIO(csv_text(table)), index_col="date", parse_dates=True, dtype={"any": str})
    text["any"] = text["any"].map(float)
    pd.testing.assert_frame_equal(text, table, check_exact=True, check_freq=False, check_index_type=False)
    assert csv_text(table[["count"]].iloc[:0].set_axis(["=1"], axis=1)) == "date,'=1\n"


def test_a_table_is_rounded_as_python_rounds_it_but_for_its_returns():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=500) * 10.0 ** rng.integers(-14, 7, 500), 0, np.inf, np.nan]
    text = csv_text(pd.DataFrame({"return": values, "mean": values}), digits=8)
    table = pd.read_csv(io.StringIO(text), dtype=str).map(float)
    np.testing.assert_array_equal(table["return"], values)
    usual = ~(np.abs(values) < 1e-15)
    np.testing.assert_array_equal(table["mean"][usual], [float(f"{x:.8g}") for x in values[usual]])


@pytest.mark.parametrize(
    ("damage", "first_rows"),
    [
        (lambda text: text, [4]),
        (lambda text: text[:-3], [0]),
        (lambda text: text.replace("mean", "other"), [4, 0]),
        (lambda text: text.replace("4.5", "4.6"), [4, 0]),
        (lambda text: text.replace("4.5", "four"), [4, 0]),
    ],
    ids=["sound", "cut short", "another header", "another last row", "text"],
)
def test_a_table_is_only_added_to_if_it_ends_as_it_should(damage, first_rows, tmp_path):
    table = pd.DataFrame({"mean": np.arange(8) + 0.5, "gap": np.nan}, pd.date_range("2001", periods=8))
    (path := tmp_path / "table.csv").write_text(damage(csv_text(table.iloc[:5])))
    asked = []
    extend_csv(path, lambda start: asked.append(start) or table.iloc[start:], len(table), 8)
    assert (path.read_text(), asked) == (csv_text(table), first_rows)
