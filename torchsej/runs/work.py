"""Take a checkpoint to the end of its work: in one process or several, with or without a folder."""

import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from torchsej.filters.devices import device_for, resolve_device
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.registry import require_feasible, workload
from torchsej.inference.options import method_options
from torchsej.messages import InputError, Option
from torchsej.models.model import Model
from torchsej.runs.bar import StageBar
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.cluster import Cluster
from torchsej.runs.folder import RunFolder
from torchsej.runs.job import Job, Wrap
from torchsej.runs.processes import joined
from torchsej.runs.stopping import Alarm, deferred_signals

_FIRST_CHECKPOINT = 5.0  # seconds
_WRITING_SHARE = 0.1  # of the time, at the most, however large the file


@dataclass(frozen=True)
class Work:
    """Where and how a run is worked on. None of it changes the result. `learn` describes the fields."""

    wrap: Wrap
    cluster: Cluster
    device: str | torch.device = "auto"
    progress: bool | None = None
    callbacks: Sequence[Any] = ()
    logger: Any = None
    checkpoint_every: float = 60.0

    def __post_init__(self) -> None:
        if not self.checkpoint_every > 0:
            raise InputError(Option("checkpoint_every"), f" must be positive, not {self.checkpoint_every:g}.")

    def placed(self, saved: Checkpoint, model: Model) -> Self:
        """This work on the kind of device that suits the job. Refuses what cannot be done there."""
        cluster, gpus = self.cluster, torch.cuda.device_count()
        options = method_options(saved.method, saved.options)
        work = replace(workload(saved.method, options), processes=cluster.devices, machines=cluster.nodes)
        device = device_for(self.device, model, torch.tensor(saved.data.table.to_numpy()), work)
        if cluster.children:
            try:
                saved.model(model.name)
            except ValueError as error:
                raise ValueError(
                    f"The other processes cannot build this model, so start them with torchrun. {error}"
                ) from None
        require_feasible(model, saved.method, options, device, cluster.size)
        if (
            cluster.size > 1
            and device.type == "cuda"
            and (device.index is not None or cluster.devices > gpus)
        ):
            raise InputError(
                f"{cluster.devices} processes need a GPU each, and torch finds {gpus}. Use ",
                Option("device", "cuda"),
                " or 'cpu', and choose among GPUs with CUDA_VISIBLE_DEVICES.",
            )
        return replace(self, device=device)

    def lead(self, saved: Checkpoint, model: Model, folder: RunFolder | None = None) -> Any:
        """Rank 0's part of `placed` work, in a folder that it has locked. Gives the posterior."""
        try:
            with joined(self.cluster) as ranks:
                if ranks.size > 1:
                    ranks.from_first(saved.to_bytes())
                    ranks.from_first(str(self.device).encode())
                return self._run(self._job(saved, model, self.device, ranks), model, folder)
        except OSError as error:
            if folder is None:
                raise
            raise OSError(
                f"{str(error).rstrip('.')}. The last checkpoint stands: {folder.resume_command}."
            ) from error

    def follow(self, named: Model | str | None) -> Any:
        """Another rank's part: receive the checkpoint and run the same job. None if there is no work."""
        with joined(self.cluster) as ranks:
            if not (data := ranks.from_first(b"")):
                return None
            saved, device = Checkpoint.from_bytes(data), ranks.from_first(b"").decode()
            model = saved.model(named)
            return self._run(self._job(saved, model, device, ranks), model, None)

    def dismiss(self) -> None:
        """Tell the other ranks that there is no work. Those that we started just end with us."""
        if self.cluster.size > 1 and (self.cluster.elastic or self.cluster.nodes > 1):
            with joined(self.cluster) as ranks:
                ranks.from_first(b"")

    def _job(self, saved: Checkpoint, model: Model, kind: str | torch.device, ranks: Ranks) -> Job:
        """Each of a machine's processes has its own GPU."""
        device = resolve_device(kind)
        if ranks.size > 1 and device.type == "cuda":
            torch.cuda.set_device(device := resolve_device(f"cuda:{ranks.rank % self.cluster.devices}"))
        return Job(saved, model, device, ranks, self.wrap)

    def _run(self, job: Job, model: Model, folder: RunFolder | None) -> Any:
        """Lightning takes seconds to load, so it draws the steps only for a user's callbacks or logger."""
        with ExitStack() as stack:
            shown = job.ranks.rank == 0 and (_is_watched() if self.progress is None else self.progress)
            bar, board = stack.enter_context(StageBar()) if shown else None, None
            if folder:
                from torchsej.runs.board import Board

                board = stack.enter_context(Board(folder.tensorboard, list(model.priors)))
            alarm = stack.enter_context(deferred_signals()) if folder or job.ranks.size > 1 else None
            steps = self._steps(job, folder, bar, board, alarm)
            if job.ranks.highest(int(bool(self.callbacks)))[0]:  # which may be given to one rank alone
                job.go_by_single_dates()
            if self.callbacks or self.logger:
                from torchsej.runs.module import Learning, fit

                module = Learning(
                    job, steps, folder.path if folder else None, alarm, watched=bool(self.callbacks)
                )
                fit(module, self.callbacks, None if job.ranks.rank else self.logger)
                job.stopped = True
            for _ in steps:
                pass
        if (posterior := job.snapshot[1]) is None:
            raise ValueError(f"A callback stopped {job.saved.method} before it had a posterior.")
        if not job.finished:
            posterior.notes.append(f"A callback stopped the run after {len(posterior.returns):,} returns.")
        return posterior

    def _steps(
        self, job: Job, folder: RunFolder | None, bar: StageBar | None, board: Any, alarm: Alarm | None
    ) -> Iterator[Progress]:
        """Each step is shown, and then the ranks agree whether to save or to stop.

        Checkpoints come `checkpoint_every` seconds apart, and sooner at first. A signal to any rank, which
        `alarm` holds, gets a checkpoint before it takes effect. Only rank 0 has the `folder`.
        """
        started = time.monotonic()
        due = started + min(self.checkpoint_every, _FIRST_CHECKPOINT)
        while True:
            if progress := job.step():
                for display in filter(None, (bar, board)):
                    display.write(progress)
                yield progress
            elif bar:
                bar.close(complete=True)
            now = time.monotonic()
            wishes = alarm.signal if alarm else 0, folder is not None and now >= due, job.stopped
            signalled, save, stop = job.ranks.highest(*map(int, wishes))
            if job.finished or signalled or save or stop:
                saved, posterior = job.snapshot
                if folder and saved.finished:
                    folder.publish(saved, posterior)
                elif folder:
                    saved.write(folder.checkpoint_path)
                spent = time.monotonic() - now
                due = now + max(min(self.checkpoint_every, now - started), spent / _WRITING_SHARE)
            if signalled and not job.finished:
                if folder:
                    print(f"Saved. Go on with {folder.resume_command}.", file=sys.stderr)
                raise KeyboardInterrupt if signalled == signal.SIGINT else SystemExit(128 + signalled)
            if job.finished or stop:
                return


def _is_watched() -> bool:
    """Whether there is a terminal or a notebook to show progress in."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
