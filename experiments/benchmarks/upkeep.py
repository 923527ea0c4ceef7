"""What it costs to keep a run alive: a day's update, a second process, and a series ten times as long."""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import torch

import torchsej as sej
from experiments.benchmarks.setting import ours, timed

CONFIG = Path(__file__).parents[2] / "configs" / "se-m1.yaml"
PARTS = "update", "processes", "length"
_QUIET_DAYS = 3


def _command(*words: object, **environment: str) -> tuple[float, dict[str, Any]]:
    """The wall time of `torchsej WORDS` in a new interpreter, and its result."""
    line, started = [sys.executable, "-m", "torchsej", *map(str, words), "--json"], time.perf_counter()
    done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - started, json.loads(done.stdout)


def _kernel_speed(threads: int) -> float:
    """SE-M1 particle-steps a second."""
    before, returns = torch.get_num_threads(), sej.load_returns("sp500", start="2007", end="2007")
    torch.set_num_threads(threads)
    try:
        return 256 * 1024 * len(returns) / timed(ours("se-m1", returns, 256, 1024), 3)[0]
    finally:
        torch.set_num_threads(before)


def update(run: Path | None, scratch: Path) -> None:
    """A day at a time, on a copy, until some days have needed no move."""
    folder = scratch / "updated"
    if run is None:
        _command("learn", "--config", CONFIG, "--out", folder)
    else:
        shutil.copytree(run, folder)
    learned, quiet = json.loads((folder / "summary.json").read_text()), []
    print(f"{learned['model']}, {learned['observations']:,} returns, learned in {learned['seconds']:,.0f} s")
    for date in sej.load_returns("sp500", start=learned["last_date"]).index[1:]:
        seconds = _command("update", folder, "sp500", "--end", f"{date:%Y-%m-%d}")[0]
        sweeps = int(pd.read_csv(folder / "evidence.csv").sweeps.iloc[-1])
        print(f"  update by {date:%Y-%m-%d}: {seconds:.2f} s, {sweeps} moves", flush=True)
        quiet += [seconds] * (sweeps == 0)
        if len(quiet) == _QUIET_DAYS:
            break
    print(
        f"  a day with no move: {median(quiet):.2f} s, {median(quiet) / learned['seconds']:.2%} of learning"
    )
    if learned["model"] == "se-m1":  # a run that was learned on a busy machine flatters that share
        least = learned["particle_steps"] / _kernel_speed(torch.get_num_threads())
        print(
            f"  and {median(quiet) / least:.2%} of the {least:,.0f} s that its filters alone would take now"
        )


def processes(particles: int, scratch: Path) -> None:
    """One `learn`, on a thread for each process."""
    words = ["learn", "--config", CONFIG, "--start", "2007-01-03", "--end", "2007-12-31"]
    words += ["--particles", particles, "--max-particles", particles]
    (alone, one), (shared, two) = (
        _command(*words, "--devices", count, "--out", scratch / f"on-{count}", OMP_NUM_THREADS="1")
        for count in (1, 2)
    )
    same = one["parameters"] == two["parameters"] and one["log_evidence"] == two["log_evidence"]
    print(
        f"se-m1 on 2007, M = {particles:,}, {one['particle_steps']:.2e} particle-steps; identical: {same}\n"
        f"  whole command: one process {alone:.1f} s, two {shared:.1f} s, {alone / shared:.2f}x\n"
        f"  learning alone: {one['seconds']:.1f} s and {two['seconds']:.1f} s, "
        f"{one['seconds'] / two['seconds']:.2f}x\n"
        f"  this machine's limit, the bare kernel on two threads: {_kernel_speed(2) / _kernel_speed(1):.2f}x",
        flush=True,
    )


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _lengths(engine: str, filters: int, particles: int, days: int) -> str:
    """The longer series repeats the shorter, so that a day's work is the same in both."""
    torch.set_num_threads(1)
    returns = sej.load_returns("sp500", start="2005").iloc[:days].reset_index(drop=True)
    short, long = (
        ours("se-m1", pd.concat([returns] * repeats, ignore_index=True), filters, particles, engine=engine)
        for repeats in (1, 10)
    )
    short()
    before = _peak_megabytes()
    # Ten short runs take as long as one long one, so the machine's load falls on both alike.
    turns = [(timed(long, 1)[0], timed(lambda: [short() for _ in range(10)], 1)[0] / 10) for _ in range(2)]
    longer, shorter = map(min, zip(*turns, strict=True))
    return (
        f"{engine} engine, N = {filters}, M = {particles:,}, {days:,} and {10 * days:,} returns: "
        f"{shorter:.2f} s and {longer:.2f} s, {longer / shorter:.1f}x; "
        f"peak memory {before:.0f} MB and {_peak_megabytes():.0f} MB"
    )


def length() -> None:
    """Each engine in a process of its own, which has its own peak."""
    for setting in (("fused", 16, 1024, 832), ("torch", 4, 256, 200)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(_lengths, *setting).result(), flush=True)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--run", type=Path, help="A finished run on sp500; otherwise se-m1.yaml is learned.")
    parser.add_argument("--particles", type=int, default=8192, help="M, in the comparison of processes.")
    options = parser.parse_args(words)
    with tempfile.TemporaryDirectory() as scratch:
        if "length" in options.parts:  # first, since a child starts with its parent's peak memory
            length()
        if "update" in options.parts:
            update(options.run, Path(scratch))
        if "processes" in options.parts:
            processes(options.particles, Path(scratch))


if __name__ == "__main__":
    main()
