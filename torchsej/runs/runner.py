"""Run a job under Lightning."""

import logging
import warnings
from contextlib import suppress
from itertools import count
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchsej.runs.job import Job


class Runner(LightningModule):
    """Takes a job's steps. There is nothing to optimise."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.done, self.interrupted = job, False, False

    def configure_optimizers(self) -> None:
        return None

    def train_dataloader(self) -> Any:
        return count()

    def training_step(self, batch: int) -> None:
        try:
            self.done = not self.job.work()
        except KeyboardInterrupt:  # Lightning would end the whole process
            self.interrupted = True
        self.trainer.should_stop = self.done or self.interrupted


def fit(job: Job) -> None:
    """Work until the job is done."""
    runner, device = Runner(job), job.device
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")  # advice on optimisers and data loaders
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],  # the sampler is one process, also inside a cluster's job
            logger=False,
            max_epochs=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with suppress(SIGTERMException):  # which would exit with code 0
            trainer.fit(runner)
    if runner.interrupted:
        raise KeyboardInterrupt
    if not runner.done:  # Lightning heard the signal first
        job.pause()
