"""What the engines have in common."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.engines.periods import Periods
from torchsej.filters.look_ahead import Axis, LookAhead
from torchsej.filters.resampling import SCHEMES
from torchsej.filters.results import FilterResult, FilterState
from torchsej.limits import require_count
from torchsej.messages import InputError, Option
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.zero_returns import bounded
from torchsej.seeds import derive_seed
from torchsej.spelling import require_known

#: The key in `Params` that is False for the rows whose likelihood is zero whatever the data.
ADMISSIBLE = "_admissible"

#: Ways to resample that pass on another gradient than the schemes do, which all stop it.
RELAXED = ("soft", "optimal-transport", "detached")

#: Resampling adds little noise once the particles are sorted, so it pays to resample on every date.
SORTED_THRESHOLD = 1.0


class SampleByDate(NamedTuple):
    """The sample of the states that `picking.draws_by_date` asks for."""

    spans: np.ndarray
    size: int


@dataclass(frozen=True)
class Settings:
    """How a filter runs; `ParticleFilter` describes each field."""

    particles: int = 1024
    resampling: str = "systematic"
    ess_threshold: float = 0.7
    proposal: str = "model"
    auxiliary: bool = False
    #: Each row's number in a larger batch of which this call is a part. By default, 0 to N - 1.
    keys: np.ndarray | None = None
    #: The grid to sort by, and the table to resample by, in a twisted filter.
    look_ahead: LookAhead | None = None
    #: Whether the fused engine keeps the clouds of every date, as `FilterResult.history`.
    history: bool = False
    #: A sample that the fused engine is to draw after every date, as `FilterResult.sample`.
    sample: SampleByDate | None = None
    #: Whether only the sum of a row's increments is wanted. An engine may then give that as the only one.
    summed: bool = False
    softness: float = 0.3
    checkpoint: int | None = None
    truncate: int | None = None
    project: bool = True

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        if not 0 <= self.ess_threshold <= 1:
            raise InputError(
                Option("ess_threshold"), f" is a share of the particles, 0 to 1, not {self.ess_threshold!r}."
            )
        require_known("resampling scheme", self.resampling, (*SCHEMES, *RELAXED))
        if not (isinstance(self.softness, int | float) and 0 < self.softness <= 1):
            raise InputError(Option("softness"), f" must be above 0 and at most 1, not {self.softness!r}.")
        for name, least in (("checkpoint", 0), ("truncate", 1)):
            periods = getattr(self, name)
            if periods is not None and (type(periods) is not int or periods < least):
                raise InputError(
                    Option(name), f" must be None or a number of periods, {least} or more, not {periods!r}."
                )
        require_known("proposal", self.proposal, ("model", "bootstrap"))

    @property
    def resampling_level(self) -> float:
        """Resample when ESS / M is below this. A threshold of 1 means always, rounding or not."""
        return 2.0 if self.ess_threshold == 1 else float(self.ess_threshold)

    @property
    def projects(self) -> bool:
        """Whether the backward pass projects its gradients. Only one that estimates the score does."""
        return self.project and self.resampling in SCHEMES and self.ess_threshold > 0

    def step_of(self, model: Model) -> Callable[[Params, State, Tensor, Noise], tuple[State, Tensor]]:
        return bounded(model, model.step if self.proposal == "model" else model.bootstrap_step)


class Engine(Protocol):
    """Runs N filters. Inputs have been checked."""

    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Periods,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """Filter `returns` from `state`, or from the model's initial state if it is None.

        The noise depends on the seed, the row and the time alone, so a series gives the same result
        whole or in pieces. On the fused engine so does a batch, given `settings.keys`.
        `means` says whether to record filtered means.
        """


class ParticleEngine(Engine, Protocol):
    """An engine whose particles are random, so that looking ahead can help."""

    def look_ahead_table(
        self, settings: Settings, p: Params, returns: Periods, axes: Sequence[Axis], nodes: State
    ) -> Tensor:
        """`LookAhead.table` at one row of parameters, by running the step from the grid's `nodes`."""


@runtime_checkable
class BatchEngine(Engine, Protocol):
    """An engine that takes a batch of different series in one call."""

    def advance(
        self,
        settings: Settings,
        p: Params,
        returns: Periods,
        state: FilterState | None,
        seed: int,
        means: bool,
    ) -> FilterResult:
        """See `Engine.advance`."""
        return self.advance_batch(settings, p, [returns], state, [seed], means)

    def advance_batch(
        self,
        settings: Settings,
        p: Params,
        batch: Sequence[Periods],
        state: FilterState | None,
        seeds: Sequence[int],
        means: bool,
    ) -> FilterResult:
        """What `side_by_side` makes of one `advance` for each row, with its own series and seed."""


def series_of(settings: Settings, filters: int, batch: Sequence[Periods], seeds: Sequence[int]) -> np.ndarray:
    """int64 `[N, 4]`, for a kernel: each filter's seed and key, and the place and length of its series
    among those of `batch`, laid end to end."""
    rows = np.zeros((filters, 4), np.int64)
    rows[:, 0], rows[:, 3] = [derive_seed(seed, "fused") for seed in seeds], [len(x) for x in batch]
    if len(batch) > 1:
        rows[1:, 2] = rows[:-1, 3].cumsum()
    else:
        rows[:, 1] = np.arange(filters) if settings.keys is None else settings.keys
    return rows


def starting_log_weights(
    settings: Settings, p: Params, state: FilterState | None, dtype: torch.dtype
) -> Tensor:
    """`[N, M]`: those of `state`, or equal ones; -inf in the rows that are not admissible."""
    admissible = p[ADMISSIBLE]
    if state is None:
        return torch.where(admissible, 0.0, -math.inf).to(dtype).expand(-1, settings.particles)
    return torch.where(admissible, state.log_weights.to(dtype), -math.inf)
