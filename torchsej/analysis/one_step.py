"""The law of the next return, from joint draws of the parameters and the state."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Self

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from torchsej.analysis.mixture import Mixture
from torchsej.analysis.tail_noise import TailNoise
from torchsej.inference.posterior import PosteriorData
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import unvalidated_distributions

#: The tail probabilities of value at risk and expected shortfall, by the suffix of their columns.
RISK_LEVELS = {"01": 0.01, "05": 0.05}

_BANDWIDTH = 0.1  # of a sampled observation's sd
_FINAL_DRAWS, _FINAL_POINTS = 4096, 32


@dataclass(frozen=True)
class NextReturn:
    """A mixture over the draws and over the period's shocks, one to a row.

    Attributes:
        jump: for each component, the part of its mean that is due to the fields which last one period.
        diffusion: for each component, the variance of `Model.observation`.
        sampled: whether a law had no form to integrate over, so that random draws stand in its place.
    """

    law: Mixture
    jump: Tensor
    diffusion: Tensor
    sampled: bool

    @classmethod
    def of(cls, model: Model, p: Params, state: State, rows: range, points: int) -> Self:
        """The law under prepared parameters and states `[rows * draws, 1]`, with `points` shocks each."""
        size = len(next(iter({**p, **state}.values())))
        noise = TailNoise(rows, size // len(rows), points)
        unused = noise.generator.get_state()
        with unvalidated_distributions():
            moved = model.transition(p, state, noise)
            observed = model.observation(p, moved)
            if isinstance(observed, Normal):
                loc, scale = observed.loc, observed.scale
                calm = moved.replace(**{name: 0 * x for name, x in moved.items() if name not in state})
                jump, diffusion = loc - model.observation(p, calm).mean, scale**2
            else:
                draws = noise.sample(observed)
                centre = draws.mean(1, keepdim=True)
                loc = centre + math.sqrt(1 - _BANDWIDTH**2) * (draws - centre)
                scale = _BANDWIDTH * draws.std(1, keepdim=True)
                jump = diffusion = torch.full_like(centre, math.nan)
        usable = reduce(torch.logical_and, model.admissible(p).values(), loc.isfinite() & scale.isfinite())
        weights = torch.where(usable & (scale > 0), noise.log_weight.exp().nan_to_num(0.0), 0.0)
        parts = torch.broadcast_tensors(weights, loc, scale, jump, diffusion, weights.new_empty(size, 1))
        weights, loc, scale, jump, diffusion = (x.reshape(len(rows), -1) for x in parts[:-1])
        if not (kept := weights > 0).all():
            loc, jump, diffusion = (torch.where(kept, x, 0.0) for x in (loc, jump, diffusion))
            scale = torch.where(kept, scale, 1.0)
        law = Mixture(weights / weights.sum(1, keepdim=True), loc, scale)
        random = not torch.equal(unused, noise.generator.get_state())
        return cls(law, jump, diffusion, random or not isinstance(observed, Normal))

    @classmethod
    @torch.no_grad()
    def after(cls, posterior: PosteriorData, seed: int = 0) -> Self:
        """The law of the return after the last one, as one row, from all of the final draws."""
        model, (params, state) = in_double(posterior.model), posterior.sample(_FINAL_DRAWS, seed)
        p = model.prepare(Params(as_columns(params)))
        return cls.of(model, p, State(as_columns(state)), range(1), _FINAL_POINTS)

    def figures(self, periods_per_year: float) -> dict[str, Tensor]:
        """The moments and the risk figures, each `[rows]`."""
        law = self.law
        moments = law.moments()
        return {
            "mean": moments["mean"],
            "volatility": torch.sqrt(moments["variance"] * periods_per_year),
            "variance": moments["variance"],
            "diffusion_variance": law.expect(self.diffusion),
            "jump_variance": law.expect((self.jump - law.expect(self.jump)[:, None]) ** 2),
            "skewness": moments["skewness"],
            "kurtosis": moments["kurtosis"],
        } | risk_figures(law)


def risk_figures(law: Mixture) -> dict[str, Tensor]:
    """Value at risk and expected shortfall, as positive losses of log return."""
    figures = {}
    for suffix, level in RISK_LEVELS.items():
        quantile = law.quantile(level)
        figures[f"value_at_risk_{suffix}"] = -quantile
        figures[f"expected_shortfall_{suffix}"] = -law.tail_mean(level, quantile)
    return figures


def as_columns(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Draws `[N]` in the shape that a model takes: float64 `[N, 1]`."""
    return {name: x.detach().to("cpu", torch.float64)[:, None] for name, x in values.items()}


def in_double(model: Model) -> Model:
    """The model, or if it has tensors of its own a copy that takes `as_columns`."""
    return copy.deepcopy(model).to("cpu", torch.float64) if model.state_dict() else model


def is_one_series(posterior: PosteriorData) -> bool:
    """Whether the model has one observed column and no covariates, as forecasts require."""
    return isinstance(posterior.returns, pd.Series)


def require_one_series(posterior: PosteriorData) -> None:
    if not isinstance(posterior, PosteriorData):
        raise ValueError(f"Give a result of learn or load_run, not this {type(posterior).__name__}.")
    if not is_one_series(posterior):
        raise ValueError(
            f"{posterior.model.name} has several observations a period, or covariates, and forecasts are "
            "only for a single series of returns. Use the posterior's states, or its draws from sample()."
        )
