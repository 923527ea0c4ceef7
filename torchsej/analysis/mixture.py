"""Mixtures of normals, one to a row: their moments, quantiles and tail means."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

_TOLERANCE = 2e-3  # in normal scores, before a last Newton step that squares it
_MOST_STEPS = 200


@dataclass(frozen=True)
class Mixture:
    """Each field is float64 `[rows, components]`, and a row's weights sum to one."""

    weights: Tensor
    loc: Tensor
    scale: Tensor

    def expect(self, values: Tensor) -> Tensor:
        """`[rows]`, the weighted mean of a value for each component."""
        return (self.weights * values).sum(1)

    def moments(self) -> dict[str, Tensor]:
        """The mean, variance, skewness and kurtosis, each `[rows]`. A normal has kurtosis 3."""
        mean = self.expect(self.loc)
        offset, noise = self.loc - mean[:, None], self.scale**2
        square = offset**2
        variance = self.expect(square + noise)
        third = self.expect(offset * (square + 3 * noise))
        fourth = self.expect(square * (square + 6 * noise) + 3 * noise**2)
        skewness = third / (variance * variance.sqrt())
        return {"mean": mean, "variance": variance, "skewness": skewness, "kurtosis": fourth / variance**2}

    def cdf(self, x: Tensor) -> Tensor:
        """`[rows]`, the probability of at most `x` `[rows]`."""
        return self.expect(_normal_cdf((x[:, None] - self.loc) / self.scale)).clamp(max=1)

    def quantile(self, level: float) -> Tensor:
        """The quantile `[rows]`, by bracketed Newton steps on the normal score, which is nearly linear.

        A row stops when it has converged, so its result does not depend on the other rows.
        """
        target = NormalDist().inv_cdf(level)
        weights, loc, scale = self._single
        own = loc + scale * target
        low, high, x = own.amin(1).double(), own.amax(1).double(), (weights * own).sum(1).double()
        found, rows, precision = x.clone(), torch.arange(len(x)), 1 / scale
        for step in range(_MOST_STEPS):
            z = ((x.float()[:, None] - loc) * precision).clamp(-9, 9)
            mass = (weights * _normal_cdf(z)).sum(1).double()
            density = (weights * precision * _normal_pdf(z)).sum(1).double()
            score = torch.special.ndtri(mass.clamp(1e-18, 1 - 1e-15))
            low, high = torch.where(score < target, x, low), torch.where(score < target, high, x)
            newton = x - (score - target) * _normal_pdf(score) / density
            going = (score - target).abs() > _TOLERANCE
            trusted = (newton >= low) & (newton <= high) & (~going | (step % 6 < 5))
            x = found[rows] = torch.where(trusted, newton, torch.where(going, (low + high) / 2, x))
            if not going.any():
                break
            if not going.all():
                rows, x, low, high, weights, loc, precision = (
                    part[going] for part in (rows, x, low, high, weights, loc, precision)
                )
        return found

    def tail_mean(self, level: float, quantile: Tensor) -> Tensor:
        """`[rows]`, the mean below the `quantile` at `level`."""
        weights, loc, scale = self._single
        gap = quantile.float()[:, None] - loc
        z = (gap / scale).clamp(-9, 9)
        return quantile - (weights * (gap * _normal_cdf(z) + scale * _normal_pdf(z))).sum(1) / level

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mixture in float32, which is ample for a quantile, and clear of overflow and denormals."""
        weights = torch.where(self.weights < 1e-12, 0.0, self.weights)
        return weights.float(), self.loc.clamp(-1e6, 1e6).float(), self.scale.clamp(1e-12, 1e6).float()


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def _normal_pdf(z: Tensor) -> Tensor:
    return torch.exp(-0.5 * z * z - math.log(2 * math.pi) / 2)
