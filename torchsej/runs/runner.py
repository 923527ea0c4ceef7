"""Run any learner under Lightning, with a progress bar and TensorBoard."""

import logging
import sys
import time
import warnings
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from rich import progress as bars
from rich.console import Console

from torchsej.inference.learner import Learner, Progress
from torchsej.inference.posterior import Posterior
from torchsej.runs.board import Board

_BATCH_SECONDS = 0.25  # a batch is as many steps as fit, since Lightning's loop costs more than a quiet day
_SHOWN = {
    "evidence/log_evidence": "log evidence {:.1f}",
    "closing_check/log_evidence": "log evidence {:.1f}",
    "sampler/acceptance": "acceptance {:.0%}",
    "sampler/particles": "M {:.0f}",
}


class Runner(LightningModule):
    """Takes a learner's steps. There is nothing to optimise."""

    def __init__(self, learner: Learner, returns: pd.Series, board: Board) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.steps, self.board = learner.run(returns), board
        self.latest: Progress | None = None
        self.figures: dict[str, str] = {}
        self.interrupted = False

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Any:
        return count()

    def training_step(self, batch: int) -> None:
        deadline = time.monotonic() + _BATCH_SECONDS
        try:
            for self.latest in self.steps:  # noqa: B020
                self.board.log(self.latest)
                scalars = self.latest.scalars
                self.figures |= {
                    form: form.format(scalars[tag]) for tag, form in _SHOWN.items() if tag in scalars
                }
                if time.monotonic() > deadline or self.latest.step == self.latest.total:
                    return
        except KeyboardInterrupt:  # Lightning would end the whole process
            self.interrupted = True
        self.trainer.should_stop = True


class _Bar(ProgressBar):
    """One line for each stage of the learner."""

    def __init__(self, display: bars.Progress) -> None:
        super().__init__()
        self.display, self.tasks = display, dict[str, bars.TaskID]()

    def enable(self) -> None:
        self.display.disable = False

    def disable(self) -> None:
        self.display.disable = True

    def on_train_batch_end(self, trainer: Trainer, runner: Any, *_: Any) -> None:
        if (latest := runner.latest) is None:
            return
        if latest.stage not in self.tasks:
            self._finish_stage()
            self.tasks[latest.stage] = self.display.add_task(latest.stage, figures="")
        figures = ", ".join(runner.figures.values())
        self.display.update(
            self.tasks[latest.stage], completed=latest.step, total=latest.total, figures=figures
        )

    def on_train_end(self, trainer: Trainer, runner: Any) -> None:
        if not runner.interrupted:
            self._finish_stage()

    def _finish_stage(self) -> None:
        """A stage may end before its total, which is then only an upper bound."""
        for task in self.display.tasks[-1:]:
            self.display.update(task.id, completed=task.total)


def run_learner(learner: Learner, returns: pd.Series, log_directory: Path) -> Posterior:
    """Learn from checked returns, writing TensorBoard's files to `log_directory`."""
    logger = TensorBoardLogger(log_directory, name="", version="", default_hp_metric=False, flush_secs=5)
    runner = Runner(learner, returns, Board(logger.experiment, list(learner.model.priors)))
    columns = "{task.description}", bars.BarColumn(20), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    device = learner.device
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with (
        warnings.catch_warnings(),
        bars.Progress(
            *columns, "{task.fields[figures]}", console=Console(stderr=True), refresh_per_second=2
        ) as display,
    ):
        warnings.filterwarnings("ignore", module="lightning")  # advice on optimisers and data loaders
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
            logger=logger,
            callbacks=[_Bar(display)],
            max_epochs=1,
            enable_checkpointing=False,
            enable_model_summary=False,
        )
        with closing(logger.experiment), suppress(SIGTERMException):  # which would exit with code 0
            trainer.fit(runner)
    if trainer.received_sigterm:
        print("terminated", file=sys.stderr)
        raise SystemExit(143)
    if runner.interrupted:
        raise KeyboardInterrupt
    return learner.posterior()
