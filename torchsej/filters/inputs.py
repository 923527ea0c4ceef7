"""Returns as users pass them, checked once and turned into tensors."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.data.prices.checks import check_returns
from torchsej.messages import InputError, Option
from torchsej.models.columns import (
    RETURN,
    as_columns,
    as_tensor,
    observed_columns,
    return_count,
    table_columns,
)
from torchsej.models.model import Model
from torchsej.observations.series import Observations

_CPU = torch.device("cpu")
_FEWEST_DATES = 8  # that show their frequency
_CONVENTIONS = 1.05  # the most by which two counts of one frequency differ, as 252 and 260 days do


def as_table(
    returns: Any, model: Model, device: torch.device | None = None
) -> tuple[Tensor, pd.Index | None]:
    """One series for `model`, and its index: float64 `[T]`, or `[T, K]` if it has `table_columns`."""
    if device is not None:
        require_device("returns", returns, device)
    names, index = table_columns(model), _index(returns)
    if model.plain_returns and not model.frequency_given and isinstance(index, pd.DatetimeIndex):
        _require_frequency(returns, model)
    if isinstance(returns, pd.DataFrame):
        returns = _with_return_named(returns, model)
        if not names:
            returns = as_columns("returns", returns, observed_columns(model))[:, 0]
    values = as_columns("returns", returns, names) if names else _one_column(returns)
    if not values.is_meta:
        _check_values(values.detach().cpu().numpy().reshape(len(values), -1), index, model)
    return values.to(device), index


def as_batch(returns: Any, model: Model, device: torch.device) -> list[tuple[Tensor, pd.Index]] | None:
    """Several series, each as from `as_table`, or None if `returns` is one.

    A batch is a list of series, or an array with a dimension more, in which trailing NaN is padding.
    """
    depth = 2 if table_columns(model) else 1
    if isinstance(returns, list | tuple):
        if not returns or _dimensions(returns[0]) < depth:
            return None
    elif isinstance(returns, Tensor | np.ndarray) and returns.ndim == depth + 1:
        if len(returns) == 0 or returns.shape[1] == 1:
            raise ValueError(
                f"returns has shape {list(returns.shape)}, which would be {len(returns)} series of "
                f"{returns.shape[1]} periods. Squeeze it for one series, or pass a list of series."
            )
        returns = [_unpadded(row, model) for row in as_tensor("returns", returns)]
    else:
        return None
    batch = []
    for row, series in enumerate(returns):
        try:
            values, index = as_table(series, model, device)
        except ValueError as error:
            raise InputError(f"In series {row} of the batch: ", error) from None
        batch.append((values, pd.RangeIndex(len(values)) if index is None else index))
    return batch


def require_device(argument: str, given: Any, device: torch.device) -> None:
    """What is on the CPU is moved to the filter. Anything else must be there already."""
    if isinstance(given, Tensor) and given.device not in (device, _CPU):
        raise ValueError(
            f"{argument} is on {given.device}, but the filter is on {device}. Move one of them with .to()."
        )


def _require_frequency(returns: pd.Series | pd.DataFrame, model: Model) -> None:
    """A model that was given no frequency is daily, and its yearly parameters would misread other data."""
    periods = Observations.of(returns).periods_per_year if len(returns) >= _FEWEST_DATES else None
    if periods is not None and not 1 / _CONVENTIONS < periods / model.periods_per_year < _CONVENTIONS:
        raise InputError(
            f"These returns have {periods:g} periods a year, but {model.name} assumes "
            f"{model.periods_per_year:g}. Build the model with ",
            Option("periods_per_year", periods),
            ".",
        )


def _index(returns: Any) -> pd.Index | None:
    index = returns.index if isinstance(returns, pd.Series | pd.DataFrame) else None
    if isinstance(index, pd.DatetimeIndex) and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError("returns must be in date order, oldest first, with each date once.")
    return index


def _one_column(returns: Any) -> Tensor:
    values = as_tensor("returns", returns)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"returns must have shape [T] with T at least 1, not {list(values.shape)}.")
    return values


def _with_return_named(frame: pd.DataFrame, model: Model) -> pd.DataFrame:
    if model.observed is not None or RETURN in frame.columns:
        return frame
    others = [name for name in frame.columns if name not in model.covariates]
    others = [name for name in others if name == "log_return"] or others
    if len(others) != 1:
        raise ValueError(
            f"returns must have one column besides the covariates of {model.name} "
            f"({', '.join(model.covariates) or 'none'}), not {len(others)}. Call it {RETURN!r}, "
            "or for a batch pass a list of series."
        )
    return frame.rename(columns={others[0]: RETURN})


def _check_values(table: np.ndarray, index: pd.Index | None, model: Model) -> None:
    names, size = (*observed_columns(model), *model.covariates), len(observed_columns(model))
    faults = np.hstack([np.isinf(table[:, :size]), ~np.isfinite(table[:, size:])])
    if faults.any():
        row, k = np.argwhere(faults)[0]
        cure = (
            "Write NaN for a missing observation." if k < size else "Fill the covariate in, or drop the date."
        )
        place = f"position {row}" if index is None else str(index[row]).removesuffix(" 00:00:00")
        raise ValueError(f"In returns, {names[k]} is {table[row, k]} at {place}. {cure}")
    for column in table[:, : return_count(model)].T if model.plain_returns else ():
        seen = np.flatnonzero(~np.isnan(column))
        labels = index if len(seen) == len(column) else seen if index is None else index[seen]
        check_returns(column[seen], labels, periods_per_year=model.periods_per_year)


def _dimensions(series: Any) -> int:
    if isinstance(series, list | tuple):
        return 1 + (_dimensions(series[0]) if series else 0)
    return getattr(series, "ndim", 0)


def _unpadded(series: Tensor, model: Model) -> Tensor:
    if series.is_meta:
        return series
    seen = ~series.reshape(len(series), -1)[:, : return_count(model)].isnan().all(1)
    return series[: int((seen * torch.arange(1, len(seen) + 1, device=seen.device)).max())]
