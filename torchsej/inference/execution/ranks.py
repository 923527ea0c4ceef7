"""The processes of a run. Each runs the same program, and they meet in `torch.distributed` collectives.

Only the filters are shared out. Every process does the sampler's own arithmetic on the same numbers, so none
has to be told what to do next. The collectives go over gloo whatever the device, since they carry little,
and a closed connection there is an error at once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, distributed


class RankError(ConnectionError):
    """Another process of the run has died or failed."""


@dataclass(frozen=True)
class Ranks:
    """This process's `rank` among `size`. One process alone needs no process group."""

    rank: int = 0
    size: int = 1

    def owners(self, rows: int) -> Tensor:
        """The rank that filters each of some new rows."""
        return torch.arange(rows) * self.size // rows

    def merged(self, own: Tensor, owners: Tensor) -> Tensor:
        """All the rows `[N, ...]` on every process's CPU, given its `own` ones in order."""
        if self.size == 1:
            return own.cpu()
        whole = torch.zeros(len(owners), *own.shape[1:], dtype=own.dtype)
        whole[owners == self.rank] = own.cpu()
        return self.summed(whole)

    def summed(self, part: Tensor) -> Tensor:
        """The sum of the processes' parts, in place. It is exact if at each place all but one have zero."""
        if self.size > 1:
            with _connection():
                distributed.all_reduce(part)
        return part

    def highest(self, *values: int) -> list[int]:
        """Each value's maximum over the processes."""
        if self.size == 1:
            return list(values)
        with _connection():
            distributed.all_reduce(shared := torch.tensor(values), distributed.ReduceOp.MAX)
        return shared.tolist()

    def from_first(self, data: bytes) -> bytes:
        """What rank 0 gives, on every process."""
        (length,) = self.highest(len(data) * (self.rank == 0))
        if self.size == 1 or not length:
            return data[:length]
        shared = torch.frombuffer(bytearray(data if self.rank == 0 else length), dtype=torch.uint8)
        with _connection():
            distributed.broadcast(shared, 0)
        return shared.numpy().tobytes()


@contextmanager
def _connection() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankError("Another process of the run has died or cannot be reached.") from error
