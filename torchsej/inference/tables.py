"""Posterior summaries of parameters and states, and the tables that hold them by date."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import FilterState, quantile_label, weighted_mean, weighted_quantiles
from torchsej.inference.execution.bank import Filters
from torchsej.inference.joint_draws import draw_jointly
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.seeds import make_generator

LEVELS = (0.05, 0.5, 0.95)
STATISTICS = ["mean", "sd", *map(quantile_label, LEVELS)]
_BAND = {key: STATISTICS.index(key) for key in ("mean", "q05", "q95")}

# States are summarised from this many of the N M particles, since sorting them all would cost more than
# the filters. A mean is then good to 2% of the posterior sd.
STATE_DRAWS = 2048


def summarise(values: Tensor, weights: Tensor) -> Tensor:
    """float64 `[K, 5]`, the `STATISTICS` of `values` `[K, N]` under `weights` `[N]`."""
    values = values.double()
    quantiles = weighted_quantiles(values, weights, LEVELS)
    median = quantiles[:, 1:2]  # as the origin, so that a fixed parameter has an sd of exactly zero
    mean = median + weighted_mean(values - median, weights)[:, None]
    sd = weighted_mean((values - mean) ** 2, weights).sqrt()[:, None]
    return torch.cat([mean, sd, quantiles], 1)


@np.errstate(all="ignore")
def _summarise_equally(values: np.ndarray) -> np.ndarray:
    """`summarise` under equal weights. numpy sorts bare values some twenty times as fast as torch."""
    ordered = np.sort(values).astype(np.float64, copy=False)
    quantiles = ordered[:, [math.ceil(level * values.shape[1]) - 1 for level in LEVELS]]
    ordered -= quantiles[:, 1:2]
    return np.column_stack([quantiles[:, 1] + ordered.mean(1), ordered.std(1), quantiles])


@torch.no_grad()
def reported_states(
    model: Model, p: Params, filters: FilterState | Filters, weights: Tensor, seed: int
) -> tuple[Params, State]:
    """Equally weighted joint draws over filters that have `weights` `[N]`.

    Gives the parameters, each `[STATE_DRAWS, 1]`, and the states and derived quantities `[STATE_DRAWS, ...]`.
    """
    rows, drawn = draw_jointly(weights, filters, STATE_DRAWS, make_generator(seed, "states", filters.time))
    rows = rows.to(next(iter(p.values())).device)
    p = Params({name: value.index_select(0, rows) for name, value in p.items()})
    drawn = State({name: value[:, None].to(rows.device, torch.float64) for name, value in drawn.items()})
    return p, State({name: value[:, 0] for name, value in (drawn | model.derived(p, drawn)).items()})


class Columns:
    """Named arrays that grow by a row at a time. A row, once added, never changes."""

    def __init__(self, arrays: Mapping[str, Any] | None = None) -> None:
        self._arrays = {name: np.asarray(rows) for name, rows in (arrays or {}).items()}
        self._size = max(map(len, self._arrays.values()), default=0)

    def __len__(self) -> int:
        return self._size

    def append(self, row: Mapping[str, Any]) -> None:
        """A run saved by another release may have other names: a new one starts as NaN, an old one goes."""
        for name in self._arrays.keys() - row.keys():
            del self._arrays[name]
        for name, value in row.items():
            array = self._arrays.get(name)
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
        values = torch.stack(list(scalars.values())).detach()
        if weights is None:
            rows = _summarise_equally(values.cpu().numpy())
        else:
            rows = summarise(values, weights).cpu().numpy()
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
