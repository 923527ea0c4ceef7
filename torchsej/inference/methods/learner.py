"""The skeleton of every learning method. A runner only loops over `run`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchsej.models.model import Model
from torchsej.threads import torch_threads

if TYPE_CHECKING:
    from torchsej.inference.posterior import Posterior


@dataclass(frozen=True)
class Progress:
    """What one step of a learner has to show.

    Attributes:
        stage: a word or two for the progress bar, such as "learning"; `step` of its `total` are done.
        scalars: TensorBoard tag -> value, drawn against `step`. Tags `<name>/mean`, `<name>/q05` and
            `<name>/q95` of a parameter or state share one chart.
        draws: name -> equally weighted draws, for histograms. Give them now and then, not on every step.
    """

    stage: str
    step: int
    total: int
    scalars: dict[str, float] = field(default_factory=dict)
    draws: dict[str, Tensor] = field(default_factory=dict)


class Learner(ABC):
    """A method, set up for one model. `options` is the method's dataclass in `options.py`."""

    #: Whether `steps` may be called again, on a copy, with the returns that follow.
    sequential: ClassVar[bool] = False
    #: Whether its filters can be shared among several processes.
    distributed: ClassVar[bool] = False

    def __init__(self, model: Model, options: Any, seed: int, device: torch.device) -> None:
        self.model, self.options, self.seed, self.device = model, options, seed, device

    @classmethod
    def fits(cls, model: Model) -> bool:
        """Whether the method applies, judged by what the model offers and not by its name."""
        return True

    @classmethod
    def largest_batch(cls, options: Any) -> tuple[int, int]:
        """N and M, the most filters and particles that it may come to hold."""
        return 1, 1

    @property
    def reached(self) -> int:
        """How many returns a sequential method has taken in."""
        return 0

    def checkpoint(self) -> dict[str, Any]:
        """What `restore` needs, as tensors and plain values. By default nothing: the work starts afresh."""
        return {}

    def restore(self, saved: dict[str, Any], returns: pd.Series, *, replay: bool = True) -> pd.Series:
        """Put a new learner where `checkpoint` was called, and give those of all `returns` to `run` it on.

        Without `replay` it goes back to the last state that it saved whole.
        """
        return returns

    def run(self, returns: pd.Series, *, closing: bool = True) -> Iterator[Progress]:
        """`steps`, then `closing_steps`, as a runner should take them."""
        steps = chain(self.steps(returns), self.closing_steps() if closing else ())
        while True:
            with torch_threads(1):
                progress = next(steps, None)
            if progress is None:
                return
            yield progress

    @abstractmethod
    def steps(self, returns: pd.Series) -> Iterator[Progress]:
        """Learn from checked returns, with a report after each small piece of work."""

    def closing_steps(self) -> Iterator[Progress]:
        """Work that ends `learn`, and that `update` does on request only."""
        return iter(())

    @abstractmethod
    def posterior(self) -> "Posterior":
        """What has been learned, once the steps are exhausted."""
