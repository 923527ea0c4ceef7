"""Keeping a book: long names, interrupted work, bad cells, retired assets, and an earlier listing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsej as sej
from tests.cli.test_book import LEARN, called
from tests.runs.cases import brief_reports
from torchsej import files
from torchsej.cli.main import main
from torchsej.data.prices import returns as reader
from torchsej.runs.books.folder import BookFolder

STEM = "Vanguard FTSE Developed Europe ex UK Equity Index Fund Institutional Plus"
ACC, INC = f"{STEM} Acc", f"{STEM} Inc"
RISK = ["risk", "book", "--positions", "positions.csv", "--horizons", 1, "--no-backtest"]


def closes():
    series = {ACC: "sp500", INC: "nasdaq"}
    returns = {name: sej.load_returns(x, start="2018-08-20", end="2018-10-05") for name, x in series.items()}
    return 100 * np.exp(pd.DataFrame(returns).cumsum())


def corrected():
    table = closes()
    table.loc["2018-10-01"] *= 1.02
    return table


def assert_learned(table):
    runs = sej.load_book("book")
    assert list(runs) == list(table)
    for name, run in runs.items():
        np.testing.assert_allclose(run.returns, np.log(table[name]).diff()[1:])


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    closes().to_csv(folder / "wide.csv")
    pd.Series({ACC: 1e6, INC: -2e5}, name="amount").rename_axis("asset").to_csv(folder / "positions.csv")
    words = [folder / "wide.csv", "--ticker", "all", "--end", "2018-10-03", "--out", folder / "book", *LEARN]
    with brief_reports():
        assert main(["learn", *map(str, words)]) == 0
    return folder


@pytest.fixture
def desk(learned, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(learned, tmp_path / "desk"))


def test_a_listing_of_the_first_release_with_long_names_opens_and_updates(desk, capsys):
    first = "Vanguard-FTSE-Developed-Europe-ex-UK-Equity-Index-Fund-Insti"
    listing = {"format_version": 1, "assets": {ACC: first, INC: f"{first}-2"}, "reading": {"kind": "prices"}}
    assert json.loads(Path("book/book.json").read_text())["assets"] == listing["assets"]
    Path("book/book.json").write_text(json.dumps(listing))
    called(capsys, "update", "book", "wide.csv")
    assert_learned(closes())
    assert "2 positions" in called(capsys, *RISK).out


def test_folders_differ_on_any_disk_and_from_the_books_own(tmp_path):
    names = ["ABpC", "ABPC", "risk", "RISK", "risk-1", "..", "con", "x" * 70, "x" * 71, "x" * 60 + "-2"]
    BookFolder(tmp_path).with_assets(names).write()
    folders = BookFolder.at(tmp_path).folders
    taken = {path.name.casefold() for path in folders.values()}
    assert (
        list(folders) == names and len(taken) == len(names) and not taken & {"risk-1", "risk-2", "con", ".."}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested too deeply"),
        ('{"format_version": 1, "assets": {"a": "../a"}, "reading": {}}', "is damaged"),
        ('{"format_version": 2}', "later release"),
    ],
    ids=["nested", "outside", "later"],
)
def test_a_bad_listing_is_refused(text, message, tmp_path):
    (tmp_path / "book.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        sej.load_book(tmp_path)


class Killed(BaseException):
    pass


def killed_after(monkeypatch, writes, *words):
    """Run a command that dies once it has put so many files in place. False if it ended before."""
    done, replace = [], Path.replace

    def replacing(partial, target):
        replace(partial, target)
        done.append(files.partial_target(partial.name))
        if len(done) == writes:
            raise Killed

    with monkeypatch.context() as patch, brief_reports():
        patch.setattr(Path, "replace", replacing)
        try:
            main(list(words))
        except Killed:
            return True
    return False


# The third file is the record of the work, and each asset then writes ten.
@pytest.mark.parametrize(
    "writes", [x if x in (3, 6, 13, 20) else pytest.param(x, marks=pytest.mark.slow) for x in range(3, 24)]
)
def test_resume_finishes_a_revision_wherever_it_was_killed(writes, desk, monkeypatch, capsys):
    corrected().to_csv("wide.csv")
    assert killed_after(monkeypatch, writes, "update", "book", "wide.csv", "--revise")
    assert "`torchsej resume book`" in capsys.readouterr().err or writes == 3
    closes().to_csv("wide.csv")
    member = next(iter(BookFolder.at("book").folders.values()))
    for words in (RISK, ["risk", member, "--position", 1], ["update", "book", "wide.csv"]):
        assert "Finish it with `torchsej resume book`" in called(capsys, *words, code=2).err
    with pytest.raises(ValueError, match="torchsej resume book"):
        sej.load_book("book")
    called(capsys, "resume", "book")
    assert_learned(corrected())
    assert not Path("book/.pending").exists()


def test_a_mistake_in_resume_does_not_cancel_the_revision(desk, monkeypatch, capsys):
    corrected().to_csv("wide.csv")
    assert killed_after(monkeypatch, 13, "update", "book", "wide.csv", "--revise")
    assert (
        "go on with `torchsej resume book`" in called(capsys, "resume", "book", "--model", "sv", code=2).err
    )
    called(capsys, *RISK, code=2)
    called(capsys, "update", "book", "wide.csv", "--revise")
    assert_learned(corrected())


def test_resume_learns_the_assets_that_had_not_been_begun(desk, monkeypatch, capsys):
    shutil.move("book", "whole")
    words = ["learn", "wide.csv", "--ticker", "all", "--end", "2018-10-03", "--out", "book", *LEARN]
    assert killed_after(monkeypatch, 5, *words)
    called(capsys, "resume", "book")
    for name, run in sej.load_book("book").items():
        assert run.parameters.equals(sej.load_book("whole")[name].parameters)


def test_a_bad_cell_stops_one_asset_and_the_file_is_read_once(desk, monkeypatch, capsys):
    table = closes()[-3:].assign(OTHER=["1", "oops", "2"]).astype(str)
    table.loc["2018-10-04", INC] = "-5"
    table.stack().rename_axis(["date", "ticker"]).rename("close").to_csv("long.csv")
    reads, read = [], reader.read_whole_table
    monkeypatch.setattr(reader, "read_whole_table", lambda *x: reads.append(x) or read(*x))
    said = called(capsys, "update", "book", "long.csv", code=2).err
    assert len(reads) == 1 and "1 of 2 assets failed" in said and "oops" not in said
    assert [f"{run.returns.index[-1]:%d}" for run in sej.load_book("book").values()] == ["05", "03"]


def test_a_retired_asset_is_kept_and_nothing_waits_for_it(desk, capsys):
    closes()[[ACC]].assign(OTHER=closes()[INC]).to_csv("wide.csv")
    assert "--retire" in called(capsys, "update", "book", "wide.csv", code=2).err
    called(capsys, "update", "book", "wide.csv", "--retire", INC.lower())
    assert_learned(closes()[[ACC]])
    assert len(sej.load_run(BookFolder.at("book").folders[INC]).returns) == len(closes()) - 3
    assert "is retired" in called(capsys, *RISK, code=2).err
    with pytest.raises(ValueError, match="is retired"):
        sej.risk(sej.load_book("book"), {INC: 1.0})
    assert not sej.risk(sej.load_book("book"), {ACC: 1.0}, horizons=1, seed=0).notes
    called(capsys, "update", "book", "--reinstate", INC)
    assert "Out of date" in called(capsys, *RISK).err


def test_one_asset_joins_a_book_and_one_that_has_not_converged_gives_exit_code_3(desk, capsys):
    closes().set_axis(["NEW", "OTHER"], axis=1).to_csv("new.csv")
    short = ["--model", "garch", "--method", "pmmh", "--warmup", 20, "--iterations", 12, "--engine", "torch"]
    said = called(capsys, "learn", "new.csv", "--ticker", "NEW", "--out", "book", "--seed", 0, *short, code=3)
    assert "Not converged: NEW." in said.out
    words = ["update", "book", "wide.csv", "--ticker", ACC, "--json"]
    assert json.loads(called(capsys, *words, code=3).out)["assets"][ACC]["added"] == 2


def test_a_split_stops_its_asset_until_it_is_declared_and_the_book_remembers_it(desk, capsys):
    table = closes()
    table.loc["2018-10-04":, ACC] /= 4
    table.to_csv("wide.csv")
    assert "1 of 2 assets failed" in called(capsys, "update", "book", "wide.csv", code=2).err
    called(capsys, "update", "book", "wide.csv", "--end", "2018-10-04", "--splits", f"{ACC}:2018-10-04=4")
    called(capsys, "update", "book", "wide.csv")
    assert_learned(closes())
