"""Coordinates in which a posterior is close to normal, so that proposals fit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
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


def _root(power: int) -> _Map:
    """A coordinate below 0 gives a parameter outside the support."""
    return _Map(
        lambda x: x ** (1 / power),
        lambda z: z * z.abs() ** (power - 1),
        lambda z: math.log(power) + (power - 1) * z.abs().log(),
    )


_MAPS = {
    "plain": _Map(torch.clone, torch.clone, torch.zeros_like),
    "root": _root(2),
    "fourth root": _root(4),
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
        scaled, weights = (theta[kept] - frame.origin) / frame.unit, weights[kept]
        choices = [_CHOICES[count] for count in bounds.isfinite().sum(1).tolist()]
        # Every map of every parameter at once: number `k * D + d` is map `k` of parameter `d`.
        size, names = len(choices), list(_MAPS)
        z = [each.forward(scaled) for each in _MAPS.values()]
        costs = torch.cat([weights @ each.log_slope(x) for each, x in zip(_MAPS.values(), z, strict=True)])
        centred = torch.cat([x - weights @ x for x in z], 1).nan_to_num(0.0, 0.0, 0.0)
        covariance = (centred.T @ (weights[:, None] * centred)).numpy()
        covariance[np.diag_indices(len(covariance))] *= 1 + 1e-9

        def misfit(maps: list[str]) -> float:
            chosen = np.array([names.index(name) * size + d for d, name in enumerate(maps)])
            value = (
                np.linalg.slogdet(covariance[chosen[:, None], chosen])[1] / 2 + costs.numpy()[chosen].sum()
            )
            return value if math.isfinite(value) else math.inf

        # The first choice stands unless another beats it by more than chance would.
        best, chance = [each[0] for each in choices], float(weights.square().sum())
        for d in [d for d in range(size) if len(choices[d]) > 1] * 2:
            misfits = [misfit([*best[:d], name, *best[d + 1 :]]) for name in choices[d]]
            misfits[0] -= chance
            best[d] = choices[d][misfits.index(min(misfits))]
        return cls(tuple(best), frame.origin, frame.unit)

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

    @cached_property
    def _columns(self) -> dict[str, Tensor]:
        return {name: torch.tensor([d for d, x in enumerate(self.maps) if x == name]) for name in self.maps}

    def _applied(self, function: str, values: Tensor) -> Tensor:
        result = torch.empty_like(values)
        for name, columns in self._columns.items():
            result[:, columns] = getattr(_MAPS[name], function)(values[:, columns])
        return result
