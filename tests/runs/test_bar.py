from torchsej.inference.methods.learner import Progress
from torchsej.runs.bar import StageBar


def test_each_stage_shows_its_own_latest_figures(capsys):
    bar = StageBar()
    for progress in (
        Progress("learning", 1, 2, {"evidence/log_evidence": 3.0, "sampler/particles": 64}),
        Progress("learning", 2, 2, {"evidence/log_evidence": 6.0}),
        Progress("checking", 1, 9, {"closing_check/log_evidence": 7.5}),
    ):
        bar.write(progress)
    bar.close(complete=True)
    first, second = (line.rpartition("\r")[2].strip() for line in capsys.readouterr().err.split("\n")[:-1])
    assert first.startswith("learning 100%") and first.endswith("log evidence 6.0, M 64")
    assert second.startswith("checking 100%") and second.endswith("log evidence 7.5")
