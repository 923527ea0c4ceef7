"""Returns as users pass them, checked once and turned into a tensor."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.data.checks import check_returns


def as_returns(returns: Any, periods_per_year: float | None = None) -> tuple[Tensor, pd.Index | None]:
    """A float64 tensor `[T]` from a Series, array, list or tensor, and the Series' index."""
    index = returns.index if isinstance(returns, pd.Series) else None
    try:
        values = (
            returns.double() if isinstance(returns, Tensor) else torch.tensor(np.array(returns, np.float64))
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"returns must be a Series, array or tensor of numbers, not this {type(returns).__name__}. "
            "To read a file, use load_returns."
        ) from None
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"returns must have shape [T] with T at least 1, not {list(values.shape)}.")
    if isinstance(index, pd.DatetimeIndex) and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError("returns must be in date order, oldest first, with each date once.")
    if not values.is_meta:
        check_returns(values.detach().cpu().numpy(), index, periods_per_year=periods_per_year)
    return values, index


def as_series(returns: Any, periods_per_year: float, after: pd.Series | None = None) -> pd.Series:
    """Checked returns as a Series. Undated ones are numbered, from where those in `after` end."""
    values, index = as_returns(returns, periods_per_year)
    start = 0 if after is None else len(after)
    dated = isinstance(index, pd.DatetimeIndex)
    if after is not None and isinstance(after.index, pd.DatetimeIndex):
        if index is None or not dated:
            raise ValueError("The earlier returns had dates, so these need them too: pass a dated Series.")
        if index[0] <= after.index[-1]:
            raise ValueError(
                f"These returns start on {index[0]:%Y-%m-%d}, but those up to {after.index[-1]:%Y-%m-%d} "
                "have been taken in. Pass only the later ones."
            )
    elif after is not None or not dated:
        index = pd.RangeIndex(start, start + len(values), name="observation")
    return pd.Series(values.detach().cpu().numpy().copy(), index, name="return")
