"""The look-ahead table of a twisted particle filter (Guarniero, Johansen and Lee, 2017).

A filter that re-runs a known history can favour the particles that suit the later returns. The table holds
log p(later returns | state) on a grid over the state, for each date. The filter resamples by weight times
table and gives each offspring the table's inverse as its weight, so the likelihood is unbiased for any table.

The grid also orders the particles before they are resampled, which spreads the evenly spaced draws of the
resampling over the state (Gerber and Chopin, 2015). That needs no later return.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchsej.filters.results import FilterResult
from torchsej.models.fields import State

#: Draws of the model's step from each node of the grid, on each date.
NODE_DRAWS = 32
#: A date's entries are whole numbers of this much log probability, below that date's highest.
TABLE_UNIT = 1 / 256
#: No entry is further below the highest, so that the inverse weights stay within float32.
TABLE_DEPTH = 60.0
#: The filter goes by this power of the likelihood. A table is never exact, least of all for other parameters
#: than its own, and it does more harm to starve a state that matters than to keep one that does not.
TABLE_POWER = 0.7
#: A table is tried on so many of the last dates, by filters of so many particles.
TRIAL_DATES, TRIAL_PARTICLES = 128, 256
#: It passes at once if a few filters have a log-likelihood with a lower sd than this.
_FEW_FILTERS, _QUIET = 6, 0.15
#: Otherwise so many filters try each share of it. Their sds can tell apart a ratio of the last figure.
_SHARES, _TRIAL_FILTERS, _MEASURABLE = (1.0, 0.5, 0.25, 0.0), 32, 1.5
#: Particles are sorted into bands of the second axis, so many to its sd, and within a band along the first.
BANDS, BANDS_AN_SD = 8, 1.5
#: The range of the first axis, in sds, that has bins of its own in a kernel's sort.
SORTED_SDS = 6
#: A kernel fills the table in stretches of so many dates, each from so many returns beyond its end.
TABLE_STRETCH, TABLE_LEAD = 512, 96
#: Nodes from which the step is run, along a continuous first and second axis. With half as many, the variance
#: of a likelihood is a quarter higher for some placings of the grid.
_NODES = (15, 9)
# Straight lines between so few nodes would blur the table a little more on each date, so a cubic fills in
# this many entries from one node to the next.
_ENTRIES_A_NODE = 3
_LEAST_WEIGHT = 1e-5
_MOST_LABELS = 8  # whole numbers that can each have a node, as regimes do
# Shares of the range that the pilot filter covered, by which the grid goes beyond it: on a geometric axis,
# whose last nodes lie far out already, and on an even one.
_GEOMETRIC_MARGIN, _EVEN_MARGIN = 0.04, 0.2
# A geometric axis is even below this share of the median. A variance that often falls to its floor would
# otherwise have half of the nodes there, and too few where it spends its time.
_LEAST_SHIFT = 0.25


@dataclass(frozen=True)
class Axis:
    """Places one scalar of the state at `(rough_log(x + shift) - origin) * scale`, from 0 to `entries - 1`.

    A large `shift` spaces the table's entries evenly, and a small one geometrically. The step is run from
    `nodes` of them.
    """

    name: str
    shift: float
    origin: float
    scale: float
    nodes: int
    entries: int

    @classmethod
    def covering(cls, name: str, means: Tensor, particles: Tensor, nodes: int) -> Self | None:
        """Over a filter's means and some of its particles. None if the state never varies."""
        seen = torch.cat([means, particles]).double()
        if not len(seen := seen[seen.isfinite()]):
            return None
        low, high = float(seen.min()), float(seen.max())
        if not high - low > 1e-5 * max(abs(low), abs(high)):
            return None
        if labelled := bool((particles == particles.round()).all()) and high - low < _MOST_LABELS:
            low, high = math.floor(low + 1e-3), math.ceil(high - 1e-3)
            high = max(high, low + 1)
            nodes = high - low + 1
        if low >= 0 and not labelled:  # such as a variance, whose effect goes by its ratio
            lowest = float(seen.kthvalue(len(seen) // 100 + 1).values)
            shift = max(lowest, _LEAST_SHIFT * float(seen.median())) or high / 100
            least = max(0.9 * low, shift / 16)  # at zero itself, a model's step may have no value
        else:  # within one power of two, where the rough logarithm is a straight line
            shift = 2.0 ** math.ceil(math.log2(2 * (high - low))) * 1.25 - low
            least = -shift
        floor, first, last = rough_log(torch.tensor([least, low, high], device="cpu") + shift).tolist()
        margin = 0.0 if labelled else (_GEOMETRIC_MARGIN if low >= 0 else _EVEN_MARGIN) * (last - first)
        first = max(first - margin, floor)
        entries = nodes if labelled else (nodes - 1) * _ENTRIES_A_NODE + 1
        return cls(name, shift, first, (entries - 1) / max(last + margin - first, 1e-6), nodes, entries)

    def positions(self, values: Tensor) -> Tensor:
        places = (rough_log((values.float() + self.shift).clamp(min=0)) - self.origin) * self.scale
        return places.nan_to_num(0.0).clamp(0, self.entries - 1.0001)

    def node_values(self) -> Tensor:
        """float32 `[nodes]`, on the CPU."""
        logs = self.origin + np.linspace(0, self.entries - 1, self.nodes) / self.scale
        return torch.from_numpy(2 ** np.floor(logs) * (1 + logs % 1) - self.shift).float()

    def refinement(self) -> np.ndarray:
        """float32 `[entries, nodes]`: the matrix that takes values at the nodes to all the entries.

        It is a cubic Hermite spline. scipy's would add a third of a second to each command, to load.
        """
        places, values = np.linspace(0, self.nodes - 1, self.entries), np.eye(self.nodes)
        left, slopes = places.astype(int).clip(max=self.nodes - 2), np.gradient(values, axis=0)
        t, rise = (places - left)[:, None], values[left + 1] - values[left]
        bend = (1 - t) * (slopes[left] - rise) - t * (slopes[left + 1] - rise)
        return (values[left] + t * rise + t * (1 - t) * bend).astype(np.float32)


def rough_log(x: Tensor) -> Tensor:
    """log2 at the powers of two and a straight line between them: the bits of a float32, read as a number."""
    return x.float().contiguous().view(torch.int32).float() * 2.0**-23 - 127


@dataclass(frozen=True)
class LookAhead:
    """A grid of one or two `axes`, and the table on it for the returns from number `start` on.

    Attributes:
        table: int16 `[dates, entries]`, in `TABLE_UNIT`s, with the first axis running fastest. A row is for
            the state before that date's return. On any other date the particles are only sorted.
        whole: whether the axes cover the whole state.
    """

    axes: tuple[Axis, ...]
    table: Tensor = field(default_factory=lambda: torch.empty(0, 1, dtype=torch.int16, device="cpu"))
    start: int = 0
    whole: bool = True

    def scaled(self, share: float) -> Self:
        """With the table raised to this power. At 0 the particles are only sorted."""
        return replace(self, table=(self.table * share).to(self.table.dtype) if share else self.table[:0])

    def row(self, time: int) -> Tensor | None:
        return self.table[time - self.start] if 0 <= time - self.start < len(self.table) else None


def helpful_share(estimates: Callable[[float, int], Tensor]) -> float:
    """How much of a table to use, given the log-likelihoods of so many filters with such a share of it.

    A grid is too coarse for some models, such as a chaotic one, and their table starves the states that
    matter. If the whole is measurably noisier than a part, only as much is used as measurably helps.
    """
    if estimates(1.0, _FEW_FILTERS).std() < _QUIET:
        return 1.0
    sds = [float(estimates(x, _TRIAL_FILTERS).std().nan_to_num(math.inf, math.inf)) for x in _SHARES]
    good = [x for x, sd in zip(_SHARES, sds, strict=True) if sd <= _MEASURABLE * min(sds)]
    return 1.0 if 1.0 in good else min(good)


def axes_for(pilot: Sequence[FilterResult], skipped: Collection[str] = ()) -> tuple[Axis, ...]:
    """An axis for each scalar of the state that varies, from one filter's run in consecutive pieces.

    The fields in `skipped` get none. A particle of next to no weight may be far off, and does not count.
    """
    carried, axes = [name for name in pilot[0].state.carried if name not in skipped], list[Axis]()
    means = State({name: torch.cat([x.means[name] for x in pilot], 1) for name in carried}).components()
    clouds = State({name: torch.cat([x.state.values[name] for x in pilot], 1) for name in carried})
    weighty = torch.cat([x.state.weights[0] for x in pilot]) > _LEAST_WEIGHT
    for name, particles in clouds.components().items():
        nodes = _NODES[any(axis.nodes > _MOST_LABELS + 1 for axis in axes)]
        if axis := Axis.covering(name, means[name][0].cpu(), particles[0].cpu()[weighty.cpu()], nodes):
            axes.append(axis)
    return tuple(sorted(axes, key=lambda axis: -axis.nodes))


def grid_states(axes: Sequence[Axis], example: State) -> State:
    """The state at each node, `[nodes, 1, ...]`. What has no axis is as in the `example`'s first particle."""
    points = torch.cartesian_prod(*(axis.node_values() for axis in reversed(axes))).reshape(-1, len(axes))
    states = State({name: x[:1, :1].repeat_interleave(len(points), 0) for name, x in example.items()})
    scalars = states.components()  # views, which write through
    for axis, values in zip(reversed(axes), points.T, strict=True):
        scalars[axis.name][:, 0] = values
    return states


def geometry(axes: Sequence[Axis], scalars: Sequence[str]) -> np.ndarray:
    """For each axis: its row among a kernel's `scalars`, its shift, a position's slope and level, and its
    entries."""
    rows = [
        [scalars.index(x.name), x.shift, x.scale * 2.0**-23, -(127 + x.origin) * x.scale, x.entries]
        for x in axes
    ]
    return np.array(rows, np.float32).reshape(-1)


def places_of(axes: Sequence[Axis], values: State) -> list[Tensor]:
    """Each particle's position `[N, M]` on each axis."""
    scalars = values.components()
    return [axis.positions(scalars[axis.name].detach()) for axis in axes]


def interpolated(axes: Sequence[Axis], row: Tensor, places: Sequence[Tensor]) -> Tensor:
    """One date of the table at these places, as a log probability."""
    entries, cell = row.float() * TABLE_UNIT, places[0].long()

    def along(cells: Tensor) -> Tensor:
        return torch.lerp(entries[cells], entries[cells + 1], places[0].frac())

    if len(axes) == 1:
        return along(cell)
    cell = cell + axes[0].entries * places[1].long()
    return torch.lerp(along(cell), along(cell + axes[0].entries), places[1].frac())


def refinements(axes: Sequence[Axis]) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that multiply one date's nodes from the left and from the right, to give its entries."""
    across = axes[1].refinement() if len(axes) > 1 else np.ones((1, 1), np.float32)
    return across, axes[0].refinement().T.copy()


def table_row(log_probabilities: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """int16 entries from one date's `[nodes]`. A date that no node can explain favours none."""
    below = (log_probabilities - log_probabilities.max()).nan_to_num(0.0).clamp(min=-TABLE_DEPTH)
    return (left @ below.reshape(-1, len(right)) @ right / TABLE_UNIT).flatten().to(torch.int16)


def sorted_order(places: Sequence[Tensor]) -> Tensor:
    """`[N, M]`: the particles in an order that snakes along the first axis, through bands of the second."""
    if len(places) == 1:
        return places[0].argsort(dim=1, stable=True)
    along, across = places
    spread = across.std(1, keepdim=True, correction=0) / BANDS_AN_SD + 0.05
    band = ((across - across.mean(1, keepdim=True)) / spread + (BANDS - 1) / 2).clamp(0, BANDS - 1).floor()
    return (2 * _ENTRIES_A_NODE * max(_NODES) * band + along * (1 - 2 * (band % 2))).argsort(
        dim=1, stable=True
    )
