"""Posterior summaries of parameters and states, and the tables that hold them by date."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.devices import on_host
from torchsej.filters.results import FilterState, quantile_label
from torchsej.inference.joint_draws import SharedFilters, draw_jointly
from torchsej.models.fields import Params, State
from torchsej.models.model import Model

LEVELS = (0.05, 0.5, 0.95)
STATISTICS = ["mean", "sd", *map(quantile_label, LEVELS)]
_BAND = {key: STATISTICS.index(key) for key in ("mean", "q05", "q95")}

# States are summarised from this many of the N M particles, since sorting them all would cost more than
# the filters. A mean is then good to 2% of the posterior sd.
STATE_DRAWS = 2048


@np.errstate(all="ignore")
def summarise(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """float64 `[K, 5]`, the `STATISTICS` of `values` `[K, N]`, under `weights` `[N]` or equal ones.

    It runs on every date, and numpy sorts some twenty times as fast as torch.
    """
    if weights is None:
        values = np.sort(values).astype(np.float64, copy=False)
        quantiles = values[:, [math.ceil(level * values.shape[1]) - 1 for level in LEVELS]]
    else:
        values, weights = values[:, weights > 0].astype(np.float64), weights[weights > 0]
        order = values.argsort()
        reached = weights[order].cumsum(1)
        places = (reached[:, None] < reached[:, None, -1:] * np.array(LEVELS)[:, None]).sum(2)
        quantiles = np.take_along_axis(values, np.take_along_axis(order, places, 1), 1)
    values = values - quantiles[:, 1:2]  # from the median, so that a constant has an sd of exactly zero
    shares = 1 / values.shape[1] if weights is None else weights / weights.sum()
    mean = (values * shares).sum(1)
    sd = np.sqrt((np.square(values - mean[:, None]) * shares).sum(1))
    return np.column_stack([quantiles[:, 1] + mean, sd, quantiles])


@torch.no_grad()
def reported_states(
    model: Model, p: Params, filters: FilterState | SharedFilters, weights: Tensor, generator: torch.Generator
) -> tuple[Params, State, tuple[str, ...]]:
    """Equally weighted joint draws over filters that have `weights` `[N]`, on the CPU.

    Gives the parameters, each `[STATE_DRAWS, 1]`, the states and derived quantities `[STATE_DRAWS, ...]`, and
    the names of those that are carried.
    """
    rows, drawn = draw_jointly(weights, filters, STATE_DRAWS, generator)
    rows = rows.to(next(iter(p.values())).device)
    p = Params({name: value.index_select(0, rows) for name, value in p.items()})
    values = State({name: value.to(rows.device, torch.float64) for name, value in drawn.values.items()})
    states = on_host({name: x[:, 0] for name, x in (values | model.derived(p, values)).items()})
    return Params(on_host(p)), State(states), drawn.carried


class Columns:
    """Named arrays that grow by a row at a time. A row, once added, never changes."""

    def __init__(self, arrays: Mapping[str, Any] | None = None) -> None:
        self._arrays = {name: np.array(np.asarray(rows)) for name, rows in (arrays or {}).items()}
        self._size = max(map(len, self._arrays.values()), default=0)

    def __len__(self) -> int:
        return self._size

    def append(self, row: Mapping[str, Any]) -> None:
        """A run saved by another release may have other names. Each is NaN where it was not reported."""
        for name, value in (dict.fromkeys(self._arrays, math.nan) | dict(row)).items():
            array = self._arrays.get(name)
            if array is not None and name not in row and array.dtype.kind != "f":
                array = self._arrays[name] = array.astype(float)
            if array is None:
                first = np.array([value])
                array = np.full((self._size + 1, *first.shape[1:]), math.nan) if self._size else first
                self._arrays[name] = array
            elif len(array) == self._size:
                array = self._arrays[name] = np.concatenate([array, array[: 1 + self._size // 4]])
            array[self._size] = value
        self._size += 1

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of the rows so far."""
        return {name: array[: self._size] for name, array in self._arrays.items()}


class Table:
    """The `STATISTICS` of some named quantities, one row per date."""

    def __init__(self, arrays: Mapping[str, Any] | None = None) -> None:
        self._columns = Columns(arrays)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """Undo `to_frame`."""
        names = [column.removesuffix("_mean") for column in frame.columns[:: len(STATISTICS)]]
        rows = frame.to_numpy().reshape(len(frame), len(names), len(STATISTICS))
        return cls({name: rows[:, k] for k, name in enumerate(names)})

    def append(self, draws: Mapping[str, Tensor], weights: Tensor | None = None) -> None:
        """Add a date from draws `[N]` of each quantity, equally weighted unless `weights` is given.

        A quantity of shape `[N, d]` is summarised as `name_1` to `name_d`.
        """
        scalars: dict[str, Tensor] = {}
        for name, x in draws.items():
            scalars |= (
                {name: x} if x.ndim == 1 else {f"{name}_{k}": y for k, y in enumerate(x.flatten(1).T, 1)}
            )
        if not scalars:  # a model may have no state
            return
        values = torch.stack(list(scalars.values())).detach().cpu().numpy()
        rows = summarise(values, None if weights is None else weights.cpu().numpy())
        self._columns.append(dict(zip(scalars, rows, strict=True)))

    def arrays(self) -> dict[str, np.ndarray]:
        """name -> `[dates, 5]`."""
        return self._columns.arrays()

    def bands(self) -> dict[str, float]:
        """The last date's mean and 5-95% band of each quantity, as `Progress.scalars`."""
        last = {name: rows[-1].tolist() for name, rows in self.arrays().items()}
        return {f"{name}/{key}": row[place] for name, row in last.items() for key, place in _BAND.items()}

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        """The rows, dated by the end of `index`; earlier dates are left empty."""
        arrays, size = self.arrays(), len(self._columns)
        columns = [f"{name}_{statistic}" for name in arrays for statistic in STATISTICS]
        rows = np.hstack([np.empty((size, 0)), *arrays.values()])
        return pd.DataFrame(rows, index[len(index) - size :], columns).reindex(index)
