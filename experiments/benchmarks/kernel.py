"""The fused engine's memory, its speed beside plain eager torch, and the SE-M1 likelihood's noise."""

import resource
import sys
from functools import partial

import torch

import torchsej as sej
from experiments.benchmarks import eager
from experiments.benchmarks.setting import FILTERS, PARAMS, PARTICLES, ours, timed


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    sample = sej.load_returns("sp500", start="1980-01-03", end="2012-12-31")
    for days in (len(sample) // 100, len(sample)):  # first, while the peak is still the kernel's
        ours("se-m1", sample[:days], 2, 16384, engine="fused")()
        print(f"se-m1, N = 2, M = 16,384, {days:,} days: peak memory {_peak_megabytes():.1f} MB")

    returns = sample["1987-07":"1987-12"]
    steps = FILTERS * PARTICLES * len(returns) / 1e6
    print(f"N = {FILTERS}, M = {PARTICLES:,}, {len(returns)} days, {torch.get_num_threads()} threads")
    torch.manual_seed(0)
    for name, plain in (("se-m1", eager.se_m1), ("sv", eager.sv)):
        days = (
            returns if name == "se-m1" else sample["2007-07":][: len(returns)]
        )  # SV cannot follow the crash
        baseline = timed(partial(plain, list(days), PARAMS[name], (FILTERS, PARTICLES)), 2)
        for label, (seconds, estimates) in (
            ("plain eager", baseline),
            ("fused", timed(ours(name, days, engine="fused"), 5)),
        ):
            value = float(estimates.logsumexp(0) - torch.tensor(FILTERS).log())
            print(
                f"{name:6} {label:12} {steps / seconds:6.1f} million particle-steps a second, "
                f"{baseline[0] / seconds:5.1f}x, log-likelihood {value:.2f} with sd {estimates.std():.2f}"
            )

    for particles, filters in ((512, 256), (2048, 64)):
        estimates = ours("se-m1", sample, filters, particles, engine="fused")()
        print(
            f"se-m1 on 1980-2012, M = {particles:,}: mean {estimates.mean():.2f}, "
            f"sd {estimates.std():.2f} over {filters} filters"
        )


if __name__ == "__main__":
    main()
