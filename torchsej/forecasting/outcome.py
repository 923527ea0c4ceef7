"""The column that is forecast, and its own law in a model that observes several."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    StudentT,
)

from torchsej.forecasting.no_trade import NoTrade
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.posterior import PosteriorData
from torchsej.models.columns import observed_columns, return_count
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.zero_returns import bounded, period_kinds
from torchsej.observations.kinds import STALE
from torchsej.spelling import require_known


@dataclass(frozen=True)
class Outcome:
    """One observed column of a run.

    Attributes:
        model: the run's, in float64 on the CPU.
        position: of the column among those observed.
        alone: a model of this column alone, if there is one: the run's own, or its `marginal`.
        values: the column, by date.
        covariates: `[dates, C]`.
        stale: by date, whether the column is a return that the filter skipped for its stale price.
    """

    model: Model
    position: int
    alone: Model | None
    values: pd.Series
    covariates: Tensor
    stale: np.ndarray

    @classmethod
    def of(cls, posterior: PosteriorData, column: str | None = None) -> Self:
        """By default the first column."""
        if not isinstance(posterior, PosteriorData):
            raise ValueError(f"Give a result of learn or load_run, not this {type(posterior).__name__}.")
        model, names = in_double(posterior.model), observed_columns(posterior.model)
        column = names[0] if column is None else column
        require_known(f"observed column of {model.name},", column, names)
        table, position = pd.DataFrame(posterior.returns), names.index(column)
        alone = model.marginal(column) if isinstance(model.observed, tuple) else model
        covariates = torch.tensor(table.iloc[:, len(names) :].to_numpy(float))
        stale = (period_kinds(table.to_numpy(float), model) == STALE) & (position < return_count(model))
        return cls(model, position, alone, table.iloc[:, position], covariates, stale)

    @cached_property
    def no_trade(self) -> NoTrade:
        """For each date, and at -1 for the period after the last."""
        return NoTrade.fitted(self.stale)

    @property
    def among_several(self) -> bool:
        return isinstance(self.model.observed, tuple)

    def bound(self, draws: Mapping[str, Tensor], covariates: Tensor) -> tuple[Params, State]:
        """Joint draws `[rows, draws]` as the model takes them, with their `covariates` `[rows, C]`."""
        flat = as_columns({name: x.flatten(0, 1) for name, x in draws.items()})
        size = len(next(iter(flat.values())))
        p = self.model.prepare(Params({name: flat.pop(name) for name in self.model.priors}))
        dated = covariates.repeat_interleave(size // len(covariates), 0).T[..., None]
        return p.replace(**dict(zip(self.model.covariates, dated, strict=True))), State(flat)

    def transition(self, p: Params, state: State, noise: Noise) -> State:
        return (self.model if self.alone is None else self.alone).transition(p, state, noise)

    def observation(self, p: Params, state: State) -> Distribution:
        """The law of the column, whatever the period's other columns turn out to be."""
        if self.alone is not None:
            return self.alone.observation(p, state)
        joint, k = self.model.joint_observation(p, state), self.position
        law = joint.base_dist if isinstance(joint, Independent) else joint
        if isinstance(law, Normal | MultivariateNormal | LowRankMultivariateNormal):
            return Normal(law.mean[..., k], law.stddev[..., k])
        if isinstance(law, StudentT):
            return StudentT(law.df[..., k], law.loc[..., k], law.scale[..., k])
        return _Component(joint, k)

    def log_weight(self, p: Params, state: State, y: Tensor, noise: Noise) -> Tensor:
        """The log of an unbiased estimate of the column's density at `y`, from the state before."""
        if self.alone is not None:
            return bounded(self.alone, self.alone.step)(p, state, y, noise)[1]
        return self.observation(p, self.transition(p, state, noise)).log_prob(y)


class _Component(Distribution):
    """One entry of a random vector. Its density is NaN unless the entries are independent."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, joint: Distribution, position: int) -> None:
        super().__init__(joint.batch_shape, validate_args=False)
        self.joint, self.position = joint, position

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.joint.expand(batch_shape), self.position)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.joint.sample(sample_shape)[..., self.position]

    def log_prob(self, value: Tensor) -> Tensor:
        if isinstance(self.joint, Independent) and not self.joint.base_dist.event_shape:
            return self.joint.base_dist.log_prob(value[..., None])[..., self.position]
        return torch.full_like(value, torch.nan)
