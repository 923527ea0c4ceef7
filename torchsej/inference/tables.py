"""Posterior summaries of parameters and states, and the tables that hold them by date."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import quantile_label
from torchsej.models.fields import State

LEVELS = (0.05, 0.5, 0.95)
STATISTICS = ["mean", "sd", *map(quantile_label, LEVELS)]
_BAND = {key: STATISTICS.index(key) for key in ("mean", "q05", "q95")}


@np.errstate(all="ignore")
def summarise(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """float64 `[..., 5]`, the `STATISTICS` of equally weighted `values` `[..., N]`.

    With `weights` `[N]` or `[T, N]`, the values are `[K, N]` and the result is `[K, 5]` or `[T, K, 5]`. They
    are then sorted once for all the dates. It uses numpy, which sorts some twenty times as fast as torch.
    """
    return _equally_weighted(values) if weights is None else _weighted(values.astype(np.float64), weights)


def _equally_weighted(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values).astype(np.float64, copy=False)
    quantiles = ordered[..., [math.ceil(level * values.shape[-1]) - 1 for level in LEVELS]]
    ordered -= quantiles[..., 1:2]  # from the median, so that a constant has an sd of exactly zero
    return _statistics(
        quantiles[..., 1], ordered.mean(-1), np.square(ordered, out=ordered).mean(-1), quantiles
    )


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A date's figures must not depend on the dates beside it, as the rounding of a matrix product would."""
    shares, rows = weights / weights.sum(-1, keepdims=True), []
    for own, order in zip(values, values.argsort(), strict=True):
        reached, middle = shares.take(order, -1).cumsum(-1), own[order[len(order) // 2]]
        quantiles = own[order[np.stack([(reached >= level).argmax(-1) for level in LEVELS], -1)]]
        terms = shares * (deviations := np.nan_to_num(own - middle))
        rows.append(_statistics(middle, terms.sum(-1), (terms * deviations).sum(-1), quantiles))
    return np.stack(rows, -2)


def _statistics(
    origin: np.ndarray, mean: np.ndarray, square: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """From the `mean` and the mean `square` of the deviations from an `origin`."""
    moments = np.stack([origin + mean, np.sqrt(np.maximum(square - mean**2, 0))], -1)
    return np.concatenate([moments, quantiles], -1)


class Columns:
    """Named arrays that grow by some rows at a time. A row, once added, never changes."""

    def __init__(self, arrays: Mapping[str, Any] | None = None) -> None:
        self._arrays = {name: np.array(np.asarray(rows)) for name, rows in (arrays or {}).items()}
        self._size = max(map(len, self._arrays.values()), default=0)

    def __len__(self) -> int:
        return self._size

    def extend(self, rows: Mapping[str, np.ndarray]) -> None:
        """A run saved by another release may have other names. Each is NaN where it was not reported."""
        start, end = self._size, self._size + max(map(len, rows.values()), default=0)
        for name in self._arrays | dict(rows):
            array = self._arrays.get(name)
            if array is None:
                array = np.full((start, *rows[name].shape[1:]), math.nan) if start else rows[name][:0]
            elif name not in rows and array.dtype.kind != "f":
                array = array.astype(float)
            if len(array) < end:
                array = np.concatenate(
                    [array, np.empty_like(array, shape=(end - len(array) + end // 4, *array.shape[1:]))]
                )
            array[start:end], self._arrays[name] = rows.get(name, math.nan), array
        self._size = end

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of the rows so far."""
        return {name: array[: self._size] for name, array in self._arrays.items()}


class SummaryTable:
    """The `STATISTICS` of some named quantities, one row per date."""

    def __init__(self, arrays: Mapping[str, Any] | None = None) -> None:
        self._columns = Columns(arrays)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """Undo `to_frame`."""
        names = [column.removesuffix("_mean") for column in frame.columns[:: len(STATISTICS)]]
        rows = frame.to_numpy().reshape(len(frame), len(names), len(STATISTICS))
        return cls({name: rows[:, k] for k, name in enumerate(names)})

    def add_draws(self, draws: State) -> None:
        """Add T dates from equally weighted draws `[T, S]`. One of `[T, S, d]` gives `name_1` to `name_d`."""
        self._columns.extend(
            {name: summarise(x.contiguous().numpy()) for name, x in draws.components().items()}
        )

    def add_weighted(self, values: Mapping[str, Tensor], weights: np.ndarray) -> None:
        """Add T dates on which the same `values` `[N]` of each quantity have `weights` `[T, N]`."""
        rows = summarise(torch.stack(list(values.values())).detach().cpu().numpy(), weights)
        self._columns.extend(dict(zip(values, rows.swapaxes(0, 1), strict=True)))

    def arrays(self) -> dict[str, np.ndarray]:
        """name -> `[dates, 5]`."""
        return self._columns.arrays()

    def bands(self, dates: int) -> dict[str, np.ndarray]:
        """The mean and 5-95% band of each quantity on the last `dates`, by their tags in `Progress`."""
        arrays = self.arrays().items()
        return {
            f"{name}/{key}": rows[-dates:, place] for name, rows in arrays for key, place in _BAND.items()
        }

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        """The rows, dated by the end of `index`; earlier dates are left empty."""
        arrays, size = self.arrays(), len(self._columns)
        columns = [f"{name}_{statistic}" for name in arrays for statistic in STATISTICS]
        rows = np.hstack([np.empty((size, 0)), *arrays.values()])
        return pd.DataFrame(rows, index[len(index) - size :], columns).reindex(index)
