"""The `Posterior` that users hold: its data, and what can be done with it."""

import html
import os
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torchsej.files import locked
from torchsej.inference.export import to_arviz
from torchsej.inference.posterior import ConvergenceWarning, PosteriorData
from torchsej.inference.smoothed import Smoothed, smoothed
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.cluster import Cluster
from torchsej.runs.folder import RunFolder, require_dates
from torchsej.runs.updating import require_sequential, with_new_data
from torchsej.runs.work import Work

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Posterior(PosteriorData):
    __doc__ = f"""{PosteriorData.__doc__.rstrip() if PosteriorData.__doc__ else ""}
        run_folder: the folder that it was written to or read from, if any.
    """

    run_folder: Path | None = None
    #: The settings and the sampler's state, as tensors and plain values, from which `update` goes on.
    _checkpoint: Checkpoint | None = field(default=None, compare=False)
    _device: str = "cpu"

    def update(
        self,
        returns: Any,
        *,
        implied: Any = None,
        realised: Any = None,
        check: bool = False,
        revise: bool = False,
        progress: bool | None = None,
    ) -> Self:
        """Take in the returns after the last date, in place. No run folder is changed.

        Earlier dates among them must agree with what has been learned, unless `revise` is set, as in
        `sej.update`. `check` ends with the closing check even if the run was learned without it.
        """
        require_sequential(self.method, "result")
        measures = {"implied": implied, "realised": realised}
        saved = with_new_data(self._as_finished(), self.model, returns, measures, {}, revise=revise)
        if saved.finished and not check:
            return self
        # A new learner does the work, so that an error or an interrupt leaves this as it was.
        saved = replace(saved, check=check, finished=False)
        updated = (
            Work(wrapped, Cluster(), self._device, progress).placed(saved, self.model).lead(saved, self.model)
        )
        vars(self).update(vars(updated), run_folder=None, _device=self._device)
        warn_of_problems(self)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a run folder, with its tables and report, which `load_run` and the commands read.

        The folder must be new or empty, or hold an earlier date of this very run.
        """
        require_dates(self.returns)
        if self.run_folder:  # an interrupted run is saved as one that ends on the date that it had reached
            self.problems = [text for text in self.problems if text != RunFolder(self.run_folder).unfinished]
        saved, folder = self._as_finished(), RunFolder(Path(path).expanduser())
        if not folder.checkpoint_path.is_file():
            RunFolder.create(folder.path, "")
        with locked(folder.path):
            if not (folder.checkpoint_path.is_file() and folder.checkpoint().leads_to(saved)):
                folder.require_empty()
            folder.publish(saved, self)
        self.run_folder = folder.path

    def _as_finished(self) -> Checkpoint:
        if self._checkpoint is None:
            raise ValueError("Only a result of learn, resume, update or load_run can be updated or saved.")
        saved = self._checkpoint.holding(self)
        data = saved.data
        if saved.reached < len(data):  # no file is known to hold just these returns
            data = replace(data.first(saved.reached), source=replace(data.source, whole={}))
        return replace(saved, data=data, finished=True)

    def smooth(self, paths: int = 256, seed: int | None = None, *, particles: int | None = None) -> Smoothed:
        """The states by date given all the returns, in the columns of `states`. Its `.paths` has the draws.

        Each path has its own draw of the parameters, and a filter of `particles`: by default 256, or the
        sampler's number if that is more.
        """
        return smoothed(self, paths, particles, seed)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Each parameter's density, and from a sequential method its mean and 90% band by date."""
        from torchsej.forecasting.charts import posterior_chart

        return posterior_chart(self, figure)

    def to_arviz(self, seed: int = 0) -> Any:
        """The draws for ArviZ, an optional extra. PMMH keeps its chains; weighted draws are resampled."""
        return to_arviz(self, seed)

    def _repr_html_(self) -> str:
        table = self.summary().rename_axis(None).to_html(float_format="{:.4g}".format, border=0)
        remarks = [f"<p>{html.escape(text)}</p>" for text in self.notes]
        remarks += [f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in self.problems]
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{table}{''.join(remarks)}</div>"


def wrapped(data: PosteriorData, saved: Checkpoint) -> Posterior:
    """The data as a `Posterior` that can go on from `saved`, which then need not hold them a second time."""
    return Posterior(**vars(data), _checkpoint=replace(saved, result={}))


def placed(posterior: Posterior, folder: RunFolder | None, device: Any) -> Posterior:
    """Note the folder that a posterior is in, and the device on which it will be updated."""
    posterior.run_folder, posterior._device = folder.path if folder else None, str(device)
    return posterior


def warn_of_problems(posterior: Posterior, depth: int = 1) -> None:
    """At the user's line, which is `depth` of our calls away."""
    for problem in posterior.problems:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2 + depth)
