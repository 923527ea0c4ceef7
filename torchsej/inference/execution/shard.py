"""The filters that one process keeps, and the work that it does on them.

Every filter has a number, and never changes: a step makes new filters. They are stored in blocks
`[filters, width, M]`, which hold the log weights and then each field of the state.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor, distributed

from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterState
from torchsej.inference.execution.memory import chunk_rows
from torchsej.inference.execution.ranks import connection
from torchsej.inference.joint_draws import columns_at, resized
from torchsej.models.fields import Params, State
from torchsej.seeds import derive_seed

#: The filters' numbers, and their block.
Block = tuple[np.ndarray, Tensor]


class Layout(TypedDict):
    """How to read a block: each field's shape beyond `[N, M]`, the carried fields, and the precision."""

    shapes: dict[str, list[int]]
    carried: list[str]
    double: bool


def pack(state: FilterState) -> tuple[Tensor, Layout]:
    fields = [state.log_weights, *state.values.values()]
    block = torch.cat([x[:, None] if x.ndim == 2 else x.flatten(2).mT for x in fields], 1)
    shapes = {name: list(x.shape[2:]) for name, x in state.values.items()}
    return block, Layout(shapes=shapes, carried=list(state.carried), double=block.dtype == torch.float64)


def unpack(block: Tensor, layout: Layout, time: int) -> FilterState:
    """As views of the block. Parents are not kept, so each particle is given as its own."""
    values, start = State(), 1
    for name, shape in layout["shapes"].items():
        end = start + math.prod(shape)
        values[name] = block[:, start:end].mT.unflatten(2, shape) if shape else block[:, start]
        start = end
    own = torch.arange(block.shape[2], device=block.device).expand(len(block), -1)
    return FilterState(values, block[:, 0], own, tuple(layout["carried"]), time)


def width(layout: Layout) -> int:
    return 1 + sum(map(math.prod, layout["shapes"].values()))


class Shard:
    """Its public methods are what a `FilterBank` may ask of a process."""

    def __init__(self, particle_filter: ParticleFilter) -> None:
        self.filter = particle_filter
        self._blocks: list[Block] = []

    @torch.no_grad()
    def run(
        self,
        live: np.ndarray,
        numbers: np.ndarray,
        keys: np.ndarray,
        p: dict[str, Tensor],
        returns: Tensor,
        origin: tuple[np.ndarray, Layout, int] | None,
        stretches: Sequence[tuple[int, int]],
        cuts: Sequence[int],
        seed: int,
    ) -> tuple[np.ndarray, Layout | None]:
        """Drop all filters but `live`, and make those called `numbers`, a chunk at a time.

        They go on from the filters, layout and time in `origin`, or else start afresh, and run through
        the `stretches` of a `Schedule`. Returns the log-likelihood of each part that `cuts` divide the
        returns into, `[n, parts]`.
        """
        self.keep(live)
        device, totals, layout = self.filter.device, np.zeros((len(numbers), len(cuts) + 1)), None
        size, returns = chunk_rows(device, max(m for _, m in stretches), len(returns)), returns.to(device)
        for start in range(0, len(numbers), size):
            rows = slice(start, start + size)
            part = Params({name: (x if size >= len(x) else x[rows]).to(device) for name, x in p.items()})
            state = None if origin is None else unpack(self.take(origin[0][rows]), *origin[1:])
            increments, state = self._through(stretches, part, returns, state, seed, keys[rows])
            block, layout = pack(state)
            self._blocks.append((numbers[rows], block))
            for column, (first, end) in enumerate(pairwise([0, *cuts, len(returns)])):
                if end > first:  # summed in order, so that the chunk's shape cannot change the rounding
                    totals[rows, column] = increments[:, first:end].cumsum(1)[:, -1]
        return totals, layout

    def _through(
        self,
        stretches: Sequence[tuple[int, int]],
        p: Params,
        returns: Tensor,
        state: FilterState | None,
        seed: int,
        keys: np.ndarray,
    ) -> tuple[np.ndarray, FilterState]:
        """The increments `[n, T]` and the last state of one chunk."""
        increments = []
        lengths, sizes = zip(*stretches, strict=True)
        for stretch, particles in zip(returns.split(lengths), sizes, strict=True):
            if state is not None and state.log_weights.shape[1] != particles:
                uniforms = np.random.default_rng(derive_seed(seed, "resize", state.time))
                state = resized(state, particles, torch.from_numpy(uniforms.random(keys.max() + 1)[keys]))
            result = filtering_of(self.filter).advance(
                p, stretch, state, seed, particles=particles, keys=keys
            )
            state = result.state
            increments.append(result.increments.cpu().numpy())
        return np.concatenate(increments, 1), result.state

    def particles_at(self, numbers: np.ndarray, shares: Tensor) -> Tensor | None:
        """`[n, width]`: from each of these filters, the particle its share of the way through the weights."""

        def read(block: Tensor, rows: Tensor, places: Tensor) -> Tensor:
            return block[rows, :, columns_at(block[:, 0], rows, shares[places].to(block.device))]

        return self._collected(numbers, read)

    def take(self, numbers: np.ndarray) -> Any:
        """These filters as one block; None if there are none."""
        for held, block in self._blocks:
            if np.array_equal(held, numbers):
                return block
        return self._collected(numbers, lambda block, rows, _: block[rows])

    def keep(self, live: np.ndarray) -> None:
        """Drop every filter whose number is not among `live`, which is sorted and not empty."""
        kept = []
        while self._blocks:  # one at a time, so that each old block is freed before the next is copied
            numbers, block = self._blocks.pop()
            wanted = live.take(live.searchsorted(numbers), mode="clip") == numbers
            if wanted.any():
                kept.append((numbers, block) if wanted.all() else (numbers[wanted], block[wanted]))
        self._blocks = kept[::-1]

    def blocks(self) -> list[Block]:
        return list(self._blocks)

    def adopt(self, numbers: np.ndarray, block: Tensor) -> None:
        if len(numbers):
            self._blocks.append((numbers, block.to(self.filter.device)))

    def exchange(
        self,
        outgoing: Sequence[tuple[int, np.ndarray]],
        incoming: Sequence[tuple[int, np.ndarray]],
        layout: Layout,
        particles: int,
    ) -> None:
        """Send copies of some filters to other ranks, and receive some, from device to device."""
        dtype, shape = torch.float64 if layout["double"] else torch.float32, (width(layout), particles)
        transfers = [
            distributed.P2POp(distributed.isend, self.take(numbers).contiguous(), rank)
            for rank, numbers in outgoing
        ]
        for rank, numbers in incoming:
            block = torch.empty(len(numbers), *shape, dtype=dtype, device=self.filter.device)
            transfers.append(distributed.P2POp(distributed.irecv, block, rank))
            self._blocks.append((numbers, block))
        with connection("Another process"):
            for transfer in distributed.batch_isend_irecv(transfers) if transfers else ():
                transfer.wait()

    def _collected(self, numbers: np.ndarray, read: Any) -> Tensor | None:
        """`read(block, its rows, their places in numbers)` over the blocks, in the order of `numbers`."""
        whole = None
        for block, rows, places in self._found(numbers):
            part = read(block, rows, places)
            if len(part) == len(numbers):
                return part
            whole = part.new_empty(len(numbers), *part.shape[1:]) if whole is None else whole
            whole[places.to(part.device)] = part
        return whole

    def _found(self, numbers: np.ndarray) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        missing = np.ones(len(numbers), bool)
        for held, block in reversed(self._blocks):  # a block's numbers are in increasing order
            rows = held.searchsorted(numbers)
            (places,) = (missing & (held.take(rows, mode="clip") == numbers)).nonzero()
            if len(places):
                missing[places] = False
                yield block, torch.from_numpy(rows[places]).to(block.device), torch.from_numpy(places)
        if missing.any():
            raise LookupError(f"Filter {numbers[missing][0]} is not held.")
