from torchsej.inference.methods.learner import Progress
from torchsej.runs.bar import Bar


def test_each_stage_shows_its_own_latest_figures():
    bar = Bar()
    bar.show(Progress("learning", 1, 2, {"evidence/log_evidence": 3.0, "sampler/particles": 64}))
    bar.show(Progress("learning", 2, 2, {"evidence/log_evidence": 6.0}))
    bar.show(Progress("checking", 1, 9, {"closing_check/log_evidence": 7.5}))
    shown = {task.description: task.fields["figures"] for task in bar.display.tasks}
    assert shown == {"learning": "log evidence 6.0, M 64", "checking": "log evidence 7.5"}
