"""A table as the engines read it, one period at a time, and the steps for a gap or a stale price."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.zero_returns import period_kinds
from torchsej.observations.kinds import MISSING, PARTIAL, STALE


@dataclass(frozen=True)
class Periods:
    """A series `[T]` or a table `[T, K]`, with each period's kind, uint8 `[T]`, on the host.

    A stale price is told from the earlier returns, so find the kinds of a whole series and then cut it up.
    """

    values: Tensor
    kinds: np.ndarray

    @classmethod
    def of(cls, model: Model, returns: Tensor | Self, earlier: Sequence[bool] = ()) -> Self:
        """A tensor is taken to begin its series, unless the `recent_zeros` before it are given."""
        return cls(returns, period_kinds(returns, model, earlier)) if isinstance(returns, Tensor) else returns

    @classmethod
    def concatenated(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(torch.cat([x.values for x in parts]), np.concatenate([x.kinds for x in parts]))

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: Any) -> Self:
        """The periods in a slice, or at an array of positions."""
        return type(self)(self.values[rows], self.kinds[rows])

    def split(self, size: int) -> list[Self]:
        return [self[first : first + size] for first in range(0, len(self), size)]

    def to(self, device: torch.device) -> Self:
        return type(self)(self.values.to(device), self.kinds)

    @property
    def gaps(self) -> np.ndarray:
        """Which periods lack any of the observed columns."""
        return (self.kinds == MISSING) | (self.kinds == PARTIAL)


@dataclass(frozen=True)
class Gap:
    """What is missing from a period.

    Attributes:
        rows: `[R, 1]`, the series that lack anything.
        everywhere: whether all of them do.
        partial: whether any of them has some of its columns.
    """

    rows: Tensor
    everywhere: bool
    partial: bool


@dataclass(frozen=True)
class Period:
    """One period of R series, where R is N, or 1 if the filters share one.

    Attributes:
        p: the parameters, with the period's covariates.
        y: `[R, 1, K]` for a vector. A scalar is `[N, 1]`, or if shared has no dimension.
        stale: `[R, 1]`, the series whose price is stale, if any is.
    """

    p: Params
    y: Tensor
    gap: Gap | None
    stale: Tensor | None


def one_by_one(model: Model, p: Params, periods: Periods, filters: int) -> Iterator[Period]:
    """From values `[T, R, K]` and kinds `[T, R]`. Those are on the host, so no step waits for the device."""
    table, size = periods.values, len(observed_columns(model))
    ys = table[:, :, None, :size]
    if not isinstance(model.observed, tuple):
        ys = ys[:, 0, 0, 0] if table.shape[1] == 1 else ys[..., 0]

    def rows_by_date(flags: np.ndarray) -> dict[int, Tensor]:
        dates = np.flatnonzero(flags.any(1)).tolist()
        rows = torch.from_numpy(flags[dates, :, None]).to(table.device) if dates else ()
        return dict(zip(dates, rows, strict=True))

    lacking, stale = periods.gaps, rows_by_date(periods.kinds == STALE)
    gaps = {
        t: Gap(rows, bool(lacking[t].all()), PARTIAL in periods.kinds[t])
        for t, rows in rows_by_date(lacking).items()
    }
    covariates = [column[..., None].expand(-1, filters, 1).unbind() for column in table[..., size:].unbind(2)]
    for t, y in enumerate(ys):
        dated = {name: column[t] for name, column in zip(model.covariates, covariates, strict=True)}
        yield Period(p.replace(**dated) if dated else p, y, gaps.get(t), stale.get(t))


def stand_in(y: Tensor, gap: Gap) -> Tensor:
    """`y` with a complete series' value in the other rows, which keeps NaN out of a step's gradient."""
    if gap.everywhere:
        return y.nan_to_num(0.0)
    complete = y.index_select(0, gap.rows[:, 0].int().argmin()[None]).detach()
    return torch.where(gap.rows.reshape(-1, *[1] * (y.ndim - 1)), complete, y)


def has_feedback(model: Model) -> bool:
    return type(model).feedback is not Model.feedback


def blind_step(
    model: Model, p: Params, state: State, y: Tensor, gap: Gap, noise: Noise
) -> tuple[State, Tensor]:
    """The bootstrap step, weighted by what there is of `y`. `feedback` gets a draw of the rest."""
    feeds_back = has_feedback(model)
    state, log_weight = model.transition(p, state, noise), y.new_zeros(())
    if not (feeds_back or gap.partial):
        return state, log_weight
    law = model.joint_observation(p, state)
    with torch.set_grad_enabled(feeds_back and torch.is_grad_enabled()):
        filled = noise.sample(law)
    if gap.partial:
        filled, log_weight = _conditioned(model, law, y, filled)
    return State(model.feedback(p, state, filled, noise)), log_weight


def _conditioned(model: Model, law: Distribution, y: Tensor, draw: Tensor) -> tuple[Tensor, Tensor]:
    """Given a `draw` from `law`: one that agrees with the columns that `y` has, and their log density."""
    seen = ~y.isnan()
    filled = torch.where(seen, y, draw)
    if isinstance(law, Independent) and not law.base_dist.event_shape:
        return filled, torch.where(seen, law.base_dist.log_prob(filled), 0.0).sum(-1)
    if not isinstance(law, MultivariateNormal):
        raise ValueError(
            f"A period lacks some of the columns of {model.name}, but its {type(law).__name__} has no known "
            "marginal. Use independent columns or a MultivariateNormal, or make the whole period NaN."
        )
    root = law.scale_tril  # a matrix that the particles share is factored once
    root = root[tuple(slice(None) if stride else slice(1) for stride in root.stride()[:-2])]
    covariance = root @ root.mT
    unit = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    factor = torch.linalg.cholesky_ex(torch.where(seen[..., None] & seen[..., None, :], covariance, unit)).L
    residual = torch.where(seen, filled - law.loc, 0.0)
    log_density = MultivariateNormal(torch.zeros_like(unit[0]), scale_tril=factor).log_prob(residual)
    correction = covariance @ torch.cholesky_solve((filled - draw)[..., None], factor)
    absent = (~seen).sum(-1, dtype=y.dtype) * math.log(2 * math.pi) / 2  # their standard normals, at zero
    return torch.where(seen, filled, draw + correction[..., 0]), log_density + absent
