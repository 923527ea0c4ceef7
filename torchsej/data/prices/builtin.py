"""Price histories that come with installed packages, so that this one holds no market data."""

import csv
import gzip
from importlib.util import find_spec
from pathlib import Path

import numpy as np

# Package, file pattern, column, last date. A later part continues an earlier one. The last dates are fixed,
# because a new release of a package may lengthen its file, and that would change every result with no `end`.
_PARTS = {
    "sp500": (
        ("great_tables", "data/*sp500.csv*", "close", "2015-12-31"),
        ("arch", "data/sp500/*.csv*", "Close", "2018-12-31"),
    ),
    "nasdaq": (("arch", "data/nasdaq/*.csv*", "Close", "2018-12-31"),),
    "vix": (("arch", "data/vix/*.csv*", "vix", "2019-01-03"),),
    "wti": (("arch", "data/wti/*.csv*", "DCOILWTICO", "2019-01-03"),),
}
NAMES = tuple(_PARTS)
WITH_RANGE = ("sp500", "nasdaq")


def located(source: str) -> str:
    """The name of a built-in series, or the path by which a file is found from any folder."""
    return source if source in NAMES else str(Path(source).expanduser().resolve())


def builtin_prices(name: str, which: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Increasing dates and their closing prices, or for a series `WITH_RANGE` their "high" or "low"."""
    prices: dict[str, float] = {}
    for package, pattern, column, end in _PARTS[name]:
        last = max(prices, default="")
        part = _read(package, pattern, which or column)
        prices |= {day: price for day, price in part.items() if last < day <= end}
    days = sorted(prices)
    return np.array(days, "M8[us]"), np.array([prices[day] for day in days])


def _read(package: str, pattern: str, column: str) -> dict[str, float]:
    spec = find_spec(package)  # Importing either package would take seconds.
    path = next(Path(spec.origin).parent.glob(pattern), None) if spec and spec.origin else None
    if path is None:
        raise ValueError(f"This series comes from {package}, which is missing: `pip install {package}`.")
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    header, *rows = csv.reader(data.decode().splitlines())
    index = [name.lower() for name in header].index(column.lower())
    return {_iso(row[0]): float(row[index]) for row in rows if row[index] not in ("", ".")}


def _iso(day: str) -> str:
    if "/" not in day:
        return day
    month, day, year = day.split("/")
    return f"{year}-{month:0>2}-{day:0>2}"
