"""Coordinates in which a posterior is close to normal, so that proposals fit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class _Map:
    """From a parameter, scaled so that its support starts at 0 (and ends at 1), to a coordinate."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]  # of the inverse


def _root(power: int, root: Callable[[Tensor], Tensor]) -> _Map:
    """A coordinate below 0 gives a parameter outside the support."""
    return _Map(
        root,
        lambda z: z * z.abs() ** (power - 1),
        lambda z: math.log(power) + (power - 1) * z.abs().log(),
    )


_MAPS = {
    "plain": _Map(torch.clone, torch.clone, torch.zeros_like),
    "root": _root(2, torch.sqrt),
    "fourth root": _root(4, lambda x: x.sqrt().sqrt()),
    "log": _Map(torch.log, torch.exp, torch.clone),
    "logit": _Map(torch.logit, torch.sigmoid, lambda z: -z.abs() - 2 * (-z.abs()).exp().log1p()),
}
#: By the number of finite ends of a support: the maps to choose from, and the one that has no ends.
_CHOICES = (("plain",), ("fourth root", "root", "log", "plain"), ("plain", "logit"))
_UNBOUNDED = ("plain", "log", "logit")


@dataclass(frozen=True, eq=False)
class Coordinates:
    """One map for each parameter, applied to `(theta - origin) / unit`."""

    maps: tuple[str, ...]
    origin: Tensor
    unit: Tensor

    @classmethod
    def unbounded(cls, bounds: Tensor) -> Self:
        """Logarithms and logits, in which every point is inside the supports `[D, 2]`."""
        (low, high), ends = bounds.T, bounds.isfinite().sum(1)
        origin = torch.where(low.isfinite(), low, high.nan_to_num(posinf=0.0))
        unit = torch.where(ends == 2, high - low, torch.where(high.isfinite(), -1.0, 1.0))
        return cls(tuple(_UNBOUNDED[count] for count in ends.tolist()), origin, unit)

    @classmethod
    def fit(cls, bounds: Tensor, theta: Tensor, weights: Tensor) -> Self:
        """Choose the maps under which one normal fits the weighted rows best, as Box and Cox do.

        The fit is joint: a logit that suits SV's beta alone would bend its straight ridge with alpha.
        """
        frame, kept = cls.unbounded(bounds), weights > 0
        scaled, weights = ((theta[kept] - frame.origin) / frame.unit).T.contiguous(), weights[kept]
        choices = [_CHOICES[count] for count in bounds.isfinite().sum(1).tolist()]
        # Every choice of every parameter at once, numbered in that order.
        names, ends = [name for each in choices for name in each], np.cumsum([len(x) for x in choices])
        every = cls(tuple(names), frame.origin, frame.unit)
        z = every._applied("forward", scaled[[d for d, each in enumerate(choices) for _ in each]].T)
        costs, centred = (
            (weights @ every._applied("log_slope", z)).numpy(),
            (z - weights @ z).nan_to_num(0.0, 0.0, 0.0),
        )
        covariance = (centred.T @ (weights[:, None] * centred)).numpy()
        covariance[np.diag_indices(len(covariance))] *= 1 + 1e-9

        # The first choice stands unless another beats it by more than chance would.
        firsts, chance = np.append(0, ends[:-1]), float(weights.square().sum())
        best = firsts.copy()
        for d in [d for d, each in enumerate(choices) if len(each) > 1] * 2:
            tried = np.tile(best, (len(choices[d]), 1))
            tried[:, d] = np.arange(firsts[d], ends[d])
            volumes = np.linalg.slogdet(covariance[tried[:, :, None], tried[:, None]])[1]
            misfits = volumes / 2 + costs[tried].sum(1)
            misfits[0] -= chance
            best = tried[np.where(np.isfinite(misfits), misfits, math.inf).argmin()]
        return cls(tuple(names[k] for k in best), frame.origin, frame.unit)

    def forward(self, theta: Tensor) -> Tensor:
        return self._applied("forward", (theta - self.origin) / self.unit)

    def inverse(self, z: Tensor) -> Tensor:
        return self.origin + self.unit * self._applied("inverse", z)

    def slopes(self, z: Tensor) -> Tensor:
        """d theta / d z for each parameter, `[N, D]`."""
        return self._applied("log_slope", z).exp() * self.unit

    def log_jacobian(self, z: Tensor) -> Tensor:
        """log |d theta / d z|, `[N]`: add it to a log density of theta to get that of z."""
        return self._applied("log_slope", z).sum(1) + self.unit.abs().log().sum()

    def _applied(self, function: str, values: Tensor) -> Tensor:
        groups, order = _grouped(self.maps)
        parts = [
            getattr(_MAPS[name], function)(values.T.index_select(0, columns)) for name, columns in groups
        ]
        return torch.cat(parts).index_select(0, order).T


@cache
def _grouped(maps: tuple[str, ...]) -> tuple[list[tuple[str, Tensor]], Tensor]:
    """The columns of each map, and the order that puts those groups back as they were."""
    groups = [
        (name, torch.tensor([d for d, x in enumerate(maps) if x == name])) for name in sorted(set(maps))
    ]
    return groups, torch.cat([columns for _, columns in groups]).argsort()
