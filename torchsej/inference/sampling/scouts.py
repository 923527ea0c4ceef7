"""Scouts: a search for modes of the posterior that no proposal reaches.

A proposal that is fitted to one mode seldom leaves it, and a free climb from far away comes back to it. So
each scout is pushed several sds along one parameter, and is held there while the other parameters climb.
The most promising go on with a better estimate of the likelihood, and are at last let go. One that ends
high, and far from every known mode, has found a new one.

A scout climbs by a natural evolution strategy (Glasmachers et al., 2010). It goes by the order of the
likelihoods that it tries, and so bears their noise, and it learns the shape of a ridge that narrows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsej.inference.sampling.coordinates import Coordinates
from torchsej.inference.sampling.modes import APART, Mode, mode_at
from torchsej.inference.sampling.noise import VECTOR
from torchsej.inference.sampling.proposals import normals
from torchsej.inference.sampling.target import Estimator, Target
from torchsej.seeds import derive_seed, make_generator


@dataclass(frozen=True)
class _Stage:
    """Rounds of so many `tries` by each scout.

    Attributes:
        careful: whether each scout has more particles and its own look ahead. A noisy estimate is too
            low, the more so the further a scout is from where the estimator was tuned.
        keep, margin: so many scouts go on, if they promise to get within this of the known mode's height.
    """

    rounds: int
    tries: int
    held: bool
    careful: bool
    keep: int
    margin: float


_STAGES = (
    _Stage(1, 16, held=True, careful=False, keep=17, margin=25.0),
    _Stage(2, 16, held=True, careful=False, keep=7, margin=12.0),
    _Stage(4, 16, held=True, careful=False, keep=3, margin=10.0),
    _Stage(4, 24, held=True, careful=True, keep=2, margin=5.0),
    _Stage(3, 24, held=False, careful=True, keep=2, margin=3.0),
)
_ROUNDS = [stage for stage in _STAGES for _ in range(stage.rounds)]
_PUSH = (4.5, 6.5)  # sds, drawn anew for each scout
_COVERED = 4.5  # sds from a known mode, within which its own proposal reaches
_PRIOR_SCOUTS, _PRIOR_TRIES = 2, 64  # the best of some prior draws also set out, with long strides
_STRIDE_DECAY = 0.7
#: The length of the first steps in sds, the rate at which their shape adapts, and how many times as far as
#: the mean of its better tries a scout moves.
_FIRST_STEP, _RESHAPING, _OVERSHOOT = 0.8, 0.4, 1.5
#: M for a rough and for a careful estimate: the sampler's over the second figure, but over no more than the
#: third if that would be fewer than the first.
_ROUGH, _CAREFUL = (64, 4, 2), (128, 2, 1)
_PER_SCOUT = ("places", "shapes", "held", "strides", "heights", "slopes", "anchors")


@dataclass(frozen=True, eq=False)
class Scouts:
    """Each scout's place `[S, D]`, in sds from the `centre` of the largest mode along the columns of `root`.

    Attributes:
        shapes: `[S, D, D]`, the matrix that turns standard normals into each one's steps.
        held: `[S, D]`, the unit vector along which each may not move, or zero.
        strides: `[S]`, a factor on the length of each one's steps.
        heights, slopes: `[S]`, the log density that each has reached, and its squared gradient there. The
            first scout stays in the known mode, and is the measure of the others.
        anchors: `[S, D]`, each one's place at the start of the stage.
    """

    coordinates: Coordinates
    centre: Tensor
    root: Tensor
    places: Tensor
    shapes: Tensor
    held: Tensor
    strides: Tensor
    heights: Tensor
    slopes: Tensor
    anchors: Tensor
    round: int = 0

    @property
    def done(self) -> bool:
        return self.round == len(_ROUNDS) or len(self.places) == 1

    def z(self, places: Tensor) -> Tensor:
        return self.centre + places @ self.root.T


def init(
    target: Target, home: Mode, time: int, estimator: Estimator, seed: int, hints: Tensor | None = None
) -> Scouts:
    """Push a scout either way along each parameter's regression line. Others start at `hints` `[K, D]`."""
    coordinates, generator = Coordinates.unbounded(target.bounds), make_generator(seed)
    shape = home.shape_in(coordinates)
    root, size = shape.factor, len(shape.mean)
    lines = torch.nn.functional.normalize(torch.cat([root, -root]), dim=1)
    pushes = torch.empty(2 * size, 1, dtype=root.dtype).uniform_(*_PUSH, generator=generator)

    def places_of(z: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, (z - shape.mean).T, upper=False).T

    far = coordinates.forward(target.sample_prior(_PRIOR_TRIES, derive_seed(seed, "prior")))
    far = far[shape.distances(far) > _PUSH[1]]
    order = _heights(target, coordinates, far, time, _cheaper(estimator, *_ROUGH), seed).argsort(
        descending=True
    )
    far = places_of(far[order[:_PRIOR_SCOUTS]])
    free = torch.cat(
        [root.new_zeros(1, size), *([] if hints is None else [places_of(coordinates.forward(hints))])]
    )
    places = torch.cat([free, far, pushes * lines])
    strides = torch.cat([root.new_ones(len(free)), far.norm(dim=1) / _PUSH[1], root.new_ones(2 * size)])
    held, zeros = torch.cat([root.new_zeros(len(free) + len(far), size), lines]), torch.zeros_like(strides)
    return Scouts(
        coordinates,
        shape.mean,
        root,
        places,
        _FIRST_STEP * torch.eye(size).to(root).repeat(len(places), 1, 1),
        held,
        strides,
        zeros,
        zeros,
        places,
    )


def step(
    scouts: Scouts, known: Sequence[Mode], target: Target, time: int, estimator: Estimator, seed: int
) -> Scouts:
    """One round: each scout tries points around it, and moves towards the better half."""
    stage, (count, size) = _ROUNDS[scouts.round], scouts.places.shape
    half = min(stage.tries, max(stage.tries * size // 32 * 4, 8)) // 2  # fewer do for a few parameters
    draws = normals(count * half, size, make_generator(seed)).reshape(count, half, size)
    draws = torch.cat([draws, -draws], 1)
    steps = scouts.strides[:, None, None] * draws @ scouts.shapes.mT
    if stage.held:
        steps = steps - (steps @ scouts.held[:, :, None]) * scouts.held[:, None]
    tried = scouts.places[:, None] + steps
    heights = _tried_heights(scouts, tried, stage, target, time, estimator, seed)

    # Opposite tries differ by the slope alone. The median size of a normal is 0.674 of its sd.
    gaps = (heights[:, :half] - heights[:, half:]).abs().nan_to_num(0.0, 0.0)
    slopes = gaps.quantile(0.5, 1) / (2 * 0.674 * _FIRST_STEP * scouts.strides)
    heights, order = heights.sort(1, descending=True)
    weights = ((half + 0.5) / torch.arange(1, 2 * half + 1)).log().clamp(min=0).double()
    weights = (weights / weights.sum())[order.argsort(1)]
    # Steps grow in the directions of the better tries, and shrink in those of the worse.
    change = draws.mT @ ((weights - 1 / (2 * half))[:, :, None] * draws)
    scouts = replace(
        scouts,
        places=scouts.places + _OVERSHOOT * (weights[:, None] @ steps)[:, 0],
        shapes=scouts.shapes @ torch.linalg.matrix_exp(_RESHAPING / 2 * change),
        strides=(scouts.strides * _STRIDE_DECAY).clamp(min=1),
        heights=heights[:, : half // 2].mean(1),
        slopes=torch.lerp(scouts.slopes, slopes.square(), 0.6 if scouts.round else 1.0),
        round=scouts.round + 1,
    )
    ended = scouts.round == len(_ROUNDS) or _ROUNDS[scouts.round] is not stage
    return _promising(scouts, known, stage) if ended else scouts


def found(scouts: Scouts, known: Sequence[Mode]) -> tuple[Mode, ...]:
    """The known modes, and a new one wherever a scout has ended far from them all."""
    modes = list(known)
    for z, root in zip(scouts.z(scouts.places[1:]), scouts.root @ scouts.shapes[1:], strict=True):
        mode = mode_at(scouts.coordinates, z, root @ root.T)
        if all(other.distance(mode) > APART for other in modes):
            modes.append(replace(mode, log_share=-math.inf))
    return tuple(modes)


def _promising(scouts: Scouts, known: Sequence[Mode], stage: _Stage) -> Scouts:
    """Those that go on. A scout on a slope has yet to gain half its square, and one in a mere tail none."""
    gaps = scouts.heights - scouts.heights[0]
    to_gain = (scouts.slopes - scouts.slopes[0]).clamp(min=0) / 2 if stage.held else 0.0
    promise = torch.minimum(gaps + to_gain, gaps.maximum(gaps / 10))  # a promise is less than a height
    theta = scouts.coordinates.inverse(scouts.z(scouts.places))
    distances = torch.stack([mode.shape.distances(mode.coordinates.forward(theta)) for mode in known]).amin(0)
    order = 1 + promise[1:].argsort(descending=True)
    order = order[(distances[order] > _COVERED) & (promise[order] > -stage.margin)][: stage.keep]
    rows, scouts = torch.cat([order.new_zeros(1), order]), replace(scouts, anchors=scouts.places)
    return replace(scouts, **{name: getattr(scouts, name)[rows] for name in _PER_SCOUT})


def _cheaper(estimator: Estimator, few: int, divisor: int, gentler: int) -> Estimator:
    particles = (
        max(estimator.particles // divisor, min(estimator.particles // gentler, few), VECTOR)
        // VECTOR
        * VECTOR
    )
    return replace(estimator, particles=min(particles, estimator.particles))


def _tried_heights(
    scouts: Scouts, tried: Tensor, stage: _Stage, target: Target, time: int, estimator: Estimator, seed: int
) -> Tensor:
    """`[S, tries]`, at the places `tried` `[S, tries, D]`."""
    coordinates, z = scouts.coordinates, scouts.z(tried)
    if target.exact or not stage.careful:
        return _heights(
            target, coordinates, z.flatten(0, 1), time, _cheaper(estimator, *_ROUGH), seed
        ).reshape(len(z), -1)
    centres = coordinates.inverse(scouts.z(scouts.anchors))
    rows, estimator = [], _cheaper(estimator, *_CAREFUL)
    for number, (own, centre) in enumerate(zip(z, centres, strict=True)):
        tuned = (
            replace(estimator, centre=centre)
            if number and target.log_prior(centre[None]).isfinite()
            else estimator
        )
        rows.append(_heights(target, coordinates, own, time, tuned, derive_seed(seed, number)))
    return torch.stack(rows)


def _heights(
    target: Target, coordinates: Coordinates, z: Tensor, time: int, estimator: Estimator, seed: int
) -> Tensor:
    """The log posterior density in the scouts' coordinates, up to a constant."""
    theta = coordinates.inverse(z)
    heights = (target.log_prior(theta) + coordinates.log_jacobian(z)).nan_to_num(*[-math.inf] * 3)
    if (inside := heights.isfinite()).any():
        heights[inside] += target.evaluate(theta[inside], time, estimator, seed)[0]
    return heights
