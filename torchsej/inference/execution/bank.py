"""All of a sampler's filters, in whichever processes they are kept.

A sampler holds `Filters`, which are only the filters' numbers, so resampling and accepting move no
particle. Whatever reads particles goes through the bank, which is thus the one place that knows of
chunks, of other processes, and of the journal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterState
from torchsej.filters.torch_engine import TorchEngine
from torchsej.inference.execution.journal import Journal
from torchsej.inference.execution.memory import chunk_rows
from torchsej.inference.execution.ranks import Peers
from torchsej.inference.execution.schedule import Schedule
from torchsej.inference.execution.shard import Layout, Shard, unpack, width
from torchsej.models.fields import Params, State
from torchsej.threads import available_threads

# Particle-steps between two chances to stop: some seconds' work for a thread of the kernel, for the torch
# engine on a CPU, and for a GPU.
_KERNEL_PIECE, _TORCH_PIECE, _CUDA_PIECE = 200_000_000, 10_000_000, 20_000_000_000
_TORCH_BATCH = 2**16  # particles, below which the torch engine's time goes into its calls


@dataclass(frozen=True, eq=False)
class Filters:
    """N filters of M `particles` after `time` returns. The bank keeps them while any `Filters` names them."""

    bank: "FilterBank"
    numbers: np.ndarray
    #: The process that keeps each.
    ranks: np.ndarray
    particles: int
    time: int

    def __post_init__(self) -> None:
        self.bank.named.add(self)

    @property
    def carried(self) -> tuple[str, ...]:
        return tuple(self.bank.layout["carried"])

    def select(self, rows: Tensor) -> Self:
        return replace(self, numbers=self.numbers[rows.numpy()], ranks=self.ranks[rows.numpy()])

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with the filters in `rows` replaced by those of `other`, in order."""
        size = len(self.numbers)
        return self.joined(other).select(
            torch.arange(size).index_copy(0, rows, size + torch.arange(len(rows)))
        )

    def joined(self, other: Self) -> Self:
        numbers, ranks = np.append(self.numbers, other.numbers), np.append(self.ranks, other.ranks)
        return replace(self, numbers=numbers, ranks=ranks)

    def particles_at(self, rows: Tensor, shares: Tensor) -> State:
        """From each of `rows`, the particle that lies its share of the way through the weights."""
        return State({name: x[:, 0] for name, x in self.bank.read(self.select(rows), shares).values.items()})

    def thinned(self, generator: torch.Generator) -> FilterState:
        """One particle of each filter, drawn by weight, on the CPU."""
        return self.bank.read(self, torch.rand(len(self.numbers), generator=generator, dtype=torch.float64))

    def gathered(self) -> FilterState:
        """All of their particles, in this process."""
        return self.bank.gather(self)


class FilterBank:
    """Runs filters and keeps them, in this process and in any `peers`."""

    layout: Layout

    def __init__(self, particle_filter: ParticleFilter) -> None:
        self.filter, self._shard = particle_filter, Shard(particle_filter)
        self.peers: Peers | None = None
        self.journal, self.named = Journal(), WeakSet[Filters]()
        #: How many filters have been numbered.
        self.count = 0
        #: Called between the pieces of a long evaluation, where a checkpoint can be written.
        self.pause: Callable[[], None] | None = None

    @property
    def processes(self) -> int:
        return 1 if self.peers is None else self.peers.size

    def share_with(self, peers: Peers) -> None:
        """Keep filters in other processes too, from before the first one is run."""
        self.peers = peers
        peers.tell("begin", self.filter.engine, dict(self.filter.model.state_dict()))

    def run(
        self,
        p: Params,
        returns: Tensor,
        origin: Filters | None,
        schedule: Schedule,
        cuts: Sequence[int],
        seed: int,
    ) -> tuple[Tensor, Filters]:
        """Filter `returns` at each row of `p`, from the start or from `origin`.

        Returns the log-likelihood of each part that `cuts` divide the returns into, and the new filters.
        """
        first = next(iter(p.values()))
        size, time = len(first), len(returns) + (0 if origin is None else origin.time)
        stretches, columns = schedule.stretches(time - len(returns), time), len(cuts) + 1
        numbers, self.count = np.arange(self.count, self.count + size), self.count + size
        made = Filters(self, numbers, self._first_homes(numbers), schedule.on(time - 1), time)
        asked = [x.cpu() for x in p.values()] if origin is None else [origin.numbers]
        entry = self.journal.ask(seed, [particles for _, particles in stretches], returns, *asked)

        while (done := len(entry.answer) // columns) < size:
            if origin is None:
                if self.pause is not None:
                    self.pause()
                end = min(done + self._piece(p, returns, size, schedule), size)
                made.ranks[done:end] = np.arange(end - done) * self.processes // (end - done)
            else:
                end, made.ranks[:] = size, self._balanced(origin)
            rows, live, requests = np.arange(done, end), self._live(), []
            parts = [rows[made.ranks[rows] == rank] for rank in range(self.processes)]
            for part in parts:
                index = torch.from_numpy(part).to(first.device)
                own = dict(p) if len(part) == size else {name: x[index] for name, x in p.items()}
                start = origin and (origin.numbers[part], self.layout, origin.time)
                requests.append((live, numbers[part], part, own, returns, start, stretches, list(cuts), seed))
            totals = np.empty((len(rows), columns))
            for part, (values, layout) in zip(parts, self._ask("run", requests), strict=True):
                totals[part - done], self.layout = values, layout or self.layout
            entry.answer = np.append(entry.answer, totals)
        return torch.tensor(entry.answer).reshape(size, columns), made

    def read(self, filters: Filters, shares: Tensor) -> FilterState:
        """One particle of each filter, its share of the way through the weights, on the CPU."""
        entry = self.journal.ask(filters.numbers, shares)
        if not len(entry.answer):
            found = self._fetch("particles_at", filters, lambda part: (shares[part],))
            entry.answer = found.cpu().double().numpy().ravel()
        dtype = torch.float64 if self.layout["double"] else torch.float32
        block = torch.tensor(entry.answer, dtype=dtype).reshape(-1, width(self.layout), 1)
        block[:, 0] = 0
        return unpack(block, self.layout, filters.time)

    def gather(self, filters: Filters) -> FilterState:
        return unpack(self._fetch("take", filters, lambda _: ()).clone(), self.layout, filters.time)

    def tidy(self) -> None:
        """Drop the filters that nothing names. A replay would still need some of them."""
        self._ask("keep", [(self._live(),)] * self.processes)

    def saved(self) -> dict[str, Any]:
        """The journal, and every filter that the sampler may yet read."""
        if not self.journal.replaying:
            self.tidy()
        blocks = [block for held in self._ask("blocks", [()] * self.processes) for block in held]
        return {"layout": getattr(self, "layout", None), "blocks": blocks, "journal": self.journal.saved()}

    def restore(self, saved: dict[str, Any]) -> None:
        """Share out the saved filters, among however many processes there are now."""
        self.layout, self.journal = saved["layout"], Journal.restored(saved["journal"])
        for numbers, block in saved["blocks"]:
            homes = self._first_homes(numbers := numbers.numpy())
            parts = [homes == rank for rank in range(self.processes)]
            self._ask("adopt", [(numbers[x], block if x.all() else block[x]) for x in parts])

    def filters(self, numbers: Tensor, particles: int, time: int) -> Filters:
        """Name some filters that have just been restored."""
        return Filters(self, numbers.numpy(), self._first_homes(numbers.numpy()), particles, time)

    def require_named(self, saved: dict[str, Any]) -> None:
        """Check that every filter that has been named since `restore` was among those `saved`."""
        held = np.concatenate([[-1], *(numbers.numpy() for numbers, _ in saved["blocks"])])
        if not np.isin(self._live(), held).all():
            raise LookupError("Some filters were not saved.")

    def _first_homes(self, numbers: np.ndarray) -> np.ndarray:
        return numbers % self.processes

    def _live(self) -> np.ndarray:
        return np.sort(np.concatenate([np.array([-1]), *(each.numbers for each in self.named)]))

    def _piece(self, p: Params, returns: Tensor, size: int, schedule: Schedule) -> int:
        """How many of `size` filters to run between pauses: equal pieces, which keep every thread busy."""
        steps, device, unit = schedule.steps(0, len(returns)), self.filter.device, self.processes
        particles = steps // len(returns)
        if device.type == "cuda":
            each = max(_CUDA_PIECE // steps, chunk_rows(device, particles, len(returns)))
        elif isinstance(filtering_of(self.filter).engine_for(p, returns), TorchEngine):
            each = max(_TORCH_PIECE // steps, _TORCH_BATCH // particles, 1)
        else:
            each, unit = max(_KERNEL_PIECE // steps, 1), unit * available_threads()
        return unit * math.ceil(size / math.ceil(size / (each * unit)) / unit)

    def _balanced(self, filters: Filters) -> np.ndarray:
        """The rank at which each filter goes on. Only what a process holds beyond its share is sent."""
        if self.peers is None:
            return filters.ranks
        ranks, share = filters.ranks.copy(), math.ceil(len(filters.ranks) / self.processes)
        surplus = np.concatenate([np.flatnonzero(ranks == rank)[share:] for rank in range(self.processes)])
        if not len(surplus):
            return ranks
        room = (share - np.bincount(ranks, minlength=self.processes)).clip(min=0)
        ranks[surplus] = np.repeat(np.arange(self.processes), room)[: len(surplus)]
        requests: list[tuple] = [([], [], self.layout, filters.particles) for _ in range(self.processes)]
        for source, goal in permutations(range(self.processes), 2):
            sent = surplus[(filters.ranks[surplus] == source) & (ranks[surplus] == goal)]
            if len(numbers := np.unique(filters.numbers[sent])):
                requests[source][0].append((goal, numbers))
                requests[goal][1].append((source, numbers))
        self._ask("exchange", requests)
        return ranks

    def _fetch(self, method: str, filters: Filters, more: Callable[[np.ndarray], tuple]) -> Tensor:
        """Ask each process about the filters that it keeps, and put the answers in the filters' order."""
        parts = [np.flatnonzero(filters.ranks == rank) for rank in range(self.processes)]
        found = self._ask(method, [(filters.numbers[part], *more(part)) for part in parts])
        if self.peers is None:
            return found[0]
        return torch.cat([x.cpu() for x in found if x is not None])[np.concatenate(parts).argsort()]

    def _ask(self, method: str, requests: Sequence[tuple]) -> list[Any]:
        """Call a method of every process's `Shard` at once, each with its own arguments."""
        if (peers := self.peers) is None:
            return [getattr(self._shard, method)(*requests[0])]
        for rank in range(1, peers.size):
            peers.send(rank, (method, requests[rank]))
        own = getattr(self._shard, method)(*requests[0])
        return [own, *map(peers.reply_of, range(1, peers.size))]
