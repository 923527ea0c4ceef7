"""What every study shares: its runs, its folder, its page and its errors."""

import math
import signal

import pandas as pd
import pytest
import torch
import yaml

import torchsej as sej
from experiments.studies import page
from experiments.studies.plan import STUDIES, Plan
from experiments.studies.tables import Table, beside, describe, frame
from experiments.studies.workspace import Workspace
from tests.studies.cases import CONFIGS, study, write_prices
from torchsej.inference.methods.resample_move import ResampleMove
from torchsej.inference.options import method_options

RUN = {"data": "sp500", "start": "2007-02-01", "end": "2007-03-01", "model": "garch", "seed": 0}
RUN |= {"draws": 32, "closing_check": False, "priors": {"mu": "Normal(0, 0.001)"}}


def workspace(out, data=None, /, **changes):
    return Workspace(Plan("lopes-polson", True, {"one": RUN | changes}, {}), out, data)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return out, workspace(out).run("one")


def test_a_finished_run_is_reused_untouched_however_its_priors_are_spelled(finished):
    out, first = finished
    files = [path for path in (out / "runs" / "one").iterdir() if not path.name.startswith(".")]
    written = [path.stat().st_mtime_ns for path in files]
    again = workspace(out, priors={"mu": "Normal(scale=1e-3, loc=0.0)"}).run("one")
    assert again.log_evidence == first.log_evidence
    assert [path.stat().st_mtime_ns for path in files] == written


def test_an_interrupted_run_is_resumed_to_the_same_result(finished, tmp_path, monkeypatch):
    record, days = ResampleMove._record, []

    def counted(*given, **named):
        progress = record(*given, **named)
        if len(days) < 10 <= progress.step:
            signal.raise_signal(signal.SIGINT)
        days.extend(progress.each())
        return progress

    monkeypatch.setattr(ResampleMove, "_record", counted)
    with pytest.raises(KeyboardInterrupt):
        workspace(tmp_path).run("one")
    assert not (tmp_path / "runs" / "one" / "summary.json").exists()
    assert workspace(tmp_path).run("one").log_evidence == finished[1].log_evidence
    assert len(days) == len(finished[1].returns)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"draws": 64}, "draws"),
        ({"seed": 1}, "seed"),
        ({"priors": {"mu": 0}}, "prior of mu"),
        ({"end": "2007-03-02"}, "returns"),
    ],
)
def test_a_run_of_other_settings_is_never_passed_off_as_the_configs(finished, changes, cause):
    with pytest.raises(ValueError, match=f"differs from the config in its {cause}"):
        workspace(finished[0], **changes).run("one")


def test_a_series_is_found_in_a_subfolder_and_named_when_it_is_missing(tmp_path):
    returns = sej.load_returns("nasdaq", start="2007-01", end="2007-03")
    write_prices(tmp_path / "series" / "ndx.csv", returns)
    found = workspace(tmp_path, tmp_path, data="ndx").sample("one")
    assert found.to_numpy() == pytest.approx(returns["2007-02-01":"2007-03-01"].to_numpy())
    without = workspace(tmp_path, tmp_path, data="xlf")
    assert without.runs(["one"]) == {} and "xlf.csv" in without.skipped[0]


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("paper", STUDIES)
def test_every_run_of_the_configs_is_seeded_and_has_valid_settings(paper, quick):
    for run in Plan.read(CONFIGS / f"{paper}.yaml", quick).runs.values():
        assert isinstance(run.pop("seed"), int)
        assert sej.get_model(run.pop("model"), priors=run.pop("priors", None)).free_priors
        method = run.pop("method", "resample-move")
        method_options(method, {k: x for k, x in run.items() if k not in ("data", "start", "end")})


@pytest.mark.parametrize(
    ("changes", "flags", "message"),
    [
        ({}, ["--only", "tables"], "Unknown part: 'tables'. Choose from: estimates, crisis"),
        ({}, ["--runs", "sv"], "Unknown run: 'sv'. Choose from: sp500-sv"),
        ({}, ["--data", "nowhere"], "nowhere is not a folder"),
        ({"study": "os"}, [], "Unknown study: 'os'"),
        ({"setings": {}}, [], "'setings'"),
        ({"runs": ["sv"]}, [], "runs must be a mapping"),
        ({"runs": {"sp500-sv": {"data": "sp500"}}}, [], "needs model"),
        ({"runs": {"sp500-sv": {"config": "gone.yaml"}}}, [], "Cannot read"),
        ({"settings": {}, "quick": {}}, ["--only", "crisis"], "lacks filter_from"),
    ],
)
def test_a_mistake_ends_with_its_cause(tmp_path, capsys, changes, flags, message):
    config = yaml.safe_load((CONFIGS / "lopes-polson.yaml").read_text()) | changes
    (path := tmp_path / "study.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert study(path, tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "message"),
    [("notes.txt", "is not a study's folder"), ("study.txt", "holds the study lopes-polson,")],
)
def test_a_folder_of_other_work_or_of_the_other_size_is_refused(tmp_path, capsys, name, message):
    (tmp_path / name).write_text("lopes-polson\n")
    assert study("lopes-polson", tmp_path) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_ours_stands_beside_the_printed_value_of_the_same_row():
    printed = frame({"a": {"mean": 1.0, "sd": 2.0}, "b": {"mean": 3.0, "sd": 4.0}}).rename_axis("name")
    rows = beside(printed, ours=frame({"c": {"mean": 5.0}, "b": {"mean": 6.0}}), skipped=frame({}))
    expected = {
        "mean: printed": [1, 3, math.nan],
        "mean: ours": [math.nan, 6, 5],
        "sd: printed": [2, 4, math.nan],
    }
    pd.testing.assert_frame_equal(rows, pd.DataFrame(expected, pd.Index(list("abc"), name="name")))


def test_summaries_heed_the_weights():
    found = describe({"x": torch.tensor([3.0, 1.0, 2.0])}, torch.tensor([0.5, 0.25, 0.25]), 0.2, 0.6)
    assert found.loc["x"].to_dict() == pytest.approx({"mean": 2.25, "sd": 0.6875**0.5, "20%": 1, "60%": 3})


def test_the_page_keeps_other_parts_drops_stale_files_and_shows_text_as_text(tmp_path):
    rows = frame({"a": {"x": 27216.34}})
    page.write_part(tmp_path / "one", [Table("old", "Old", rows)], {}, [])
    page.write_part(tmp_path / "two", [Table("kept", "Kept", rows)], {}, [])
    page.write_part(tmp_path / "one", [], {}, ["<b>.csv"])
    page.write_page(tmp_path, "Title", ["one", "two", "three"], quick=True)
    text = (tmp_path / "index.html").read_text()
    assert "Kept" in text and ">27216.3<" in text and "--only three" in text and "quick size" in text
    assert "&lt;b&gt;.csv" in text and "<b>" not in text
    assert "Old" not in text and not (tmp_path / "one" / "old.csv").exists()
