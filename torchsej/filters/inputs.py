"""Returns as users pass them, checked once and turned into a tensor."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.data.checks import check_returns


def as_returns(returns: Any) -> tuple[Tensor, pd.Index | None]:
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
        check_returns(values.detach().cpu().numpy(), index)
    return values, index
