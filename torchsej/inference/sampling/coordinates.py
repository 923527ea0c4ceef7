"""Coordinates in which a posterior is close to normal, so that proposals fit it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsej.inference.sampling.proposals import weighted_moments
from torchsej.models.model import Model
from torchsej.models.priors import bounds


@dataclass(frozen=True)
class _Map:
    """From a parameter, scaled so that its support starts at 0 (and ends at 1), to a coordinate."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]  # of the inverse


_MAPS = {
    "plain": _Map(torch.clone, torch.clone, torch.zeros_like),
    "root": _Map(torch.sqrt, lambda z: z * z.abs(), lambda z: (2 * z.abs()).log()),  # below 0 is outside
    "log": _Map(torch.log, torch.exp, torch.clone),
    "logit": _Map(torch.logit, torch.sigmoid, lambda z: -z.abs() - 2 * (-z.abs()).exp().log1p()),
}


@dataclass(frozen=True)
class Coordinates:
    """One map for each free parameter, applied to `(theta - origin) / unit`."""

    maps: tuple[str, ...]
    origin: Tensor
    unit: Tensor

    @classmethod
    def fit(cls, model: Model, theta: Tensor, weights: Tensor) -> Self:
        """Choose the maps under which one normal fits the weighted rows best, as Box and Cox do.

        The fit is joint: a logit that suits SV's beta alone would bend its straight ridge with alpha.
        """
        frames = [_frame(*bounds(prior.support)) for prior in model.free_priors.values()]
        origin, unit = torch.tensor([frame[:2] for frame in frames], dtype=torch.float64).unbind(1)
        theta, weights = theta[weights > 0], weights[weights > 0]
        chance = 2 * float(weights.square().sum())
        best = cls(tuple(frame[2][0] for frame in frames), origin, unit)
        for column, (_, _, choices) in [*enumerate(frames)] * 2:
            rivals = [
                cls((*best.maps[:column], name, *best.maps[column + 1 :]), origin, unit) for name in choices
            ]
            if len(rivals) > 1:  # the first choice stands unless another beats it by more than chance would
                misfits = [
                    rival._misfit(theta, weights) + (chance if k else 0) for k, rival in enumerate(rivals)
                ]
                best = rivals[misfits.index(min(misfits))]
        return best

    def forward(self, theta: Tensor) -> Tensor:
        scaled = (theta - self.origin) / self.unit
        return torch.stack([_MAPS[name].forward(x) for name, x in zip(self.maps, scaled.T, strict=True)], 1)

    def inverse(self, z: Tensor) -> Tensor:
        scaled = torch.stack([_MAPS[name].inverse(x) for name, x in zip(self.maps, z.T, strict=True)], 1)
        return self.origin + self.unit * scaled

    def slopes(self, z: Tensor) -> Tensor:
        """|d theta / d z| for each parameter, `[N, D]`."""
        return self._log_slopes(z).exp() * self.unit.abs()

    def log_jacobian(self, z: Tensor) -> Tensor:
        """log |d theta / d z|, `[N]`: add it to a log density of theta to get that of z."""
        return self._log_slopes(z).sum(1) + self.unit.abs().log().sum()

    def _log_slopes(self, z: Tensor) -> Tensor:
        return torch.stack([_MAPS[name].log_slope(x) for name, x in zip(self.maps, z.T, strict=True)], 1)

    def _misfit(self, theta: Tensor, weights: Tensor) -> float:
        z = self.forward(theta)
        misfit = float(weighted_moments(z, weights)[1].logdet() / 2 + weights @ self.log_jacobian(z))
        return misfit if math.isfinite(misfit) else math.inf


def _frame(low: float, high: float) -> tuple[float, float, tuple[str, ...]]:
    if math.isfinite(high - low):
        return low, high - low, ("plain", "logit")
    if math.isfinite(low) or math.isfinite(high):
        return (
            (low, 1.0, ("root", "log", "plain"))
            if math.isfinite(low)
            else (high, -1.0, ("root", "log", "plain"))
        )
    return 0.0, 1.0, ("plain",)
