"""Write a learner's progress to TensorBoard."""

import math
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars, histogram

from torchsej.files import named_failure
from torchsej.inference.methods.learner import Progress

_POINTS_A_CHART, _BINS = 250, 20


class Board(AbstractContextManager):
    """Writes a new event file in `directory`.

    The x-axis is the learner's own step, such as the observation, never Lightning's `global_step`. Events are
    written as they come: `SummaryWriter` has a thread for that, which a full disk kills with a traceback.
    """

    def __init__(self, directory: Path, parameters: list[str]) -> None:
        self.parameters, self._path = parameters, directory / f"events.out.tfevents.{time.time():.6f}"
        self._usual: dict[str, set[str]] = {}
        self._has_layout = False

    def __enter__(self) -> "Board":
        with named_failure(self._path):
            self._path.parent.mkdir(exist_ok=True)
            self._records = RecordWriter(self._path.open("xb", buffering=0))
        self._write(file_version="brain.Event:2")
        return self

    def __exit__(self, *_: object) -> None:
        self._records.close()

    def write(self, progress: Progress) -> None:
        for shown in progress.each():
            self._write_step(shown)

    def _write_step(self, progress: Progress) -> None:
        for name, draws in progress.draws.items():
            if len(finite := draws[draws.isfinite()]):
                self._write(summary=histogram(f"posterior/{name}", finite, bins=_BINS), step=progress.step)
        if not progress.scalars:
            return
        # A long run is thinned, but for the figures that come only now and then, as on a day with moves.
        tags = set(progress.scalars)
        usual = self._usual[progress.stage] = self._usual.get(progress.stage, tags) & tags
        due = (progress.total - progress.step) % math.ceil(progress.total / _POINTS_A_CHART) == 0
        if not (shown := {tag: x for tag, x in progress.scalars.items() if due or tag not in usual}):
            return
        if not self._has_layout:
            self._lay_out([tag.removesuffix("/q05") for tag in progress.scalars if tag.endswith("/q05")])
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in shown.items()]
        self._write(summary=Summary(value=values), step=progress.step)

    def _lay_out(self, names: list[str]) -> None:
        """Put each mean and its band on one chart, under Custom Scalars."""
        layout: dict[str, dict[str, list]] = {}
        for name in reversed(names):  # TensorBoard shows them last first
            group = "Parameters" if name in self.parameters else "States"
            chart = ["Margin", [f"{name}/mean", f"{name}/q05", f"{name}/q95"]]
            layout.setdefault(f"{group}: mean and 5-95% band", {})[name] = chart
        if layout:
            self._write(summary=custom_scalars(layout))
            self._has_layout = True

    def _write(self, **content: Any) -> None:
        with named_failure(self._path):
            self._records.write(Event(wall_time=time.time(), **content).SerializeToString())
