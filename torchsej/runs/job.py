"""A learner that has been set up from a checkpoint, and the steps that take it to the end of its work."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from torchsej.evaluation.fit_check import checked
from torchsej.filters.devices import model_on
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.methods.learner import Progress
from torchsej.inference.methods.registry import learner_class
from torchsej.inference.options import method_options
from torchsej.inference.posterior import PosteriorData
from torchsej.models.model import Model
from torchsej.runs.arrays import notes_about
from torchsej.runs.checkpoint import Checkpoint, undamaged
from torchsej.runs.model_data import observations_for
from torchsej.threads import torch_threads

#: Makes the public `Posterior` from its data and the checkpoint that it can go on from.
Wrap = Callable[[PosteriorData, Checkpoint], Any]


class Job:
    """Every learner is built here, whether for a first run, a resumed one or an update, and on every rank.

    Attributes:
        stopped: whether a user's callback has asked it to stop.
    """

    def __init__(
        self, saved: Checkpoint, model: Model, device: torch.device, ranks: Ranks, wrap: Wrap
    ) -> None:
        self.saved, self.ranks, self.finished, self._wrap = saved, ranks, False, wrap
        self.stopped = False
        options = method_options(saved.method, saved.options)
        self._model, model = model, model_on(model, device)
        self._learner = learner_class(saved.method)(model, options, saved.config["seed"], device, ranks)
        with undamaged("The run's checkpoint.pt"):
            self._learner.restore(saved.sampler, saved.posterior(model))
        self._steps = self._learner.run(observations_for(self._model, saved.data), check=saved.check)
        self._started = time.monotonic()

    def go_by_single_dates(self) -> None:
        """Take one date at most in each step, so that the job can be stopped on any."""
        self._learner.longest_stretch = 1

    def step(self) -> Progress | None:
        """A stretch of returns, one batch of draws or one iteration; None once there is no more to do."""
        vars(self).pop("snapshot", None)
        self.finished = (progress := next(self._steps, None)) is None
        return progress

    @cached_property
    @torch_threads(1)  # so that sums are rounded alike on any number of cores
    def snapshot(self) -> tuple[Checkpoint, Any]:
        """The checkpoint as of now, and the posterior if there is one yet. Every rank must ask together."""
        data, learner = self._learner.posterior(), self._learner
        if data:  # a posterior has the user's own model, and is on the host wherever it was learned
            state, notes = data.state.mapped(torch.Tensor.cpu), [*data.notes, *notes_about(self.saved.data)]
            data = replace(data, model=self._model, state=state, notes=notes)
            data = checked(data) if self.finished else data
        sampler = learner.saved() if learner.sequential or not self.finished else {}
        seconds = self.saved.seconds + time.monotonic() - self._started
        saved = replace(self.saved, finished=self.finished, seconds=seconds).caching(sampler).holding(data)
        return saved, data and self._wrap(data, saved)
