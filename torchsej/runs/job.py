"""From a checkpoint to the end of its work, with TensorBoard, a progress bar, and more checkpoints."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch

from torchsej.inference.execution.journal import DivergedError
from torchsej.inference.execution.ranks import Peers
from torchsej.inference.methods.resumable import Resumable
from torchsej.inference.posterior import Posterior
from torchsej.models.model import Model
from torchsej.runs.bar import Bar
from torchsej.runs.board import Board
from torchsej.runs.checkpoint import Checkpoint, undamaged
from torchsej.runs.folder import RunFolder
from torchsej.runs.stopping import Alarm, StoppedError

_BATCH_SECONDS = 0.25  # a batch is as many steps as fit, since Lightning's loop costs more than a quiet day


class Job:
    """The holder of a folder's lock does the work, whether it is a first run, a resumed one or an update.

    Checkpoints come `interval` seconds apart, and sooner at first. `alarm` gets one at once, and then a
    `StoppedError`.
    """

    def __init__(
        self,
        folder: RunFolder,
        saved: Checkpoint,
        model: Model,
        device: torch.device,
        peers: Peers | None,
        alarm: Alarm,
        interval: float,
    ) -> None:
        self.folder, self.saved, self.model, self.device = folder, saved, model, device
        self._peers, self._alarm, self._interval = peers, alarm, interval
        self._begin(replay=True)
        self._started = time.monotonic()
        self._due = self._started + min(interval, 5)
        self._bar, self._board = Bar(), Board(folder.tensorboard, list(model.priors))

    @property
    def seconds(self) -> float:
        """Spent on the run, in this job and all before it."""
        return self.saved.seconds + time.monotonic() - self._started

    def run(self, drive: Callable[["Job"], None]) -> Posterior:
        """Let `drive` call `work` until that is done."""
        with self._board, self._bar.display:
            drive(self)
            self._bar.finish_stage()
        return self._learner.posterior()

    def work(self) -> bool:
        """Take steps for a moment, and say whether any are left."""
        deadline = time.monotonic() + _BATCH_SECONDS
        try:
            for progress in self._steps:
                if not (self._bank and self._bank.journal.replaying):  # else it has been logged before
                    self._board.log(progress)
                self._bar.show(progress)
                self.pause()
                if time.monotonic() > deadline:
                    return True
        except DivergedError:
            warnings.warn(
                "This machine or version does not retrace the interrupted step, so it starts again.",
                stacklevel=1,
            )
            self._begin(replay=False)
            return True
        return False

    def pause(self) -> None:
        """Write a checkpoint if one is due, and stop if a signal has come."""
        signal, now = self._alarm.signal or (self._peers.signal if self._peers else 0), time.monotonic()
        if signal or now >= self._due:
            sampler, reached = self._learner.checkpoint(), self._learner.reached
            replace(self.saved, sampler=sampler, reached=reached, seconds=self.seconds).write(
                self.folder.checkpoint_path
            )
            # However large the file, writing it takes no more than a tenth of the time.
            spent = time.monotonic() - now
            self._due = now + max(min(self._interval, now - self._started), 10 * spent)
        if signal:
            raise StoppedError(signal)

    def _begin(self, *, replay: bool) -> None:
        self._learner = learner = self.saved.learner(self.model, self.device)
        self._bank = learner.target.bank if isinstance(learner, Resumable) else None
        if self._bank is not None:
            self._bank.pause = self.pause
            if self._peers is not None:
                self._bank.share_with(self._peers)
        left = self.saved.returns
        if self.saved.sampler:
            with undamaged(self.folder.checkpoint_path):
                left = learner.restore(self.saved.sampler, left, replay=replay)
        self._steps = learner.run(left, closing=self.saved.closing)
