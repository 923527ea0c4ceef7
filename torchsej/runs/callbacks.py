"""The Lightning callbacks that keep a run's folder and show its progress."""

import sys
import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from tqdm import tqdm

from torchsej.runs.board import Board
from torchsej.runs.folder import RunFolder
from torchsej.runs.stopping import Alarm, StoppedError

_FIRST_CHECKPOINT = 5.0  # seconds
_WRITING_SHARE = 0.1  # of the time, at the most, however large the file
_SHOWN = {
    "evidence/log_evidence": "log evidence {:.1f}",
    "closing_check/log_evidence": "log evidence {:.1f}",
    "sampler/ess": "ESS {:.0f}",
    "sampler/acceptance": "acceptance {:.0%}",
    "sampler/particles": "M {:.0f}",
}


class FolderCheckpoint(Checkpoint):
    """Writes checkpoints `interval` seconds apart, and sooner at first, and the results at the end.

    After each step the ranks agree whether to save or to stop. A signal to any of them, which `alarm` holds,
    gets a checkpoint and then a `StoppedError`. Only rank 0 has the `folder`.
    """

    def __init__(self, folder: RunFolder | None, alarm: Alarm, interval: float) -> None:
        self.folder, self._alarm, self._interval = folder, alarm, interval
        self._started = time.monotonic()
        self._due = self._started + min(interval, _FIRST_CHECKPOINT)

    def on_train_start(self, *_: Any) -> None:
        self._alarm.listen()  # Lightning's own SIGTERM handler would end one rank alone, with no checkpoint

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        now = time.monotonic()
        wishes = self._alarm.signal, self.folder is not None and now >= self._due, trainer.should_stop
        signal, due, stop = module.job.ranks.highest(*map(int, wishes))
        trainer.should_stop = bool(stop)
        if signal or due or stop:
            self._write(module)
            spent = time.monotonic() - now
            self._due = now + max(min(self._interval, now - self._started), spent / _WRITING_SHARE)
        if signal and not module.job.finished:
            raise StoppedError(signal)

    def _write(self, module: Any) -> None:
        saved, posterior = module.snapshot
        if self.folder is not None and saved.finished:
            self.folder.publish(saved, posterior)
        elif self.folder is not None:
            saved.write(self.folder.checkpoint_path)


class BoardLog(Callback):
    """Writes each step's figures to the run's TensorBoard events."""

    def __init__(self, board: Board) -> None:
        self.board = board

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.board.write(module.progress)


class StageBar(ProgressBar):
    """One line for each stage of a learner, such as "learning" and "closing check"."""

    def __init__(self) -> None:
        super().__init__()
        self.bar: tqdm | None = None
        self._figures: dict[str, str] = {}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if (latest := module.progress) is None:
            return self._close(complete=True)
        if self.bar is None or self.bar.desc != latest.stage:
            self._close(complete=True)
            form = "{desc} {percentage:3.0f}% |{bar:20}| {elapsed}{postfix}"
            self.bar = tqdm(desc=latest.stage, file=sys.stderr, bar_format=form, mininterval=0.5, miniters=0)
        self._figures |= {
            form: form.format(latest.scalars[tag]) for tag, form in _SHOWN.items() if tag in latest.scalars
        }
        self.bar.set_postfix_str(", ".join(self._figures.values()), refresh=False)
        self.bar.total, self.bar.n = latest.total, latest.step
        self.bar.update(0)
        return None

    def on_train_end(self, *_: Any) -> None:
        self._close(complete=False)

    def on_exception(self, *_: Any) -> None:
        self._close(complete=False)

    def _close(self, *, complete: bool) -> None:
        """A stage may be `complete` before its total, which is then only an upper bound."""
        if self.bar is not None:
            self.bar.n = self.bar.total if complete else self.bar.n
            self.bar.close()
        self.bar, self._figures = None, {}
