"""A desk's book: learning 50 assets of five years, and then an evening's update and risk."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import torchsej as sej
from experiments.benchmarks import Rows

_OWN = {"mu": 0.0, "omega": 4e-6, "alpha": 0.04, "gamma": 0.06, "beta": 0.9, "nu": 5.0, "skew": 0.0}
_LEARNED_TO = "2018-12-28"


def closes(assets: int) -> pd.DataFrame:
    """Each asset has a beta to the S&P 500 of 2014 to 2018, a GJR process of its own, and a few holidays."""
    market, rng = sej.load_returns("sp500", start="2014", end="2018"), np.random.default_rng(0)
    params = {name: [value] * assets for name, value in _OWN.items()}
    own = sej.simulate(sej.get_model("gjr"), params, len(market), seed=0).returns.numpy().T
    prices = 100 * np.exp((np.outer(market, rng.uniform(0.5, 1.5, assets)) + own).cumsum(0))
    prices[:-5][rng.random(prices[:-5].shape) < 0.01] = np.nan
    return pd.DataFrame(prices, market.index, [f"S{number:02}" for number in range(assets)]).round(4)


def _resident(pid: int) -> int:
    """The bytes in memory of a process and all its descendants. Needs Linux."""
    with suppress(OSError):
        own = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
        return own + sum(_resident(int(child)) for child in " ".join(lists).split())
    return 0


def _watched(*words: object) -> tuple[float, float]:
    """The seconds that a command takes, and the most gigabytes that its processes hold together."""
    line, started, most = [sys.executable, "-m", "torchsej", *map(str, words)], time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as said, subprocess.Popen(line, stdout=said, stderr=said) as process:
        while process.poll() is None:
            most = max(most, _resident(process.pid))
            time.sleep(0.1)
        if process.returncode not in (0, 3):  # a run that has not converged can be timed too
            said.seek(0)
            raise RuntimeError(said.read())
    return time.perf_counter() - started, most / 1e9


def measure(sizes: tuple[int, ...] = (10, 50), model: str = "gjr") -> Rows:
    """The book grows from one size to the next, so the time to learn it includes a start-up for each."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, table, learning, done = Path(scratch), closes(sizes[-1]), 0.0, 0
        for size in sizes:
            prices, positions, book = (folder / f"{name}-{size}" for name in ("prices", "positions", "book"))
            table.iloc[:, :size].stack().dropna().rename_axis(["date", "ticker"]).rename("close").to_csv(
                prices
            )
            amounts = pd.Series(np.resize([1e6, 5e5, -4e5], size), table.columns[:size], name="amount")
            amounts.rename_axis("asset").to_csv(positions)
            words = ["--model", model, "--end", _LEARNED_TO, "--seed", "0", "--out", str(folder / "book")]
            learning += _watched("learn", prices, "--ticker", ",".join(table.columns[done:size]), *words)[0]
            shutil.copytree(folder / "book", book)
            (update, first), (risk, second) = (
                _watched("update", book, prices),
                _watched("risk", book, "--positions", positions),
            )
            yield f"Learning {size} assets of five years under `{model}`", f"**{learning:.0f} s**"
            yield (
                "A day's `update` of them, and `risk` with its backtest",
                f"{update:.0f} s + {risk:.0f} s = **{update + risk:.0f} s**, in {max(first, second):.2f} GB",
            )
            done = size
