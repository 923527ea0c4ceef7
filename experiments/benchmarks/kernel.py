"""The fused engine's memory, its speed beside plain eager torch, and the SE-M1 likelihood's noise."""

from collections.abc import Callable
from functools import partial

import pandas as pd
import torch

import torchsej as sej
from experiments.benchmarks import Rows, eager
from experiments.benchmarks.setting import FILTERS, PARAMS, PARTICLES, ours, peak_megabytes, timed


def _compare(name: str, plain: Callable[..., torch.Tensor], days: pd.Series) -> Rows:
    """The two take turns, so that a change in the machine's load falls on both. Each keeps its best time."""
    runs = partial(plain, list(days), PARAMS[name], (FILTERS, PARTICLES)), ours(name, days, engine="fused")
    turns = [(timed(runs[0], 1), timed(runs[1], 2)) for _ in range(3)]
    baseline, fused = (min(times, key=lambda run: run[0]) for times in zip(*turns, strict=True))
    steps = FILTERS * PARTICLES * len(days) / 1e6
    for label, (seconds, estimates) in (("plain eager", baseline), ("fused", fused)):
        value = float(estimates.logsumexp(0) - torch.tensor(FILTERS).log())
        result = f"{steps / seconds:.1f} million steps a second; log-likelihood {value:.1f}"
        yield f"`{name}`, {len(days)} days, {label}", result
    yield f"`{name}`, fused against plain eager", f"**{baseline[0] / fused[0]:.1f} times as fast**"


def measure() -> Rows:
    sample, peaks = sej.load_returns("sp500", start="1980-01-03", end="2012-12-31"), []
    for days in (len(sample) // 100, len(sample)):  # first, while the peak is still the kernel's
        ours("se-m1", sample[:days], 2, 16384, engine="fused")()
        peaks.append(f"{peak_megabytes():.0f} MB at {days:,} days")
    yield "`se-m1`, N = 2, M = 16,384: the process's peak", ", ".join(peaks)

    torch.manual_seed(0)
    yield from _compare("se-m1", eager.se_m1, sample["1987-07":"1987-12"])
    yield from _compare("sv", eager.sv, sample["2007":"2008"])  # SV cannot follow the crash of 1987

    for particles, filters in ((512, 256), (2048, 64)):
        estimates = ours("se-m1", sample, filters, particles, engine="fused")()
        what = f"`se-m1` log-likelihood of 1980-2012, M = {particles:,}, {filters} filters"
        yield what, f"mean {estimates.mean():.2f}, sd {estimates.std():.2f}"
