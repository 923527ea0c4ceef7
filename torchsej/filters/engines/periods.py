"""A table as the engines read it, one period at a time, and the step for a period with a gap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from torchsej.models.columns import observed_columns, return_count
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise

#: The kinds of period: with all of the observed columns, with none, and with some.
COMPLETE, MISSING, PARTIAL = range(3)


def kinds_of(model: Model, returns: Tensor) -> np.ndarray:
    """uint8 `[T]`: the kind of each period of a series `[T]` or a table `[T, K]`."""
    missing = np.isnan(returns.detach().cpu().numpy().reshape(len(returns), -1))
    if not missing.any():
        return np.zeros(len(returns), np.uint8)
    missing = missing[:, : return_count(model)]
    return np.where(missing.all(1), MISSING, PARTIAL * missing.any(1)).astype(np.uint8)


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
    """

    p: Params
    y: Tensor
    gap: Gap | None


def periods(model: Model, p: Params, table: Tensor, filters: int) -> Iterator[Period]:
    """From `table` `[T, R, K]`. The gaps are found beforehand, so that no step waits for the device."""
    size = len(observed_columns(model))
    ys = table[:, :, None, :size]
    if not isinstance(model.observed, tuple):
        ys = ys[:, 0, 0, 0] if table.shape[1] == 1 else ys[..., 0]
    gaps: dict[int, Gap] = {}
    if not table.is_meta and (missing := table[..., : return_count(model)].isnan()).any():
        some, whole = missing.any(2), missing.all(2)
        kinds = torch.stack([some.any(1), some.all(1), (some & ~whole).any(1)], 1).tolist()
        gaps = {
            t: Gap(some[t, :, None], every, partial) for t, (gap, every, partial) in enumerate(kinds) if gap
        }
    covariates = [column[..., None].expand(-1, filters, 1).unbind() for column in table[..., size:].unbind(2)]
    for t, y in enumerate(ys):
        dated = {name: column[t] for name, column in zip(model.covariates, covariates, strict=True)}
        yield Period(p.replace(**dated) if dated else p, y, gaps.get(t))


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
