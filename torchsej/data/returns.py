"""Log returns from a built-in series or a file."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.builtin import NAMES, builtin_prices
from torchsej.data.checks import check_returns
from torchsej.data.options import ReadOptions


def load_returns(source: Any, **options: Any) -> pd.Series:
    """Decimal log returns dated `start` to `end` inclusive. The options are those of `ReadOptions`."""
    chosen = ReadOptions(**options)
    if source in NAMES:
        prices = builtin_prices(source)
    elif source is not None and Path(source).is_file():
        prices = pd.read_csv(source, index_col=0, parse_dates=True)[chosen.column or "close"].sort_index()
    else:
        raise ValueError(f"There is no file {source!r}. Give a path, or one of {', '.join(NAMES)}.")
    returns = np.log(prices).diff().iloc[1:].loc[chosen.start : chosen.end].rename_axis("date")
    if returns.empty:
        raise ValueError("No returns lie between --start and --end. Widen the range.")
    check_returns(returns.to_numpy(), returns.index)
    returns.attrs["periods_per_year"] = chosen.periods_per_year or 252
    return returns
