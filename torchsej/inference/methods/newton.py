"""The peak of a smooth function inside a box, by Newton's method on finite differences.

The function takes a batch of rows, and many rows cost little more than one. So a round makes two calls,
however many starts are climbing: one for their stencils, and one for a choice of Marquardt's damped steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

#: From rows `[N, D]` to values `[N]`, which are -inf where a row is ruled out.
Heights = Callable[[np.ndarray], np.ndarray]

_STENCIL = 2e-3  # its width, in units
_NEAR_ENOUGH = 0.02  # the length of Newton's step, in standard errors
_SAME_PEAK = 1.0  # standard errors between two climbs, at which the lower one is dropped
#: The steps that a round tries, each a damping and a multiple.
_DAMPINGS, _MULTIPLES = np.array(
    [(0, 1), (0, 2), (0, 0.5), (0, 0.15), (0.01, 1), (0.1, 1.5), (0.1, 0.5), (1, 1), (1, 3), (8, 1), (300, 1)]
).T
_BISECTIONS = 40


@dataclass(frozen=True)
class Region:
    """The limits `[D]` of the coordinates, and a `spread` for each, which is the longest step along it."""

    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True)
class Climb:
    """How far one start has come.

    Attributes:
        unit: each coordinate's standard error if the others were known, as far as that has been measured.
        curvature: minus the Hessian, from the last round.
        remaining: the length of that round's Newton step, in standard errors.
        ended: whether it has reached a peak, or can go no further.
    """

    point: np.ndarray
    height: float
    unit: np.ndarray
    curvature: np.ndarray
    remaining: float = np.inf
    rounds: int = 0
    ended: bool = False

    @classmethod
    def starting(cls, point: np.ndarray, height: float, box: Region) -> Self:
        return cls(point, height, box.spread / 100, np.diag(box.spread**-2))

    @property
    def settled(self) -> bool:
        return self.remaining < _NEAR_ENOUGH


def climbing(
    heights: Heights, climbs: list[Climb], box: Region, most_rounds: int, allowed: Heights
) -> Iterator[list[Climb]]:
    """The `climbs` after each round, highest first, until all have ended. Those that meet become one.

    Steps are judged by `allowed`, which may rule out more rows than the stencils' `heights` do.
    """
    while going := [x for x in climbs if not x.ended and x.rounds < most_rounds]:
        stopped = [x for x in climbs if x.ended or x.rounds >= most_rounds]
        climbs = sorted(stopped + _round(heights, allowed, going, box), key=lambda x: -x.height)
        climbs = [x for k, x in enumerate(climbs) if not any(_meets(x, y) for y in climbs[:k])]
        yield climbs


def _meets(lower: Climb, higher: Climb) -> bool:
    gap = lower.point - higher.point
    return higher.remaining < _SAME_PEAK and abs(gap @ higher.curvature @ gap) < _SAME_PEAK**2


def _round(heights: Heights, allowed: Heights, climbs: list[Climb], box: Region) -> list[Climb]:
    points, units = np.array([x.point for x in climbs]), np.array([x.unit for x in climbs])
    slopes, curvatures, smooth = _derivatives(heights, points, _STENCIL * units, box)
    diagonal = np.arange(points.shape[1])
    units = np.maximum(abs(curvatures[:, diagonal, diagonal]), box.spread**-2) ** -0.5

    # A coordinate that presses on its limit stays there. Away from a peak, curvature counts by its size.
    free = units * np.where(slopes < 0, points > box.low, points < box.high)
    values, vectors = np.linalg.eigh(free[:, :, None] * curvatures * free[:, None])
    pulls, values = np.einsum("kd,kde->ke", free * slopes, vectors), abs(values).clip(min=1e-7)
    remaining = np.where(smooth, np.sqrt((pulls**2 / values).sum(1)), np.inf)
    steps = (pulls[:, None] / (values[:, None] + _DAMPINGS[:, None])) @ vectors.swapaxes(1, 2) * free[:, None]
    steps *= _MULTIPLES[:, None] / abs(steps / box.spread).max(2, keepdims=True).clip(min=1)
    tried = (points[:, None] + steps).clip(box.low, box.high)
    found = allowed(tried.reshape(-1, len(diagonal))).reshape(tried.shape[:2])

    after = []
    for k, (climb, best) in enumerate(zip(climbs, found.argmax(1), strict=True)):
        if rose := found[k, best] > climb.height:
            climb = replace(climb, point=tried[k, best], height=float(found[k, best]))
        if smooth[k]:
            climb = replace(climb, unit=units[k], curvature=curvatures[k])
        ended = not rose or remaining[k] < _NEAR_ENOUGH
        after.append(replace(climb, remaining=float(remaining[k]), rounds=climb.rounds + 1, ended=ended))
    return after


@cache
def _stencil(size: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The centre, a step up and then down each axis, and a step up each pair of axes; and those pairs."""
    axes, pairs = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), axes, -axes, axes[pairs[0]] + axes[pairs[1]]]), pairs


def _derivatives(
    heights: Heights, points: np.ndarray, widths: np.ndarray, box: Region
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slopes `[K, D]` and curvatures `[K, D, D]`, and which stencils were finite. The others give zeros."""
    size, centres = points.shape[1], points.clip(box.low + widths, box.high - widths)
    offsets, (i, j) = _stencil(size)
    values = heights((centres[:, None] + offsets * widths[:, None]).reshape(-1, size))
    smooth = np.asarray(np.isfinite(values := values.reshape(len(points), -1)).all(1))
    values = np.where(smooth[:, None], values, 0.0)
    up, down, both = np.split(values[:, 1:] - values[:, :1], [size, 2 * size], 1)
    curvatures = -(up + down)[:, :, None] * np.eye(size)
    curvatures[:, i, j] = curvatures[:, j, i] = up[:, i] + up[:, j] - both
    curvatures /= widths[:, :, None] * widths[:, None]
    return (
        (up - down) / (2 * widths) - np.einsum("kde,ke->kd", curvatures, points - centres),
        curvatures,
        smooth,
    )


def along_wall(heights: Heights, climb: Climb, box: Region) -> tuple[np.ndarray, Region] | None:
    """Turn a joint condition that has stopped a climb, such as `alpha + gamma >= 0`, into a side of the box.

    The wall is taken for the plane through the points where it cuts the axes, which bisection finds. The
    result is a matrix that gives the old coordinates from new ones, and the new box; or None with no wall.
    """
    size = len(climb.point)
    rays = np.vstack([np.diag(climb.unit), -np.diag(climb.unit)])

    def clear(reach: np.ndarray) -> np.ndarray:
        return np.isfinite(heights((climb.point + reach[:, None] * rays).clip(box.low, box.high)))

    near, far = np.zeros(2 * size), np.ones(2 * size)
    if not (blocked := ~clear(far)).any():
        return None
    for _ in range(_BISECTIONS):
        passed = clear(middle := (near + far) / 2)
        near, far = np.where(passed, middle, near), np.where(passed, far, middle)
    normal = np.subtract(*(blocked / far).reshape(2, size))
    room = np.minimum(climb.point - box.low, box.high - climb.point) / box.spread
    k = int((room.clip(1e-9, 1e9) * (abs(normal) > abs(normal).max() / 100)).argmax())
    shear, low, high = np.eye(size), box.low.copy(), box.high.copy()
    shear[k] = normal / climb.unit * (distance := climb.unit[k] / abs(normal[k]))
    low[k], high[k] = -np.inf, shear[k] @ climb.point + distance - 1e-5 * climb.unit[k]
    return np.linalg.inv(shear), Region(low, high, box.spread)
