"""What a user waits for and stores: `learn`, a day's `update` and the run's folder, from the command line.

`python -m experiments.benchmarks.startup --against PATH` gives the same figures for an earlier checkout.
"""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import torchsej as sej
from experiments.benchmarks import Rows

ROOT = Path(__file__).resolve().parents[2]
_YEARS = ["sp500", "--start", "1980-01-03", "--end", "2012-12-31", "--seed", "0"]
_ORDINARY_DAYS, _BARS = 3, 50_000
#: By name, the words of `torchsej learn`.
RUNS = {
    "quickstart": ["--config", str(ROOT / "configs" / "quickstart.yaml")],
    "short": ["sp500", "--start", "2012-08", "--end", "2012-12-31", "--model", "sv", "--seed", "0"],
    "gjr": [*_YEARS, "--model", "gjr"],
    "sv": [*_YEARS, "--model", "sv"],
    "se-m1": ["--config", str(ROOT / "configs" / "se-m1.yaml")],
    "intraday": ["bars.csv", "--model", "garch", "--seed", "0"],
}


@dataclass(frozen=True, order=True)
class Timing:
    """Seconds on the clock, and of CPU time."""

    wall: float
    cpu: float


def _timed(checkout: Path, scratch: Path, *words: object) -> Timing:
    """Of `python WORDS` with that checkout's package."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    line, environment = [sys.executable, *map(str, words)], os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(line, cwd=scratch, env=environment, capture_output=True, text=True)
    if done.returncode not in (0, 3):  # a run that has not converged can be timed too
        raise RuntimeError(done.stderr)
    wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    return Timing(wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def _write_bars(path: Path) -> None:
    """Five-minute prices of a market that never closes, which repeat the S&P 500's days on a small scale."""
    returns = np.resize(sej.load_returns("sp500").to_numpy(), _BARS + 1) / 288**0.5
    dates = pd.date_range("2020-01-01", periods=_BARS + 1, freq="5min", name="date")
    pd.Series(100 * np.exp(returns.cumsum()), dates, name="close").to_csv(path)


def _beyond_imports(checkout: Path, folder: Path) -> Timing:
    """An update on a day that needs no renewal, less importing torch and pandas just before it."""
    evidence, extra = folder / "evidence.csv", list[Timing]()
    for date in sej.load_returns("sp500", start=pd.read_csv(evidence).date.iloc[-1]).index[1:]:
        bare = _timed(checkout, folder.parent, "-c", "import torch, pandas")
        whole = _timed(
            checkout, folder.parent, "-m", "torchsej", "update", folder, "sp500", "--end", date.date()
        )
        if not pd.read_csv(evidence).sweeps.iloc[-1]:
            extra.append(Timing(whole.wall - bare.wall, whole.cpu - bare.cpu))
        if len(extra) == _ORDINARY_DAYS:
            break
    return Timing(median(x.wall for x in extra), median(x.cpu for x in extra))


def _beside(texts: list[str], figures: list[float]) -> str:
    share = f": **{figures[0] / figures[1]:.2f}** of it" if len(figures) > 1 else ""
    return ", against ".join(texts) + share


def _times(timings: list[Timing]) -> str:
    return _beside([f"{x.wall:.2f} s ({x.cpu:.2f} s of CPU)" for x in timings], [x.wall for x in timings])


def measure(against: Path | None = None, names: Sequence[str] = tuple(RUNS)) -> Rows:
    checkouts = [ROOT, against.resolve()] if against else [ROOT]
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory)
        if "intraday" in names:
            _write_bars(scratch / "bars.csv")
        for number, checkout in enumerate(checkouts):  # as after installing and a first use
            compileall.compile_dir(checkout / "torchsej", quiet=2)
            warming = "sp500", "--start", "2012-12", "--end", "2012-12-10", "--model", "sv"
            _timed(checkout, scratch, "-m", "torchsej", "learn", *warming, "--out", f"first-{number}")
        for name in names:
            places = [(checkout, scratch / f"{name}-{number}") for number, checkout in enumerate(checkouts)]
            learned = [
                _timed(x, scratch, "-m", "torchsej", "learn", *RUNS[name], "--out", y) for x, y in places
            ]
            yield f"`learn`, {name}", _times(learned)
            sizes = [sum(x.stat().st_size for x in folder.rglob("*")) / 1e6 for _, folder in places]
            yield "Its folder", _beside([f"{size:.1f} MB" for size in sizes], sizes)
            if name != "intraday":
                yield (
                    "`update`, beyond importing torch and pandas",
                    _times([_beyond_imports(*x) for x in places]),
                )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.startup", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Of {', '.join(RUNS)}. Otherwise all.")
    parser.add_argument("--against", type=Path, help="The checkout of an earlier release.")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in RUNS]:
        parser.error(f"There is no run {unknown[0]!r}.")
    for what, result in measure(arguments.against, arguments.names or tuple(RUNS)):
        print(f"{what}: {result}", flush=True)


if __name__ == "__main__":
    main()
