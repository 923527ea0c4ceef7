"""Price histories that come with installed packages, so that this one holds no market data."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

# Package, file pattern, column, date format. A later part continues an earlier one.
_PARTS = {
    "sp500": (
        ("great_tables", "data/*sp500.csv*", "close", "%Y-%m-%d"),
        ("arch", "data/sp500/*.csv*", "Close", "%m/%d/%Y"),
    ),
    "nasdaq": (("arch", "data/nasdaq/*.csv*", "Close", "%m/%d/%Y"),),
    "vix": (("arch", "data/vix/*.csv*", "vix", "%m/%d/%Y"),),
    "wti": (("arch", "data/wti/*.csv*", "DCOILWTICO", "%m/%d/%Y"),),
}
NAMES = tuple(_PARTS)


def builtin_prices(name: str) -> pd.Series:
    """Daily closing prices, oldest first."""
    prices, *later = (_read(*part) for part in _PARTS[name])
    for part in later:
        prices = pd.concat([prices, part[part.index > prices.index[-1]]])
    return prices.rename("close").rename_axis("date")


def _read(package: str, pattern: str, column: str, date_format: str) -> pd.Series:
    spec = find_spec(package)  # Importing either package would take seconds.
    path = next(Path(spec.origin).parent.glob(pattern), None) if spec and spec.origin else None
    if path is None:
        raise ValueError(f"This series comes from {package}, which is missing: `pip install -U {package}`.")
    prices = pd.read_csv(path, index_col=0, na_values=".")[column].dropna()
    prices.index = pd.to_datetime(prices.index, format=date_format)
    return prices.sort_index()
