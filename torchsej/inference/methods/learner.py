"""The skeleton of every learning method: steps that a runner loops over, and a state that it can save."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.engines.periods import Periods
from torchsej.inference.execution.filters import Filters
from torchsej.inference.execution.likelihood import FilterTarget
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling import (
    chains,
    climbing,
    coordinates,
    crank_nicolson,
    final_sample,
    importance,
    metropolis,
    modes,
    moves,
    pool,
    population,
    proposals,
    sampler,
    scouts,
    target,
)
from torchsej.inference.storage import class_name, restored, stored
from torchsej.models.model import Model
from torchsej.observations.series import Observations
from torchsej.threads import torch_threads

#: The dataclasses that a saved state may hold.
_STATE_CLASSES = (
    *(
        sampler.SamplerState,
        importance.ImportanceState,
        pool.Pool,
        metropolis.MetropolisState,
        final_sample.FinalSampleState,
        chains.ChainsState,
    ),
    *(
        population.Population,
        population.Effort,
        target.Points,
        target.Estimator,
    ),
    *(scouts.Scouts, climbing.Climbers),
    *(
        modes.Mode,
        modes.Proposal,
        modes.Component,
        proposals.StudentT,
        proposals.GaussianMixture,
        coordinates.Coordinates,
    ),
    *(moves.FoldedKernel, crank_nicolson.CrankNicolson),
)
#: Raise it when a saved state's meaning changes while its classes and fields stay the same.
_CACHE_REVISION = 2


@dataclass(frozen=True)
class Progress:
    """What one step of a learner has to show.

    Attributes:
        stage: a word or two for the progress bar, such as "learning"; `step` of its `total` are done.
        scalars: TensorBoard tag -> value, drawn against `step`. Tags `<name>/mean`, `<name>/q05` and
            `<name>/q95` of a parameter or state share one chart.
        draws: name -> equally weighted draws, for histograms. Give them now and then, not on every step.
        date: the date whose posterior this step has completed, if any.
        earlier: if it has completed several dates, gives what there is to show of each before the last.
    """

    stage: str
    step: int
    total: int
    scalars: dict[str, float] = field(default_factory=dict)
    draws: dict[str, Tensor] = field(default_factory=dict)
    date: Any = None
    earlier: Callable[[], Iterable["Progress"]] = tuple

    @classmethod
    def over_dates(
        cls,
        stage: str,
        steps: range,
        total: int,
        scalars: Mapping[str, np.ndarray],
        draws: Mapping[int, dict[str, Tensor]],
        dates: pd.Index | None = None,
    ) -> Self:
        """For several `steps` at once, with a value of each scalar on each, or NaN, and `draws` for some."""

        def shown(part: slice) -> Iterator[Self]:
            rows = (
                np.array([x[part] for x in scalars.values()], float).reshape(len(scalars), len(steps[part])).T
            )
            labels = [None] * len(rows) if dates is None else dates[part]
            for step, row, date in zip(steps[part], rows.tolist(), labels, strict=True):
                known = {tag: x for tag, x in zip(scalars, row, strict=True) if not math.isnan(x)}
                yield cls(stage, step, total, known, draws.get(step, {}), date)

        return replace(next(shown(slice(-1, None))), earlier=partial(shown, slice(-1)))

    def each(self) -> tuple["Progress", ...]:
        """One for each date that the step has completed, or else itself alone."""
        return *self.earlier(), self


class Learner(ABC):
    """A method, set up for one model. `options` is the method's dataclass in `options.py`."""

    #: Whether it has a posterior on every date, and can go on to later returns.
    sequential: ClassVar[bool] = False
    #: Whether its filters can be shared among several processes.
    distributed: ClassVar[bool] = False
    #: Whether a GPU would do most of its work in the kernel, which gives no gradients.
    gpu_kernel: ClassVar[bool] = True
    #: The attributes that make up its state. With none, an interrupted run starts afresh.
    state_names: ClassVar[tuple[str, ...]] = ()

    #: The most dates that a sequential method takes in one step. The results do not depend on it.
    longest_stretch = 64

    returns: pd.Series

    def __init__(self, model: Model, options: Any, seed: int, device: torch.device, ranks: Ranks) -> None:
        self.model, self.options, self.seed, self.device = model, options, seed, device
        self.target = FilterTarget(model, getattr(options, "engine", "auto"), device, ranks)
        self._result: PosteriorData | None = None

    @classmethod
    def fits(cls, model: Model) -> bool:
        """Whether the method applies, judged by what the model offers and not by its name."""
        return True

    @classmethod
    def largest_batch(cls, options: Any) -> tuple[int, int]:
        """N and M, the most filters and particles that it may come to hold."""
        return 1, 1

    def run(self, data: Observations, *, check: bool = False) -> Iterator[Progress]:
        """Learn from all of the checked `data`, or from where a restored state had come to.

        `check` asks a sequential method for its closing check even if its options do not.
        """
        self.returns = data.table
        self.target.periods = Periods(torch.tensor(data.table.to_numpy()), data.kinds)
        steps = self.steps(check)
        while True:
            with torch_threads(1):
                progress = next(steps, None)
            if progress is None:
                return
            yield progress

    @abstractmethod
    def steps(self, check: bool) -> Iterator[Progress]:
        """The work, with a report after each small piece. The state can be saved after any of them."""

    def posterior(self) -> PosteriorData | None:
        """What has been learned so far; None if there is nothing to show yet."""
        return self._result

    @classmethod
    def cache_version(cls) -> str:
        """Differs between any two releases that could not go on from each other's `saved` state."""
        layout = [(class_name(kind), [x.name for x in fields(kind)]) for kind in _STATE_CLASSES]
        return f"{_CACHE_REVISION}-{zlib.crc32(repr([cls.state_names, layout]).encode()):08x}"

    def saved(self) -> dict[str, Any]:
        """The state, as tensors and plain values. With several processes, every one must ask for it."""
        state = {name: getattr(self, name) for name in self.state_names}
        return stored(state | {"particle_steps": self.target.particle_steps}) if state else {}

    def restore(self, saved: dict[str, Any], so_far: PosteriorData | None) -> None:
        """Put a new learner where `saved` and `posterior` were called, with any number of processes.

        If no state was saved, a sequential method goes on from the tables `so_far`, and any other restarts.
        """
        if not saved:
            return
        builders: dict[str, Any] = {class_name(kind): kind for kind in _STATE_CLASSES}
        state = restored(saved, builders | {"filters": partial(Filters.shared_out, self.target.ranks)})
        self.target.particle_steps = state["particle_steps"]
        for name in self.state_names:
            setattr(self, name, state[name])
