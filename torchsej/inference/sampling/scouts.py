"""Scouts: a search for modes of the posterior that no proposal reaches.

A proposal that is fitted to one mode seldom leaves it, and a free climb from far away comes back to it. So
each scout is pushed several sds along one parameter, and is held there while the other parameters climb.
The scouts that get highest are then let go. One that ends high, and far from every known mode, has found one.

A scout climbs by an evolution strategy (Hansen and Ostermeier, 2001), which uses only the order of the
likelihoods that it tries, and so bears their noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.modes import APART, Mode, mode_at
from torchsej.inference.sampling.proposals import normals
from torchsej.inference.sampling.target import Estimator, Target
from torchsej.seeds import derive_seed, make_generator


@dataclass(frozen=True)
class _Stage:
    """Rounds of so many `tries` by each scout, at a `step` in sds. Only the highest `keep` go on from it."""

    rounds: int
    tries: int
    step: float
    held: bool
    keep: int


_STAGES = (_Stage(3, 16, 1.0, True, 7), _Stage(5, 16, 1.0, True, 3), _Stage(6, 32, 0.7, False, 2))
_ROUNDS = [stage for stage in _STAGES for _ in range(stage.rounds)]
_PUSH = (4.0, 6.5)  # sds, drawn anew for each scout
#: How far below the known mode a scout may be, in log density: to be let go, and to count as a mode.
_HOPELESS, _WORTH_A_TRIAL = 8.0, 5.0
_PRIOR_SCOUTS, _PRIOR_TRIES = 2, 64  # the best of some prior draws also set out, with long steps
_STRIDE_DECAY = 0.7
_FEWER_PARTICLES, _LEAST_PARTICLES = 3, 32  # a rough likelihood is enough to climb by
_NEW_MODE_WIDTH = 0.7  # of the known one: a mode that was hard to find is likely to be narrow


@dataclass(frozen=True, eq=False)
class Scouts:
    """Each scout's place `[S, D]`, in sds from the `centre` of the largest mode along the columns of `root`.

    Attributes:
        held: `[S, D]`, the unit vector along which each may not move, or zero.
        strides: `[S]`, a factor on the length of each one's steps.
        heights: `[S]`, the log density that each has reached. The first scout stays in the known mode, and
            is the measure of the others.
    """

    coordinates: Coordinates
    centre: Tensor
    root: Tensor
    places: Tensor
    held: Tensor
    strides: Tensor
    heights: Tensor
    round: int = 0

    @property
    def done(self) -> bool:
        return self.round == len(_ROUNDS) or len(self.places) == 1

    def select(self, rows: Tensor) -> "Scouts":
        return replace(self, **{x: getattr(self, x)[rows] for x in ("places", "held", "strides", "heights")})


def init(
    target: Target, home: Mode, time: int, estimator: Estimator, seed: int, hints: Tensor | None = None
) -> Scouts:
    """Push a scout either way along each parameter's regression line. Others start at any `hints` `[K, D]`."""
    coordinates, generator = Coordinates.unbounded(target.bounds), make_generator(seed)
    shape = home.shape_in(coordinates)
    root, size = torch.linalg.cholesky(shape.scale), len(shape.mean)
    lines = torch.nn.functional.normalize(torch.cat([root, -root]), dim=1)
    pushes = torch.empty(2 * size, 1, dtype=root.dtype).uniform_(*_PUSH, generator=generator)
    nothing = root.new_empty(0)
    scouts = Scouts(coordinates, shape.mean, root, nothing, nothing, nothing, nothing)

    def places_of(theta: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, (coordinates.forward(theta) - shape.mean).T, upper=False).T

    far = places_of(target.sample_prior(_PRIOR_TRIES, derive_seed(seed, "prior")))
    far = far[far.norm(dim=1) > _PUSH[1]]
    far = far[_heights(scouts, target, far, time, estimator, seed).argsort(descending=True)[:_PRIOR_SCOUTS]]
    free = torch.cat([root.new_zeros(1, size), *([] if hints is None else [places_of(hints)])])
    places = torch.cat([free, far, pushes * lines])
    strides = torch.cat([root.new_ones(len(free)), far.norm(dim=1) / _PUSH[1], root.new_ones(2 * size)])
    held = torch.cat([root.new_zeros(len(free) + len(far), size), lines])
    return replace(scouts, places=places, held=held, strides=strides, heights=torch.zeros_like(strides))


def step(scouts: Scouts, target: Target, time: int, estimator: Estimator, seed: int) -> Scouts:
    """One round: each scout tries points around it, and moves to a mean of the best quarter."""
    stage, (count, size) = _ROUNDS[scouts.round], scouts.places.shape
    tries = min(stage.tries, max(stage.tries * size // 8 // 4 * 4, 8))  # fewer do for a few parameters
    steps = normals(count * tries // 2, size, make_generator(seed)).reshape(count, -1, size)
    if stage.held:
        steps = steps - (steps @ scouts.held[:, :, None]) * scouts.held[:, None]
    tried = scouts.places[:, None] + stage.step * scouts.strides[:, None, None] * torch.cat(
        [steps, -steps], 1
    )
    heights = _heights(scouts, target, tried.flatten(0, 1), time, estimator, seed).reshape(count, tries)
    heights, best = heights.topk(tries // 4, 1)
    weights = ((tries // 4 + 0.5) / torch.arange(1, tries // 4 + 1)).log().double()
    places = (weights / weights.sum()) @ tried.take_along_dim(best[:, :, None], 1)
    strides = (scouts.strides * _STRIDE_DECAY).clamp(min=1)
    scouts = replace(scouts, places=places, strides=strides, heights=heights.mean(1), round=scouts.round + 1)
    if scouts.round < len(_ROUNDS) and _ROUNDS[scouts.round] is stage:
        return scouts
    margin = math.inf if stage is _STAGES[0] else _HOPELESS if stage.held else _WORTH_A_TRIAL
    order = 1 + scouts.heights[1:].argsort(descending=True)
    away = (scouts.places[order] - scouts.places[0]).norm(dim=1) > APART
    order = order[away & (scouts.heights[order] > scouts.heights[0] - margin)][: stage.keep]
    return scouts.select(torch.cat([order.new_zeros(1), order]))


def found(scouts: Scouts, known: Sequence[Mode]) -> tuple[Mode, ...]:
    """The known modes, and a new one wherever a scout has ended far from them all."""
    modes, covariance = list(known), _NEW_MODE_WIDTH**2 * scouts.root @ scouts.root.T
    for place in scouts.places[1:]:
        mode = mode_at(scouts.coordinates, scouts.centre + scouts.root @ place, covariance)
        if all(other.distance(mode) > APART for other in modes):
            modes.append(replace(mode, log_share=-math.inf))
    return tuple(modes)


def _heights(
    scouts: Scouts, target: Target, places: Tensor, time: int, estimator: Estimator, seed: int
) -> Tensor:
    """The log posterior density, in the scouts' coordinates."""
    z = scouts.centre + places @ scouts.root.T
    theta = scouts.coordinates.inverse(z)
    heights = (target.log_prior(theta) + scouts.coordinates.log_jacobian(z)).nan_to_num(*[-math.inf] * 3)
    if (inside := heights.isfinite()).any():
        particles = min(
            max(estimator.particles // _FEWER_PARTICLES // 32 * 32, _LEAST_PARTICLES), estimator.particles
        )
        heights[inside] += target.evaluate(
            theta[inside], time, replace(estimator, particles=particles), seed
        )[0]
    return heights
