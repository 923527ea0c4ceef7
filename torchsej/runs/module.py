"""A job as a `LightningModule`, and the `Trainer` that runs it under a user's callbacks and logger."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from itertools import count, product
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchsej.inference.methods.learner import Progress
from torchsej.runs.job import Job
from torchsej.runs.stopping import Alarm

#: Lightning's warnings about a job that has no optimiser and keeps its own devices, and about its own code.
_NEEDLESS_WARNINGS = "configure_optimizers` returned `None`", "PU available but not", "LeafSpec"


class Learning(LightningModule):
    """Each training batch is one step of the job. There is nothing to optimise.

    Attributes:
        progress: what the last step has to show; None after the job's end.
        run_folder: the folder that is being written, if any.
    """

    def __init__(
        self,
        job: Job,
        steps: Iterator[Progress],
        run_folder: Path | None,
        alarm: Alarm | None,
        *,
        watched: bool,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.run_folder, self._watched = job, run_folder, watched
        self._steps, self._alarm = steps, alarm
        self.progress: Progress | None = None

    @property
    def date(self) -> Any:
        """The date whose posterior the last step completed, or None."""
        return self.progress and self.progress.date

    @property
    def posterior(self) -> Any:
        """The `Posterior` on the last complete date, or None. Reading it copies the tables."""
        if self.job.ranks.size > 1:
            raise ValueError(
                "With several processes, a callback can read module.progress but not the posterior."
            )
        return self.job.snapshot[1]

    def on_train_start(self) -> None:
        if self._alarm:  # Lightning's own SIGTERM handler would end one rank alone, with no checkpoint
            self._alarm.listen()

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Any:
        return count()

    def training_step(self, batch: int) -> None:
        self.progress = progress = next(self._steps, None)
        if progress is None:
            self.trainer.should_stop = True
            return
        # The step is the observation, since Lightning's own stays at 0 without an optimiser.
        for logger, shown in product(self.loggers, progress.each()):
            if shown.scalars:
                logger.log_metrics(shown.scalars, shown.step)
        if self._watched:
            values = torch.tensor(list(progress.scalars.values())).unbind()
            self.trainer.callback_metrics.update(zip(progress.scalars, values, strict=True))


def fit(module: Learning, given: Sequence[Callback] | Callback | None, logger: Any) -> None:
    """Run the job until it ends or a callback stops it."""
    log, on_interrupt = logging.getLogger("lightning.pytorch"), signal.getsignal(signal.SIGINT)
    level = log.level
    callbacks = [x for x in (given if isinstance(given, Sequence) else [given]) if x is not None]
    log.setLevel(logging.ERROR)
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", f".*{message}", module="lightning")
    try:
        Trainer(
            accelerator="cpu",  # the filters are on their own device, and the sampler is on the CPU
            devices=1,
            plugins=[LightningEnvironment()],  # the ranks meet in the job, and not in a strategy
            callbacks=callbacks,
            logger=logger or False,
            max_epochs=1,
            enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
            enable_progress_bar=any(isinstance(x, ProgressBar) for x in callbacks),
            enable_model_summary=False,
        ).fit(module)
    except SIGTERMException:  # which would exit with code 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:  # Lightning turns Ctrl-C into the end of the whole process
        raise stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop from None
    finally:
        log.setLevel(level)
        if threading.current_thread() is threading.main_thread() and on_interrupt is not None:
            signal.signal(signal.SIGINT, on_interrupt)
