"""What it costs to keep a run alive: a day's update, a second process, and a series ten times as long."""

import json
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import pandas as pd
import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import command, ours, peak_megabytes, timed

CONFIG = Path(__file__).parents[2] / "configs" / "se-m1.yaml"
_QUIET_DAYS, _PARTICLES = 3, 12288


def _kernel_speed(threads: int) -> float:
    """SE-M1 particle-steps a second."""
    before, returns = torch.get_num_threads(), sej.load_returns("sp500", start="2007", end="2007")
    torch.set_num_threads(threads)
    try:
        return 256 * 1024 * len(returns) / timed(ours("se-m1", returns, 256, 1024), 3)[0]
    finally:
        torch.set_num_threads(before)


def update(run: Path | None, scratch: Path) -> Rows:
    """A day at a time, on a copy of `run`, until some days have needed no move."""
    folder = scratch / "updated"
    if run is None:
        command("learn", "--config", CONFIG, "--out", folder)
    else:
        shutil.copytree(run, folder)
    learned, quiet, moved = json.loads((folder / "summary.json").read_text()), list[float](), list[float]()
    for date in sej.load_returns("sp500", start=learned["last_date"]).index[1:]:
        seconds = command("update", folder, "sp500", "--end", f"{date:%Y-%m-%d}")[0]
        (moved if pd.read_csv(folder / "evidence.csv").sweeps.iloc[-1] else quiet).append(seconds)
        if len(quiet) == _QUIET_DAYS:
            break
    seconds = median(quiet)
    yield (
        f"`update` by a day with no move, after {learned['observations']:,} returns of `{learned['model']}`",
        f"{seconds:.1f} s, **{seconds / learned['seconds']:.2%}** of {learned['seconds']:,.0f} s to learn",
    )
    if learned["model"] == "se-m1":  # a run that was learned on a busy machine flatters that share
        least = learned["particle_steps"] / _kernel_speed(torch.get_num_threads())
        yield "The same, against that run's filters alone", f"{seconds / least:.2%} of {least:,.0f} s"
    if moved:
        yield "By a day with moves", f"{median(moved):.1f} s"


def processes(particles: int, scratch: Path) -> Rows:
    """One `learn`, on a thread for each process, and then on two threads."""
    words: list[object] = ["learn", "--config", CONFIG, "--start", "2007-01-03", "--end", "2007-12-31"]
    words += ["--particles", particles, "--max-particles", particles]
    (alone, one), (shared, two) = (
        command(*words, "--devices", count, "--out", scratch / f"on-{count}", OMP_NUM_THREADS="1")
        for count in (1, 2)
    )
    if any(one[name] != two[name] for name in ("parameters", "log_evidence", "particle_steps")):
        raise RuntimeError("One process and two gave different results.")
    yield (
        f"`se-m1` on 2007 at M = {particles:,}, on one single-threaded process and on two",
        f"{alone:.0f} s and {shared:.0f} s, **{alone / shared:.2f} times** as fast",
    )
    yield "The same without start-up and report", f"{one['seconds'] / two['seconds']:.2f} times"
    threaded = command(*words, "--out", scratch / "threaded", OMP_NUM_THREADS="2")[1]
    yield "The same on two threads of one process", f"{one['seconds'] / threaded['seconds']:.2f} times"
    yield (
        "The bare kernel on two threads",
        f"{_kernel_speed(2) / _kernel_speed(1):.2f} times as fast as on one",
    )


def _lengths(engine: str, filters: int, particles: int, days: int) -> tuple[str, str]:
    """The longer series repeats the shorter, so that a day's work is the same in both."""
    torch.set_num_threads(1)
    returns = sej.load_returns("sp500", start="2005").iloc[:days]
    short, long = (
        ours("se-m1", pd.concat([returns] * repeats, ignore_index=True), filters, particles, engine=engine)
        for repeats in (1, 10)
    )
    short()
    before = peak_megabytes()
    # Ten short runs take as long as one long one, so the machine's load falls on both alike.
    turns = [(timed(long, 1)[0], timed(lambda: [short() for _ in range(10)], 1)[0] / 10) for _ in range(2)]
    longer, shorter = map(min, zip(*turns, strict=True))
    return (
        f"The {engine} filter, N = {filters}, M = {particles:,}, from {days:,} returns to {10 * days:,}",
        f"**{longer / shorter:.1f} times** the time; peak memory {before:.0f} to {peak_megabytes():.0f} MB",
    )


def length() -> Rows:
    """Each engine in a process of its own, which has its own peak."""
    for setting in (("fused", 8, 1024, 832), ("torch", 4, 256, 100)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(_lengths, *setting).result()


def measure(run: Path | None = None) -> Rows:
    """`run` is a finished run of `CONFIG`, which is otherwise learned first."""
    with tempfile.TemporaryDirectory() as scratch:
        yield from length()  # first, since a child starts with its parent's peak memory
        yield from update(run, Path(scratch))
        yield from processes(_PARTICLES, Path(scratch))
