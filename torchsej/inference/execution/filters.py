"""The particles of N filters, each of which is kept by one process."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsej.filters.picking import particles_at, resized
from torchsej.filters.results import FilterState
from torchsej.inference.execution.ranks import Ranks
from torchsej.inference.storage import pack, unpack


@dataclass(frozen=True, eq=False)
class Filters:
    """`owners` `[N]` says which rank keeps each filter, and `own` holds this rank's, in order.

    A copy of a filter stays with its owner, so selecting and joining send nothing. The methods that read
    particles are collectives, which every rank must call.
    """

    ranks: Ranks
    owners: Tensor
    own: FilterState

    @classmethod
    def shared_out(cls, ranks: Ranks, whole: FilterState) -> Self:
        owners = ranks.owners(len(whole.log_weights))
        return cls(ranks, owners, whole if ranks.size == 1 else whole.select(owners == ranks.rank))

    @property
    def particles(self) -> int:
        return self.own.log_weights.shape[1]

    def select(self, rows: Tensor) -> Self:
        return replace(self, owners=self.owners[rows], own=self.own.select(self._own_rows(rows)))

    def joined(self, *others: Self) -> Self:
        """These and then the `others`, all with as many particles as the last."""
        parts = [x.with_particles((self, *others)[-1].particles) for x in (self, *others)]
        states = [x.own.mapped(lambda tensor: tensor.to(parts[-1].own.log_weights.device)) for x in parts]
        return replace(self, owners=torch.cat([x.owners for x in parts]), own=states[0].joined(*states[1:]))

    def with_particles(self, particles: int) -> Self:
        """Resampled to another M, which leaves each likelihood unbiased."""
        if particles == self.particles:
            return self
        generator = torch.Generator().manual_seed(self.own.time * 2**20 + particles)
        offsets = torch.rand(len(self.owners), generator=generator, dtype=torch.float64)
        return replace(self, own=resized(self.own, particles, offsets[self.owners == self.ranks.rank]))

    def particles_at(self, rows: Tensor, shares: Tensor) -> FilterState:
        """As `picking.particles_at`, from whichever ranks keep `rows`."""
        if self.ranks.size == 1:
            return particles_at(self.own, rows, shares)
        owners = self.owners[rows]
        found = particles_at(self.own, self._own_rows(rows), shares[owners == self.ranks.rank])
        return replace(self, owners=owners, own=found).gathered()

    def gathered(self) -> FilterState:
        """All of the filters, in this process."""
        if self.ranks.size == 1:
            return self.own
        block, layout = pack(self.own)
        return unpack(self.ranks.merged(block, self.owners), layout, self.own.time)

    def _own_rows(self, rows: Tensor) -> Tensor:
        """Where in `own` this rank's filters among `rows` are."""
        mine = self.owners == self.ranks.rank
        return (mine.cumsum(0) - 1)[rows[mine[rows]]].to(self.own.log_weights.device)
