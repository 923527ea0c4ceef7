"""The fused engine's memory, its speed beside plain eager torch, and the SE-M1 likelihood's noise."""

import resource
import sys
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch

import torchsej as sej
from experiments.benchmarks import eager
from experiments.benchmarks.setting import FILTERS, PARAMS, PARTICLES, ours, timed


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _compare(name: str, plain: Callable[..., torch.Tensor], days: pd.Series) -> None:
    """The two take turns, so that a change in the machine's load falls on both. Each keeps its best time."""
    runs = partial(plain, list(days), PARAMS[name], (FILTERS, PARTICLES)), ours(name, days, engine="fused")
    turns = [(timed(runs[0], 1), timed(runs[1], 2)) for _ in range(3)]
    baseline, fused = (min(times, key=lambda run: run[0]) for times in zip(*turns, strict=True))
    steps = FILTERS * PARTICLES * len(days) / 1e6
    for label, (seconds, estimates) in (("plain eager", baseline), ("fused", fused)):
        value = float(estimates.logsumexp(0) - torch.tensor(FILTERS).log())
        print(
            f"{name:6} {len(days)} days {label:12} {steps / seconds:6.1f} million particle-steps a second, "
            f"{baseline[0] / seconds:5.1f}x, log-likelihood {value:.2f} with sd {estimates.std():.2f}"
        )


def main() -> None:
    sample = sej.load_returns("sp500", start="1980-01-03", end="2012-12-31")
    for days in (len(sample) // 100, len(sample)):  # first, while the peak is still the kernel's
        ours("se-m1", sample[:days], 2, 16384, engine="fused")()
        print(f"se-m1, N = 2, M = 16,384, {days:,} days: peak memory {_peak_megabytes():.1f} MB")

    print(f"N = {FILTERS}, M = {PARTICLES:,}, {torch.get_num_threads()} threads")
    torch.manual_seed(0)
    _compare("se-m1", eager.se_m1, sample["1987-07":"1987-12"])
    _compare("sv", eager.sv, sample["2007":"2008"])  # SV cannot follow the crash of 1987

    for particles, filters in ((512, 256), (2048, 64)):
        estimates = ours("se-m1", sample, filters, particles, engine="fused")()
        print(
            f"se-m1 on 1980-2012, M = {particles:,}: mean {estimates.mean():.2f}, "
            f"sd {estimates.std():.2f} over {filters} filters"
        )


if __name__ == "__main__":
    main()
