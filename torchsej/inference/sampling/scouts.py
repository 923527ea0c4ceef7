"""Scouts: a search for modes of the posterior that no proposal reaches.

A proposal that is fitted to one mode seldom leaves it, and a free climb from far away comes back to it. So
each scout is pushed several sds along one parameter, and is held there while the other parameters climb. The
highest are then let go. One that stays high, and far from every known mode, has found a new one.

Scouts stay where they ended. The next search starts from there, and so has little climbing to do. Until then
the sampler follows their likelihoods from date to date, and searches again as soon as one of them gains.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.sampling.climbing import Climbers, Landscape, bounded, climbed
from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.modes import APART, Mode, mode_at
from torchsej.inference.sampling.proposals import StudentT
from torchsej.inference.sampling.target import Estimator, Target

#: Sds from a known mode: within the first its own proposal reaches, and a scout is held at the second. One
#: that the mode's drift has left further from there than the third is pushed anew.
_COVERED, _PUSH, _DRIFT = 4.5, 5.5, 1.5
_PRIOR_TRIES = 32  # the best of which also sets out, for a mode that lies far beyond the push
_MOST_ROUNDS = 16  # of held scouts, and as many again once they are let go
_NARROWEST = 1e-3  # of a new mode's sds at first, as against those of the largest
_LET_GO = 4  # scouts at a time
#: A scout's depth is how far it lies below the largest mode. Above the first it is let go, and above the
#: second its place is tried as a mode. The mass cannot be told from a climb: a curved ridge holds far more.
_SHALLOW, _HIGH = 12.0, 6.0
#: A scout climbs on while it hopes to gain this much in a step, and could make up its depth by gaining this
#: share of its hope in each round that is left.
_LEAST_HOPE, _HOPE_SHARE = 1.5, 0.5
#: Scouts are followed down to this depth, and a gain under the second figure may be noise.
_WATCHED_DEPTH, _LEAST_GAIN = 50.0, 3.5
#: While the series grows by a share g, a depth d changes with a variance of 2 d g. So it takes a move of four
#: sds to close the gap if g is this multiple of d. The share is kept within these bounds. A short series
#: waits longer, since a search then costs far more than its filters do.
_GROWTH_BY_DEPTH, _GROWTH, _LEAST_WAIT = 1 / 32, (0.15, 0.5), 300
#: The share while a lesser mode is known. That is often the shoulder of a peak that has yet to rise.
_UNSETTLED_GROWTH = 0.05


@dataclass(frozen=True, eq=False)
class Scouts:
    """The `climbers`: first one in the largest mode, as the measure of the others, and then the held ones.

    Attributes:
        home: that mode's shape, in the scouts' `coordinates`.
        climbing: the numbers of those that go on, after so many `rounds`. With none, the search is over.
        let_go: whether the highest of the held ones have been.
        alarms: the log-likelihood over the evidence at which each calls for a new search, or NaN until set.
    """

    coordinates: Coordinates
    home: StudentT
    climbers: Climbers
    climbing: Tensor
    alarms: Tensor
    rounds: int = 0
    let_go: bool = False

    @property
    def theta(self) -> Tensor:
        return self.coordinates.inverse(self.climbers.places)

    @property
    def depths(self) -> Tensor:
        heights = self.climbers.heights  # of which the first is -inf if the model rules the mode's centre out
        level = heights[0] if heights[0].isfinite() else heights.max()
        return (level - heights).nan_to_num(math.inf, math.inf)

    def beyond(self, known: Sequence[Mode]) -> Tensor:
        """`[S]`, whether each is out of reach of the `known` modes.

        A lesser mode may be a broad shoulder that hides a peak, so it must also account for a scout's height.
        """
        theta, z = self.theta, self.climbers.places
        far = torch.stack([x.shape.distances(x.coordinates.forward(theta)) > _COVERED for x in known])
        if len(known) == 1:
            return far[0]
        fitted = torch.stack([x.log_share + x.log_density(theta) for x in known]).logsumexp(0)
        excess = self.climbers.heights - fitted - self.coordinates.log_jacobian(z)
        return far[0] & (far.all(0) | (excess - excess[0] > _LEAST_GAIN))

    def highest(self, among: Tensor) -> Tensor:
        """The numbers of the few highest `among` `[S]`."""
        order = self.depths.argsort(stable=True)
        return order[among[order]][:_LET_GO]

    @property
    def watched(self) -> Tensor:
        """The numbers of those at places that could come to hold mass."""
        return 1 + (self.depths[1:] < _WATCHED_DEPTH).nonzero()[:, 0]

    def next_search(self, known: Sequence[Mode], time: int) -> int:
        """When to search again if no scout has gained before: the sooner, the higher one lies."""
        depth = float(self.depths.masked_fill(~self.beyond(known), math.inf).min())
        growth = _UNSETTLED_GROWTH if len(known) > 1 else max(_GROWTH_BY_DEPTH * depth, _GROWTH[0])
        return time + math.ceil(min(max(growth * time, _LEAST_WAIT), _GROWTH[1] * time))

    def with_alarms(self, rows: Tensor, levels: Tensor) -> Self:
        """Those of `rows` that have none get one, at half of their depth above their present `levels`."""
        fresh = levels + (self.depths[rows] / 2).clamp(min=_LEAST_GAIN)
        fresh = torch.where(
            self.alarms[rows].isfinite(), self.alarms[rows], fresh.nan_to_num(*[math.inf] * 3)
        )
        return replace(self, alarms=self.alarms.index_copy(0, rows, fresh))


def init(
    known: Sequence[Mode],
    earlier: Scouts | None,
    target: Target,
    time: int,
    estimator: Estimator,
    seed: int,
    hints: Tensor | None = None,
) -> Scouts:
    """Push a scout either way along each parameter's regression line, unless an `earlier` one is there.

    Free ones start at each known mode, at `hints` `[K, D]`, and where the best earlier free ones ended.
    """
    coordinates = Coordinates.unbounded(target.bounds)
    home, size = known[0].shape_in(coordinates), len(target.bounds)
    sds, curvature = home.scale.diagonal().sqrt(), torch.cholesky_inverse(home.factor)
    pushes = _PUSH * torch.cat([home.scale, -home.scale]) / sds.repeat(2)[:, None]
    held = torch.eye(size, dtype=torch.bool).repeat(2, 1)
    pushed = Climbers.at(home.mean + pushes, ~held, curvature)

    far = coordinates.forward(target.sample_prior(_PRIOR_TRIES, seed))
    far = far[home.distances(far) > _PUSH]
    far = far[Landscape(target, coordinates, time, estimator, seed).heights(far).argsort()[-1:]]
    starts = torch.cat([torch.stack([x.centre for x in known]), far[:0] if hints is None else hints])
    starts = torch.cat([coordinates.forward(starts), far])
    free = Climbers.at(starts, torch.ones_like(starts, dtype=torch.bool), curvature)
    climbers = free.joined(pushed).select(
        torch.tensor([0, *range(len(free), len(free) + 2 * size), *range(1, len(free))])
    )
    if earlier is not None:
        # Noise only ever stiffens a curvature, so half of it is forgotten.
        old = earlier.climbers
        old = Climbers.at(
            old.places, old.free, old.curvatures if target.exact else (old.curvatures + curvature) / 2
        )
        drifts = ((old.places[1 : 1 + 2 * size] - pushed.places) / sds)[held]
        staying = 1 + (drifts.abs() < _DRIFT).nonzero()[:, 0]
        roaming = earlier.highest(old.free.all(1) & (earlier.depths < _WATCHED_DEPTH) & earlier.beyond(known))
        climbers = climbers.put(staying, old.select(staying)).joined(old.select(roaming))
    return Scouts(coordinates, home, climbers, torch.arange(len(climbers)), math.nan * climbers.heights)


def step(
    scouts: Scouts, known: Sequence[Mode], target: Target, time: int, estimator: Estimator, seed: int
) -> Scouts:
    """One round: a step by each scout that still hopes to gain enough."""
    rows, landscape = scouts.climbing, Landscape(target, scouts.coordinates, time, estimator, seed)
    climbers = scouts.climbers.put(rows, climbed(scouts.climbers.select(rows), landscape, scouts.home))
    scouts = replace(scouts, climbers=climbers, rounds=scouts.rounds + 1)
    beyond, depths, held = scouts.beyond(known), scouts.depths, ~climbers.free.all(1)
    reach = _HOPE_SHARE * climbers.hopes * (_MOST_ROUNDS - scouts.rounds)
    hopeful = (climbers.hopes > _LEAST_HOPE) & (reach > depths.clamp(min=0))
    rows = rows[(hopeful & (beyond | held))[rows] | (hopeful[0] & (rows == 0))]
    if len(rows) or scouts.let_go:
        return replace(scouts, climbing=rows)
    # A slope that leads away from home shows a higher place beyond, however deep the scout is.
    outwards = (climbers.gradients * (climbers.places - scouts.home.mean) * ~climbers.free).sum(1) > 0
    best = climbers.select(scouts.highest(beyond & held & (outwards | (depths < _SHALLOW))))
    best = replace(best, free=torch.ones_like(best.free), hopes=best.hopes + 4 * _LEAST_HOPE)
    rows = len(climbers) + torch.arange(len(best))
    climbers = climbers.joined(best)
    return Scouts(scouts.coordinates, scouts.home, climbers, rows, math.nan * climbers.heights, let_go=True)


def found(
    scouts: Scouts, known: Sequence[Mode], target: Target, time: int, estimator: Estimator, seed: int
) -> tuple[Mode, ...]:
    """The known modes, and a new one wherever a free scout has ended high and far from them all."""
    modes, climbers = list(known), scouts.climbers
    for row in scouts.highest(climbers.free.all(1) & (scouts.depths < _HIGH) & scouts.beyond(known)):
        z, own = climbers.places[row], replace(estimator, centre=scouts.theta[row])
        if all(x.shape.distances(z[None]) > _COVERED for x in modes[len(known) :]):
            landscape = Landscape(target, scouts.coordinates, time, own, seed)
            mode = mode_at(
                scouts.coordinates,
                z,
                landscape.covariance(z, bounded(climbers.curvatures[row], scouts.home, _NARROWEST)),
                time,
            )
            modes += [mode] * all(other.distance(mode) > APART for other in modes)
    return tuple(modes)
