"""The chance that an illiquid asset does not trade in a period, so that its price stays where it is.

A model describes the periods in which the price moves, since its filter skips the stale ones. Whether a
period is stale is forecast apart, by a Markov chain of two states that is fitted to the periods before it.
Scattered stale days then lower the risk of every horizon, while a halt that has ended hardly does.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_WINDOW = 250  # periods
#: The chance is held to this, so that an asset that has been halted before shows the risk of reopening.
LARGEST_CHANCE = 0.8


@dataclass(frozen=True)
class NoTrade:
    """By period: the chance of no trade after a traded period and after a stale one, and which came last."""

    after_trade: Tensor
    after_stale: Tensor
    was_stale: Tensor

    @classmethod
    def fitted(cls, stale: np.ndarray) -> Self:
        """For each of the periods that `stale` flags and the next, from the periods before it alone."""
        before = np.concatenate([[False], stale])
        # A stale spell counts once it has ended. Until then it may be a frozen feed, which lowers no risk.
        ends = np.maximum.accumulate(np.where(before, 0, np.arange(len(before))))

        def recent(flags: np.ndarray) -> np.ndarray:
            counts = np.concatenate([[0], flags.cumsum()])
            return counts[ends] - counts[np.maximum(ends - _WINDOW, 0)]

        chances = (recent(stale & last) / (recent(last) + 1) for last in (~before[:-1], before[:-1]))
        after_trade, after_stale = (torch.from_numpy(x.clip(max=LARGEST_CHANCE)) for x in chances)
        return cls(after_trade, after_stale, torch.from_numpy(before))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.after_trade[rows], self.after_stale[rows], self.was_stale[rows])

    @property
    def chance(self) -> Tensor:
        return torch.where(self.was_stale, self.after_stale, self.after_trade)

    @property
    def possible(self) -> bool:
        return bool((self.after_trade + self.after_stale).any())
