"""Mixtures of normal or of skewed t laws, one to a row: their moments, quantiles and tail means."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from torchsej.forecasting.shapes import NormalShape, SkewedTShape

_NORMAL = NormalShape()
_NORMAL_DF = 1e7  # of the t that stands for a normal in a mixture of both
_TOLERANCE = 2e-3  # in normal scores, before a last Newton step that squares it
_MOST_STEPS = 200
_NO_MOVE = 1e-9  # the scale of a component that stands for a return of exactly zero


@dataclass(frozen=True)
class Mixture:
    """Each field is float64 `[rows, components]`, and a row's weights sum to one."""

    weights: Tensor
    loc: Tensor
    scale: Tensor
    shape: NormalShape | SkewedTShape = _NORMAL

    @classmethod
    def pooled(cls, laws: Sequence[Self], shares: Sequence[float]) -> Self:
        """The mixture of mixtures."""
        weights = torch.cat([law.weights * (x / sum(shares)) for law, x in zip(laws, shares, strict=True)], 1)
        loc, scale = torch.cat([law.loc for law in laws], 1), torch.cat([law.scale for law in laws], 1)
        if all(isinstance(law.shape, NormalShape) for law in laws):
            return cls(weights, loc, scale)
        df, skew = (
            torch.cat([getattr(law.shape, name, torch.full_like(law.loc, normal)) for law in laws], 1)
            for name, normal in (("df", _NORMAL_DF), ("skew", 0.0))
        )
        return cls(weights, loc, scale, SkewedTShape(df, skew))

    def or_zero(self, chance: Tensor) -> Self:
        """The law of a variable that is zero with this `chance` `[rows]`, and otherwise follows this one."""
        if not chance.any():
            return self
        zero, shape = self.weights.new_zeros(len(self.weights), 1), self.shape
        if isinstance(shape, SkewedTShape):
            shape = SkewedTShape(
                torch.cat([shape.df, zero + _NORMAL_DF], 1), torch.cat([shape.skew, zero], 1)
            )
        weights = torch.cat([self.weights * (1 - chance[:, None]), zero + chance[:, None]], 1)
        return type(self)(
            weights, torch.cat([self.loc, zero], 1), torch.cat([self.scale, zero + _NO_MOVE], 1), shape
        )

    def merged(self) -> Self:
        """The equal mixture of all the rows, as one."""
        shape, weights = self.shape, self.weights.reshape(1, -1) / len(self.weights)
        if isinstance(shape, SkewedTShape):
            shape = SkewedTShape(shape.df.reshape(1, -1), shape.skew.reshape(1, -1))
        return type(self)(weights, self.loc.reshape(1, -1), self.scale.reshape(1, -1), shape)

    def mirrored(self) -> Self:
        """The law of minus the variable."""
        shape = (
            self.shape
            if isinstance(self.shape, NormalShape)
            else SkewedTShape(self.shape.df, -self.shape.skew)
        )
        return type(self)(self.weights, -self.loc, self.scale, shape)

    def expect(self, values: Tensor) -> Tensor:
        """`[rows]`, the weighted mean of a value for each component."""
        return (self.weights * values).sum(1)

    def moments(self) -> dict[str, Tensor]:
        """The mean, variance, skewness and kurtosis, each `[rows]`. A normal has kurtosis 3."""
        shift, own_second, own_third, own_fourth = self.shape.moments()
        centre, cube = self.loc + self.scale * shift, self.scale**3
        mean = self.expect(centre)
        offset, noise, lean = centre - mean[:, None], self.scale**2 * own_second, cube * own_third
        square = offset**2
        variance = self.expect(square + noise)
        third = self.expect(offset * (square + 3 * noise) + lean)
        fourth = self.expect(
            square * (square + 6 * noise) + 4 * offset * lean + cube * self.scale * own_fourth
        )
        fourth = torch.where(third.isfinite(), fourth, torch.inf)
        skewness = third / (variance * variance.sqrt())
        return {"mean": mean, "variance": variance, "skewness": skewness, "kurtosis": fourth / variance**2}

    def cdf(self, x: Tensor) -> Tensor:
        """`[rows]`, the probability of at most `x` `[rows]`."""
        return self.expect(self.shape.cdf((x[:, None] - self.loc) / self.scale)).clamp(max=1)

    def quantile(self, level: float) -> Tensor:
        """The quantile `[rows]`, by bracketed Newton steps on the normal score, which is nearly linear.

        A row stops when it has converged, so its result does not depend on the other rows.
        """
        target = NormalDist().inv_cdf(level)
        weights, loc, scale = self._single
        shape, (least, most) = self.shape, self.shape.bracket(level)
        low, high = (loc + scale * least).amin(1).double(), (loc + scale * most).amax(1).double()
        x = (weights * (loc + scale * target)).sum(1).double()
        found, rows, precision = x.clone(), torch.arange(len(x)), 1 / scale
        for step in range(_MOST_STEPS):
            z = ((x.float()[:, None] - loc) * precision).clamp(-shape.reach, shape.reach)
            mass = (weights * shape.cdf(z)).sum(1).double()
            density = (weights * precision * shape.pdf(z)).sum(1).double()
            score = torch.special.ndtri(mass.clamp(1e-18, 1 - 1e-15))
            low, high = torch.where(score < target, x, low), torch.where(score < target, high, x)
            newton = x - (score - target) * _NORMAL.pdf(score) / density
            going = (score - target).abs() > _TOLERANCE
            trusted = (newton >= low) & (newton <= high) & (~going | (step % 6 < 5))
            x = found[rows] = torch.where(trusted, newton, torch.where(going, (low + high) / 2, x))
            if not going.any():
                break
            if not going.all():
                shape = shape[going]
                rows, x, low, high, weights, loc, precision = (
                    part[going] for part in (rows, x, low, high, weights, loc, precision)
                )
        return found

    def tail_mean(self, level: float, quantile: Tensor) -> Tensor:
        """`[rows]`, the mean below the `quantile` at `level`."""
        weights, loc, scale = self._single
        z = (quantile.float()[:, None] - loc) / scale
        return quantile - (weights * scale * self.shape.shortfall(z)).sum(1) / level

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mixture in float32, which is ample for a quantile, and clear of overflow and denormals."""
        weights = torch.where(self.weights < 1e-12, 0.0, self.weights)
        return weights.float(), self.loc.clamp(-1e6, 1e6).float(), self.scale.clamp(1e-12, 1e6).float()
