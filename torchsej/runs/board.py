"""Write a learner's progress to TensorBoard."""

import math

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

from torchsej.inference.learner import Progress

_POINTS_A_CHART = 2000  # TensorBoard shows no more than half of these


class Board:
    """The x-axis is the learner's own step, such as the observation, never Lightning's `global_step`."""

    def __init__(self, writer: SummaryWriter, parameters: list[str]) -> None:
        self.writer, self.parameters = writer, parameters
        self._usual: dict[str, set[str]] = {}
        self._has_layout = False

    def log(self, progress: Progress) -> None:
        for name, draws in progress.draws.items():
            if len(finite := draws[draws.isfinite()]):
                self.writer.add_histogram(f"posterior/{name}", finite, progress.step, bins=30)
        if not progress.scalars:
            return
        # A long run is thinned, but never where more than usual is reported, as on a day with moves.
        tags = set(progress.scalars)
        usual = self._usual[progress.stage] = self._usual.get(progress.stage, tags) & tags
        due = (progress.total - progress.step) % math.ceil(progress.total / _POINTS_A_CHART) == 0
        if not due and tags == usual:
            return
        if not self._has_layout:
            self._lay_out([tag.removesuffix("/q05") for tag in progress.scalars if tag.endswith("/q05")])
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in progress.scalars.items()]
        self.writer._get_file_writer().add_summary(Summary(value=values), progress.step)  # one event for all

    def _lay_out(self, names: list[str]) -> None:
        """Put each mean and its band on one chart, under Custom Scalars."""
        layout: dict[str, dict[str, list]] = {}
        for name in reversed(names):  # TensorBoard shows them last first
            group = "Parameters" if name in self.parameters else "States"
            chart = ["Margin", [f"{name}/mean", f"{name}/q05", f"{name}/q95"]]
            layout.setdefault(f"{group}: mean and 5-95% band", {})[name] = chart
        if layout:
            self.writer.add_custom_scalars(layout)
            self._has_layout = True
