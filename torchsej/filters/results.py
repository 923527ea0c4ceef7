"""What a filter returns."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.resampling import cumulative_weights, multinomial
from torchsej.models.fields import State


@dataclass(frozen=True)
class FilterState:
    """N weighted clouds of M particles after `time` observations, before any resampling.

    Attributes:
        values: the states, and what else the last step reported, each `[N, M]` or `[N, M, d]`.
        log_weights: `[N, M]`, not normalised; all -inf in a row whose likelihood is zero.
        ancestors: `[N, M]`, each particle's parent in the cloud of the period before.
        carried: the names in `values` that the next step reads.
        zeros: for each series, or once if the filters share one, which of its latest returns were zero.
    """

    values: State
    log_weights: Tensor
    ancestors: Tensor
    carried: tuple[str, ...]
    time: int
    zeros: tuple[tuple[bool, ...], ...] = ()

    @property
    def weights(self) -> Tensor:
        """`[N, M]`. A row sums to one, or to zero if its likelihood is zero."""
        return torch.softmax(self.log_weights, 1).nan_to_num(0.0)

    def select(self, rows: Tensor) -> Self:
        """The filters in `rows`, which may repeat."""
        zeros = self.zeros
        if len(zeros) > 1:
            zeros = tuple(map(self.zeros_of, torch.arange(len(self.log_weights))[rows.cpu()].tolist()))
        return replace(self.mapped(lambda x: x[rows]), zeros=zeros)

    def zeros_of(self, row: int) -> tuple[bool, ...]:
        """The entry of `zeros` for one filter, from which the next call tells a stale price."""
        return self.zeros[row % len(self.zeros)] if self.zeros else ()

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy with the filters in `rows` replaced by those of `other`, in order."""
        return self.mapped(lambda x, y: x.index_copy(0, rows.to(x.device), y.to(x.dtype)), other)

    def joined(self, *others: Self) -> Self:
        """These filters, then those of `others`."""
        return self.mapped(lambda *parts: torch.cat(parts), *others)

    def thinned(self, generator: torch.Generator) -> Self:
        """One particle of each cloud, drawn by weight."""
        chosen = multinomial(self.weights, 1, generator)
        return self.mapped(lambda x: take_particles(x, chosen))

    def repeated(self, particles: int) -> Self:
        """Clouds of one particle, as so many copies of it."""
        return self.mapped(lambda x: x.expand(-1, particles, *x.shape[2:]))

    def detach(self) -> Self:
        """The same clouds, cut off from the gradient of what led to them."""
        return self.mapped(Tensor.detach)

    def mapped(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """`function` of each tensor, and of the same tensor of `others`."""
        states = self, *others
        return replace(
            self,
            values=State({name: function(*(x.values[name] for x in states)) for name in self.values}),
            log_weights=function(*(x.log_weights for x in states)),
            ancestors=function(*(x.ancestors for x in states)),
        )


@dataclass(frozen=True)
class History:
    """The clouds that a call began with, and then those after each of its T dates.

    Attributes:
        scalars: float32 `[N, T + 1, K, M]`, the rows of `TracedModel.scalars`. At first only the carried
            ones have values.
        log_weights: `[N, T + 1, M]`, each up to a constant. All is zero after a cloud that has no weight.
        ancestors: int32 `[N, T, M]`: the parent in cloud `t` of each particle of cloud `t + 1`.
    """

    scalars: Tensor
    log_weights: Tensor
    ancestors: Tensor


@dataclass(frozen=True)
class FilterResult:
    """N filters over T observations.

    Attributes:
        increments: float64 `[N, T]`, log p(y_t | earlier returns); -inf once a row's likelihood is zero.
        ess: `[N, T]`, the effective sample size of each day's weights.
        means: name -> `[N, T]` or `[N, T, d]`, filtered means; NaN once a row's likelihood is zero.
        state: the last clouds, from which a later call can go on.
        quantiles: name -> `[N, T, Q]` or `[N, T, d, Q]`, at `levels`, if they were asked for.
        index: the returns' dates, if they had any.
        series: for a batch, each row's dates or positions. Past its end a row has increments and ESS of zero
            and means of NaN, and its `state` is that of its own last period.
        engine: what ran the filters: "fused", "triton" or "torch".
        history: the clouds of every date, if they were asked for.
        sample: name -> `[T, size, ...]`, a sample of the states after every date, if one was asked for.
    """

    increments: Tensor
    ess: Tensor
    means: dict[str, Tensor]
    state: FilterState
    quantiles: dict[str, Tensor] = field(default_factory=dict)
    levels: tuple[float, ...] = ()
    index: pd.Index | None = None
    series: tuple[pd.Index, ...] = ()
    engine: str = "torch"
    history: History | None = None
    sample: State | None = None

    @property
    def log_likelihood(self) -> Tensor:
        """float64 `[N]`, of the returns in this call. Its exponential is unbiased."""
        return self.increments.sum(1)

    def to_frame(self, row: int = 0) -> pd.DataFrame:
        """One filter's results by date, in columns such as `v1_mean` and `v1_q05`."""
        columns = {"log_likelihood_increment": self.increments[row], "ess": self.ess[row]}
        statistics = {"mean": State(self.means).components()}
        for q, level in enumerate(self.levels):
            statistics[quantile_label(level)] = State(
                {k: x[..., q] for k, x in self.quantiles.items()}
            ).components()
        for name in statistics["mean"]:
            columns |= {f"{name}_{label}": fields[name][row] for label, fields in statistics.items()}
        index = self.series[row] if self.series else self.index
        periods = None if index is None else len(index)
        return pd.DataFrame({name: x[:periods].detach().cpu().numpy() for name, x in columns.items()}, index)


def in_sequence(pieces: Sequence[FilterResult]) -> FilterResult:
    """The results of consecutive pieces of a series, as one."""
    last = pieces[-1]
    return replace(
        last,
        increments=torch.cat([x.increments for x in pieces], 1),
        ess=torch.cat([x.ess for x in pieces], 1),
        means={name: torch.cat([x.means[name] for x in pieces], 1) for name in last.means},
        quantiles={name: torch.cat([x.quantiles[name] for x in pieces], 1) for name in last.quantiles},
    )


def side_by_side(parts: Sequence[FilterResult]) -> FilterResult:
    """The filters of several results, as one. The shorter are padded."""
    periods = max(x.increments.shape[1] for x in parts)

    def joined(tensors: Iterable[Tensor], fill: float) -> Tensor:
        padding = ((x, x.new_full((len(x), periods - x.shape[1], *x.shape[2:]), fill)) for x in tensors)
        return torch.cat([torch.cat(pair, 1) for pair in padding])

    first = parts[0]
    return replace(
        first,
        increments=joined((x.increments for x in parts), 0),
        ess=joined((x.ess for x in parts), 0),
        means={name: joined((x.means[name] for x in parts), math.nan) for name in first.means},
        quantiles={name: joined((x.quantiles[name] for x in parts), math.nan) for name in first.quantiles},
        state=replace(
            first.state.joined(*(x.state for x in parts[1:])), time=max(x.state.time for x in parts)
        ),
    )


def aligned(tensor: Tensor, field: Tensor) -> Tensor:
    """`tensor` `[N, M]`, with a dimension of one for each further one that `field` has."""
    return tensor if field.ndim == 2 else tensor.reshape(*tensor.shape, *[1] * (field.ndim - 2))


def take_particles(field: Tensor, chosen: Tensor) -> Tensor:
    """The particles `chosen` `[N, count]` of a field `[N, M, ...]`."""
    return field.gather(1, aligned(chosen, field).expand(-1, -1, *field.shape[2:]))


def quantile_label(level: float) -> str:
    """`q05` for 0.05."""
    return f"q{100 * level:02g}"


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the last dimension. A value of zero weight is ignored, even an infinite one."""
    return (torch.where(weights > 0, values, 0) * weights).sum(-1) / weights.sum(-1)


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Sequence[float]) -> Tensor:
    """`[..., Q]`: over the last dimension, the smallest values whose cumulative weights reach `levels`."""
    ordered, order = values.sort(-1)
    cumulative = cumulative_weights(weights.expand_as(values).gather(-1, order))
    total = cumulative[..., -1:]
    positions = torch.searchsorted(cumulative, total * total.new_tensor(levels)).clamp(
        max=values.shape[-1] - 1
    )
    return torch.where(total > 0, ordered.gather(-1, positions), math.nan)
