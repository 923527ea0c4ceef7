"""The progress bar."""

from rich import progress as bars
from rich.console import Console

from torchsej.inference.methods.learner import Progress

_SHOWN = {
    "evidence/log_evidence": "log evidence {:.1f}",
    "closing_check/log_evidence": "log evidence {:.1f}",
    "sampler/acceptance": "acceptance {:.0%}",
    "sampler/particles": "M {:.0f}",
}


class Bar:
    """One line for each stage of a learner, shown while `display` is entered."""

    def __init__(self) -> None:
        columns = (
            "{task.description}",
            bars.BarColumn(20),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
        )
        self.display = bars.Progress(
            *columns, "{task.fields[figures]}", console=Console(stderr=True), refresh_per_second=2
        )
        self._tasks: dict[str, bars.TaskID] = {}
        self._figures: dict[str, dict[str, str]] = {}  # by stage, since each has its own M and evidence

    def show(self, latest: Progress) -> None:
        if latest.stage not in self._tasks:
            self.finish_stage()
            self._tasks[latest.stage] = self.display.add_task(latest.stage, figures="")
        scalars, known = latest.scalars, self._figures.setdefault(latest.stage, {})
        known |= {form: form.format(scalars[tag]) for tag, form in _SHOWN.items() if tag in scalars}
        figures = ", ".join(known.values())
        self.display.update(
            self._tasks[latest.stage], completed=latest.step, total=latest.total, figures=figures
        )

    def finish_stage(self) -> None:
        """A stage may end before its total, which is then only an upper bound."""
        for task in self.display.tasks[-1:]:
            self.display.update(task.id, completed=task.total)
