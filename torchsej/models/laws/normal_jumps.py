"""A normal return plus a random number of normal jumps, for every model that has them.

Given `n` jumps of mean `p.jump_mean` and sd `p.jump_sd`, the return is normal. Its law is therefore a
mixture over `n`, and a filter can integrate the jumps out of its weights.
"""

import copy
import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, StudentT

from torchsej.models.fields import Params, State
from torchsej.models.noise import Noise
from torchsej.models.priors.calm import VolatilityScaled

#: The terms of a mixture: each a number of jumps and its log probability. The first is for no jump.
Counts = Sequence[tuple[Tensor | int, Tensor]]

#: The powers of `Scaling` for the parameters of `size_priors`.
SIZE_POWERS = {"jump_mean": 1, "jump_sd": 1}

_TAIL_DEGREES = 8


class JumpMixture:
    """What a return says about its jumps.

    Args:
        residual: the return less the mean of its diffusive part.
        variance: that of the diffusive part, over one period.
    """

    def __init__(self, p: Params, counts: Counts, residual: Tensor, variance: Tensor) -> None:
        self._variance, self._counts = variance, [n for n, _ in counts]
        self._jumps, self._gains, exponents, precisions = [], [], [], []
        for n, log_probability in counts:
            precision, surprise = 1 / (variance + n * p.jump_sd**2), residual - n * p.jump_mean
            gain = n * p.jump_sd**2 * precision
            exponents.append(log_probability - surprise**2 * precision / 2)
            precisions.append(precision)
            self._gains.append(gain)
            self._jumps.append(n * p.jump_mean + gain * surprise)
        largest = reduce(torch.maximum, exponents).detach()
        terms = [torch.exp(x - largest) * torch.sqrt(t) for x, t in zip(exponents, precisions, strict=True)]
        total = reduce(add, terms)
        inverse = 1 / total
        self._shares = [term * inverse for term in terms]
        self.log_density = largest + torch.log(total) - math.log(2 * math.pi) / 2

    def expected(self) -> dict[str, Tensor]:
        """The fields that a filter reports: the probability of any jump, and the mean of their sum."""
        shares, jumps = self._shares[1:], self._jumps[1:]
        return {
            "jump_probability": reduce(add, shares).clamp(max=1),
            "jump": reduce(add, (share * jump for share, jump in zip(shares, jumps, strict=True))),
        }

    def draw(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """The number of jumps and their sum, from their posterior."""
        term = noise.categorical(self._shares)
        count = mean = gain = torch.zeros_like(term)
        for k in range(1, len(self._counts)):
            chosen = term == k
            count = torch.where(chosen, self._counts[k], count)
            mean, gain = torch.where(chosen, self._jumps[k], mean), torch.where(chosen, self._gains[k], gain)
        # The bound keeps the root's gradient finite where there is no jump.
        return count, mean + torch.sqrt((gain * self._variance).clamp(min=1e-30)) * noise.normal()

    def select(self, rows: Tensor) -> Self:
        """The mixtures in `rows`, which may repeat."""
        chosen = copy.copy(self)
        chosen._variance, chosen.log_density = self._variance[rows], self.log_density[rows]
        chosen._counts = [n[rows] if isinstance(n, Tensor) else n for n in self._counts]
        chosen._jumps, chosen._gains, chosen._shares = (
            [term[rows] for term in terms] for terms in (self._jumps, self._gains, self._shares)
        )
        return chosen


def at_most_one(probability: Tensor) -> Counts:
    """A Bernoulli count."""
    return [(0, torch.log1p(-probability)), (1, torch.log(probability))]


def poisson_head(mean: Tensor, terms: int) -> Counts:
    """The Poisson counts below `terms`."""
    log_mean = torch.log(mean)
    return [(0, -mean), *((n, n * log_mean - mean - math.lgamma(n + 1)) for n in range(1, terms))]


def poisson_sampled(mean: Tensor, terms: int, noise: Noise) -> Counts:
    """The Poisson counts below `terms`, and one drawn count that stands for all the others.

    That count is geometric, and weighted by Poisson over geometric, so the density is unbiased for any mean.
    It is so for any geometric law too, which a gradient therefore holds fixed.
    """
    held = mean.detach()
    decay = torch.log1p(1 / (held + 0.5))
    excess = torch.floor(noise.exponential() / decay)
    n, log_geometric = terms + excess, -torch.log(held + 1.5) - decay * excess
    return [*poisson_head(mean, terms), (n, n * torch.log(mean) - mean - torch.lgamma(n + 1) - log_geometric)]


def with_jumps(p: Params, state: State, count: Tensor, noise: Noise) -> State:
    """`state` with a blind draw of `count` jumps, under the names that `JumpMixture.expected` uses."""
    jump = count * p.jump_mean + torch.sqrt(count) * p.jump_sd * noise.normal()
    return state.replace(jump_probability=count.clamp(max=1), jump=jump)


def mean_price_jump(p: Params) -> Tensor:
    """E[exp(jump) - 1], by which a drift is compensated."""
    return torch.expm1(p.jump_mean + p.jump_sd**2 / 2)


def mean_square_jump(p: Params) -> Tensor:
    """E[jump**2]."""
    return p.jump_mean**2 + p.jump_sd**2


def heavy_tailed(residual: Tensor, variance: Tensor) -> Tensor:
    """A Student-t log density in place of a normal one, for a lookahead.

    A guess with lighter tails than the true predictive would give the auxiliary filter unbounded weights.
    """
    half = _TAIL_DEGREES / 2
    constant = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(_TAIL_DEGREES * math.pi) / 2
    spread = torch.log1p(residual**2 / (_TAIL_DEGREES * variance))
    return constant - torch.log(variance) / 2 - (half + 0.5) * spread


def heavy_tailed_mixture(p: Params, counts: Counts, residual: Tensor, variance: Tensor) -> Tensor:
    """The mixture's log density with each term made `heavy_tailed`."""
    terms = (
        log_probability + heavy_tailed(residual - n * p.jump_mean, variance + n * p.jump_sd**2)
        for n, log_probability in counts
    )
    return reduce(torch.logaddexp, terms)


def size_priors(dt: float) -> dict[str, Distribution]:
    """A jump is what stands out from one period's diffusion, so its scale follows the period: 3% if daily."""
    scale = min(0.5 * math.sqrt(dt), 0.1)
    return {
        "jump_mean": VolatilityScaled(StudentT(3, 0.0, scale)),
        "jump_sd": VolatilityScaled(LogNormal(math.log(scale), 1.2)),
    }


def poisson_priors(dt: float) -> dict[str, Distribution]:
    """The rate, with a median of one jump in 50 periods, and the sizes."""
    return {"jump_rate": LogNormal(math.log(0.02 / dt), 1.5), **size_priors(dt)}
