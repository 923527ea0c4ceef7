"""The law of the next return, from joint draws of the parameters and the state."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, StudentT

from torchsej.forecasting.levels import LARGEST_EXCESS, RISK_LEVELS, risk_levels
from torchsej.forecasting.mixture import Mixture
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.shapes import SkewedTShape
from torchsej.forecasting.tail_noise import TailNoise
from torchsej.inference.posterior import PosteriorData
from torchsej.models.fields import Params, State
from torchsej.models.laws.skewed_t import SkewedT
from torchsej.models.noise import unvalidated_distributions
from torchsej.seeds import derive_seed

#: Gauss-Legendre points on (-1, 1), for a tail's mean in money.
_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(32))
_WIPED_OUT = 20.0  # a fall in the log price that leaves nothing of a long position
_BANDWIDTH = 0.1  # of a sampled observation's sd
_UNUSED_DF = 10.0  # for a component of no weight, whose moments must only be finite
#: The period after the last is integrated so many times over, each from so many draws and shocks.
REPLICATES, _FINAL_DRAWS, _FINAL_POINTS = 16, 256, 32


@dataclass(frozen=True)
class NextReturn:
    """A mixture over the draws and over the period's shocks, one to a row.

    Attributes:
        law: that of a period in which the price moves.
        no_trade: for each row, the chance that it does not.
        jump: for each component, the part of its mean that is due to the fields which last one period.
        diffusion: for each component, the variance of `Model.observation`.
        sampled: whether a law had no form to integrate over, so that random draws stand in its place.
    """

    law: Mixture
    jump: Tensor
    diffusion: Tensor
    sampled: bool
    no_trade: Tensor

    @classmethod
    def of(
        cls, outcome: Outcome, p: Params, state: State, rows: range, points: int, dates: slice | int = -1
    ) -> Self:
        """The law under prepared parameters and states `[rows * draws, 1]`, with `points` shocks each.

        The rows are of the period after the last, or of the run's `dates`.
        """
        noise = _noise(p, state, rows, points)
        unused = noise.generator.get_state()
        with unvalidated_distributions():
            moved = outcome.transition(p, state, noise)
            observed = outcome.observation(p, moved)
            if isinstance(observed, Normal | StudentT | SkewedT):
                loc, scale = observed.loc, observed.scale
                calm = moved.replace(**{name: 0 * x for name, x in moved.items() if name not in state})
                jump, smoothed = observed.mean - outcome.observation(p, calm).mean, False
            else:
                draws = noise.sample(observed)
                centre = draws.mean(1, keepdim=True)
                loc = centre + math.sqrt(1 - _BANDWIDTH**2) * (draws - centre)
                scale = _BANDWIDTH * draws.std(1, keepdim=True)
                jump, smoothed = torch.full_like(centre, math.nan), True
        conditions = outcome.model.admissible(p).values()
        usable = reduce(torch.logical_and, conditions, loc.isfinite() & scale.isfinite() & (scale > 0))
        weights = torch.where(usable, noise.log_weight.exp().nan_to_num(0.0), 0.0)
        # torch's own `broadcast_shapes` loads sympy, which takes a third of a second.
        weights = weights.expand(np.broadcast_shapes(weights.shape, jump.shape, (noise.shape[0], 1)))
        kept = None if (weights > 0).all() else weights > 0

        def by_row(x: Tensor, otherwise: float = 0.0) -> Tensor:
            x = x.expand_as(weights) if kept is None else torch.where(kept, x, otherwise)
            return x.reshape(len(rows), -1)

        shares = by_row(weights)
        law = Mixture(shares / shares.sum(1, keepdim=True), by_row(loc), by_row(scale, 1.0))
        if isinstance(observed, StudentT | SkewedT):
            skew = observed.skew if isinstance(observed, SkewedT) else torch.zeros_like(observed.df)
            law = replace(law, shape=SkewedTShape(by_row(observed.df, _UNUSED_DF), by_row(skew)))
        diffusion = law.scale**2 * (math.nan if smoothed else law.shape.moments()[1])
        sampled = smoothed or not torch.equal(unused, noise.generator.get_state())
        return cls(law, by_row(jump), diffusion, sampled, outcome.no_trade[dates].chance.reshape(-1))

    @classmethod
    @torch.no_grad()
    def replicated(
        cls, posterior: PosteriorData, outcome: Outcome, covariates: Tensor, seed: int, effort: int = 1
    ) -> Self:
        """The law after the last date, given its `covariates` `[1, C]`, in rows of independent draws."""
        seeds = [derive_seed(seed, "replicate", i) for i in range(REPLICATES)]
        each = [
            params | state for params, state in (posterior.sample(effort * _FINAL_DRAWS, x) for x in seeds)
        ]
        draws, first = {name: torch.stack([x[name] for x in each]) for name in each[0]}, seeds[0] % 2**20
        return cls.of(
            outcome, *outcome.bound(draws, covariates), range(first, first + REPLICATES), _FINAL_POINTS
        )

    @classmethod
    def after(cls, posterior: PosteriorData, seed: int = 0) -> Self:
        """The law of the first column after the last date, as one row, for a model with no covariates."""
        rows = cls.replicated(posterior, Outcome.of(posterior), torch.empty(1, 0), seed)
        jump, diffusion = rows.jump.reshape(1, -1), rows.diffusion.reshape(1, -1)
        return replace(rows, law=rows.law.merged(), jump=jump, diffusion=diffusion)

    @property
    def whole(self) -> Mixture:
        """The law of the return, whether the price moves or not."""
        return self.law.or_zero(self.no_trade)

    def figures(
        self,
        periods_per_year: float,
        levels: Mapping[str, float] = RISK_LEVELS,
        position: float | None = None,
    ) -> dict[str, Tensor]:
        """The moments and the risk figures, each `[rows]`."""
        law, whole, traded = self.law, self.whole, 1 - self.no_trade
        moments = whole.moments()
        return {
            "mean": moments["mean"],
            "volatility": torch.sqrt(moments["variance"] * periods_per_year),
            "variance": moments["variance"],
            "diffusion_variance": traded * law.expect(self.diffusion),
            "jump_variance": traded * law.expect((self.jump - law.expect(self.jump)[:, None]) ** 2),
            "skewness": moments["skewness"],
            "kurtosis": moments["kurtosis"],
        } | risk_figures(whole, levels, position)


def next_risk(posterior: PosteriorData) -> dict[str, float] | None:
    """The `risk_figures` of the period after the last, at 1%, 2.5% and 5%.

    None for a model that needs that period's covariates, or has no forecasts.
    """
    if not posterior.model.covariates:
        with suppress(ValueError, NotImplementedError):
            coming = risk_figures(NextReturn.after(posterior).whole, risk_levels([0.025]))
            return {name: float(value) for name, value in coming.items()}
    return None


def risk_figures(
    law: Mixture, levels: Mapping[str, float] = RISK_LEVELS, position: float | None = None
) -> dict[str, Tensor]:
    """Value at risk and expected shortfall as losses: of log return, or in money for a `position`."""
    figures, side = dict[str, Tensor](), math.copysign(1, position or 1)
    law = law if side > 0 else law.mirrored()
    for suffix, level in levels.items():
        quantile = law.quantile(level)
        if position is None:
            risk, shortfall = -quantile, -law.tail_mean(level, quantile)
        else:
            risk = -position * torch.expm1(side * quantile)
            shortfall = risk + abs(position) * _excess_in_money(law, quantile, side) / level
        figures |= {f"value_at_risk_{suffix}": risk, f"expected_shortfall_{suffix}": shortfall}
    return figures


def _excess_in_money(law: Mixture, quantile: Tensor, side: float) -> Tensor:
    """The integral of `exp(side x) cdf(x)` below `quantile`, on points that spread out geometrically."""
    unit = law.expect(law.scale) / 4
    span, total = torch.log1p((_WIPED_OUT if side > 0 else LARGEST_EXCESS) / unit) / 2, 0 * quantile
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        reach = unit * torch.exp(span * (1 + node))
        x = quantile + unit - reach
        total = total + weight * span * reach * torch.exp(side * x) * law.cdf(x)
    return total


def log_scores(outcome: Outcome, p: Params, state: State, rows: range, points: int) -> Tensor:
    """The log density of the values on `rows` under `NextReturn.law`; zero where one is missing or stale."""
    y = torch.tensor(np.where(outcome.stale[rows], math.nan, outcome.values.to_numpy()[rows]))
    noise = _noise(p, state, rows, points)
    each = y.nan_to_num(0.0).repeat_interleave(noise.shape[0] // len(rows))[:, None]
    with unvalidated_distributions():
        log_density = outcome.log_weight(p, state, each, noise).expand(noise.shape)
    usable = reduce(torch.logical_and, outcome.model.admissible(p).values(), log_density < math.inf)
    joint, total = (
        torch.where(usable, x, -math.inf).reshape(len(rows), -1).logsumexp(1)
        for x in (noise.log_weight + log_density, noise.log_weight)
    )
    return torch.where(y.isnan(), 0.0, joint - total)


def _noise(p: Params, state: State, rows: range, points: int) -> TailNoise:
    return TailNoise(rows, len(next(iter({**p, **state}.values()))) // len(rows), points)
