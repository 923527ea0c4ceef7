"""The batches of an importance sample, whose points are weighed against the mixture of all their proposals.

That is the deterministic mixture of Cornuet, Marin, Mira and Robert (2012). The weights sum to the evidence,
and no likelihood that was paid for is thrown away.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsej.inference.sampling.modes import Proposal, fit_weights, log_intensities
from torchsej.inference.sampling.population import Population
from torchsej.inference.sampling.target import Points
from torchsej.inference.sampling.weights import ess, truncated

MOST_BATCHES = 24
#: The oldest batch is dropped once its share of the ESS is under this multiple of its share of the points.
_LEAST_USE = 0.3


@dataclass(frozen=True, eq=False)
class Pool:
    """Where a population's points came from, in batches, oldest first.

    Attributes:
        proposals: each batch's. The first may be None, for the prior.
        drawn, kept: each batch's draws, and how many of them were inside the prior's support.
        log_intensities: `[N, batches]`, each batch's draws times its proposal's density, at every point.
    """

    proposals: tuple[Proposal | None, ...]
    drawn: tuple[int, ...]
    kept: tuple[int, ...]
    log_intensities: Tensor

    @cached_property
    def _log_mixture(self) -> Tensor:
        return self.log_intensities.logsumexp(1)

    def log_weights(self, log_target: Tensor) -> Tensor:
        """The untruncated log weights `[N]`, from which Pareto's k and the evidence's error are estimated."""
        return (log_target - self._log_mixture).nan_to_num(*[-math.inf] * 3)

    def batches(self, first: int, end: int | None = None) -> "Pool":
        """The pool of some consecutive batches alone."""
        part, rows = slice(first, end), slice(sum(self.kept[:first]), sum(self.kept[:end]))
        return Pool(self.proposals[part], self.drawn[part], self.kept[part], self.log_intensities[rows, part])

    def with_batch(self, proposal: Proposal, new: Points, old: Population) -> "Pool":
        """With the `new` points of a `proposal` that was fitted to the `old` ones."""
        proposals = *self.proposals, proposal
        columns = log_intensities([each for each in proposals if each is not None], new.theta)
        if proposals[0] is None:
            columns.insert(0, math.log(self.drawn[0]) + new.log_prior)
        weights = fit_weights(old.log_weights, new.theta.shape[1])
        at_old = torch.column_stack(
            [self.log_intensities, *log_intensities([proposal], old.points.theta, weights)]
        )
        intensities = torch.cat([at_old, torch.stack(columns, 1)])
        return Pool(proposals, (*self.drawn, proposal.size), (*self.kept, len(new)), intensities)

    def pruned(self, population: Population, goal: float) -> tuple[Population, "Pool"]:
        """Drop the oldest batches while they add next to nothing, since a point costs a step a date."""
        pool, log_weights, log_target = self, population.log_weights, population.points.log_target()
        size = ess(log_weights)
        while len(pool.kept) > 2:
            rest = pool.batches(1)
            remaining = truncated(rest.log_weights(log_target[-sum(rest.kept) :]), goal)
            useful = 1 - ess(remaining) / size > _LEAST_USE * (1 - len(remaining) / len(log_target))
            if useful and (len(pool.kept) <= MOST_BATCHES or ess(remaining) == 0):
                break
            pool, log_weights = rest, remaining
        return replace(population.last(len(log_weights)), log_weights=log_weights), pool
