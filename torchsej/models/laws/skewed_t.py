"""Hansen's (1994) skewed t: two halves of a Student t, of different widths, joined at the mode."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, Gamma, StudentT
from torch.distributions.utils import broadcast_all

from torchsej.models.priors.prior import Transformed

_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(12))


def degrees_of_freedom_prior() -> Distribution:
    """Above 2, so that there is a variance. Its mode is 12, and it leaves room for nearly normal errors."""
    return Transformed(Gamma(2.0, 0.1), [AffineTransform(2.0, 1.0)])


def log_peak(df: Tensor) -> Tensor:
    """The log density at zero of a Student t of scale one. It needs float64 where `df` is large."""
    return torch.lgamma((df + 1) / 2) - torch.lgamma(df / 2) - torch.log(math.pi * df) / 2


def mean_size(df: Tensor, peak: Tensor | None = None) -> Tensor:
    """E|T| for a Student t of scale one. `peak` is `log_peak(df)`, if it has been computed beforehand."""
    return 2 * torch.exp(log_peak(df) if peak is None else peak) * df / (df - 1)


def standardised(df: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """The `loc` and `scale` that give a `SkewedT` mean zero and variance one."""
    mean = 2 * skew * mean_size(df)
    scale = torch.rsqrt((1 + 3 * skew**2) * df / (df - 2) - mean**2)
    return -mean * scale, scale


def downside_share(df: Tensor, skew: Tensor) -> Tensor:
    """The part of a `SkewedT`'s variance that comes from below its mean."""
    (loc, scale), left = standardised(df, skew), 1 - skew
    law, points = SkewedT(df, loc, scale, skew), [loc * (1 + node) / 2 for node in _NODES]
    size = mean_size(df, law.peak)
    below_mode = (scale * left) ** 2 * df / (df - 2) - 2 * loc * scale * left * size + loc**2
    between = sum(w * x**2 * law.log_prob(x).exp() for w, x in zip(_WEIGHTS, points, strict=True))
    return left / 2 * below_mode - loc / 2 * between


class SkewedT(Distribution):
    """Its mode is `loc`. Below that it has the scale `scale (1 - skew)`, and above it `scale (1 + skew)`.

    Args:
        peak: `log_peak(df)`, if it has been computed beforehand.
    """

    arg_constraints = {}  # noqa: RUF012
    has_rsample = False

    def __init__(
        self, df: Tensor, loc: Tensor, scale: Tensor, skew: Tensor, peak: Tensor | None = None
    ) -> None:
        self.df, self.loc, self.scale, self.skew = broadcast_all(df, loc, scale, skew)
        self.peak = log_peak(df) if peak is None else peak
        super().__init__(self.loc.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.df, self.loc.expand(batch_shape), self.scale, self.skew, self.peak)

    @property
    def mean(self) -> Tensor:
        return self.loc + 2 * self.scale * self.skew * mean_size(self.df, self.peak)

    def log_prob(self, value: Tensor) -> Tensor:
        gap = value - self.loc
        t = gap / (self.scale * torch.where(gap < 0, 1 - self.skew, 1 + self.skew))
        return self.peak - torch.log(self.scale) - (self.df + 1) / 2 * torch.log1p(t * t / self.df)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        size = StudentT(self.df, validate_args=False).sample(sample_shape).abs()
        return self.loc + self.scale * size * signed_width(self.skew, torch.rand_like(size))


def signed_width(skew: Tensor, uniform: Tensor) -> Tensor:
    """Draw a side of the mode: `skew - 1` below it, and `skew + 1` above."""
    return torch.where(uniform < (1 - skew) / 2, skew - 1, skew + 1)
