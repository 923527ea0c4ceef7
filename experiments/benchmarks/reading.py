"""Time and memory of `load_returns` by number of rows.

Each file is read in a fresh process, so that its peak memory is its own.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks import Rows
from experiments.benchmarks.setting import peak_megabytes
from torchsej import load_returns

SIZES = (100_000, 1_000_000)


def write(path: Path, dialect: str, rows: int) -> None:
    """Prices a minute apart, since a million days do not fit in the calendar."""
    minutes = np.datetime64("2020-01-01T00:00") + np.arange(rows)
    prices = 5000 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 2e-4, rows)))
    pairs = zip(np.datetime_as_string(minutes).tolist(), prices.tolist(), strict=True)
    if dialect == "Parquet":
        pd.DataFrame({"date": minutes.astype("M8[us]"), "close": prices}).to_parquet(path)
    elif dialect == "plain CSV":
        path.write_text("date,close\n" + "".join(f"{t},{price:.2f}\n" for t, price in pairs))
    else:
        marks = str.maketrans(",.", ".,")
        lines = [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:]};{f'{p:,.2f}'.translate(marks)} €\n" for t, p in pairs]
        path.write_text("Datum;Schlusskurs\n" + "".join(reversed(lines)), encoding="cp1252")


def read(path: Path) -> tuple[int, float, float]:
    """Returns read, seconds, and growth of the peak memory in MB."""
    before, started = peak_megabytes(), time.perf_counter()
    count = len(load_returns(path))
    return count, time.perf_counter() - started, peak_megabytes() - before


def measure() -> Rows:
    # Writing happens in a child too: on Linux a child starts from its parent's peak memory.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, pool:
        path = Path(folder, "prices")
        for dialect in ("plain CSV", "German CSV", "Parquet"):
            for rows in SIZES:
                pool.submit(write, path, dialect, rows).result()
                count, seconds, megabytes = pool.submit(read, path).result()
                assert count == rows - 1
                yield f"{dialect}, {rows:,} rows", f"{seconds:.2f} s, {megabytes:.0f} MB"
