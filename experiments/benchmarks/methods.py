"""The CPU time of each method besides the default on one thread, and of `mle` beside one fit by `arch`.

`python -m experiments.benchmarks.methods PATH` also times the release that is checked out at PATH.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from arch import arch_model

import torchsej as sej

#: The method, the model, and the first and last year.
CASES = (
    ("mle", "merton", "2005", "2012"),
    ("mle", "switching-gbm", "2005", "2012"),
    ("mle", "sv", "2011", "2012"),
    ("pmmh", "garch", "2005", "2012"),
    ("pmmh", "sv", "2011", "2011"),
    ("svi", "garch", "2005", "2012"),
    ("svi", "sv", "2011", "2011"),
    ("particle-learning", "merton", "2011", "2012"),
    ("pot", "ssejd", "2005", "2012"),
)
_SEEDS = 5


def _cpu_seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    started, result = time.process_time(), run()
    return time.process_time() - started, result


def _learn(method: str, name: str, returns: Any, seed: int = 0) -> Any:
    return sej.learn(sej.get_model(name), returns, method=method, seed=seed, device="cpu", progress=False)


def measure() -> Iterator[tuple[str, str]]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", sej.ConvergenceWarning)
    returns = sej.load_returns("sp500", start="2005", end="2012")

    def theirs() -> Any:
        return arch_model(100 * returns, o=1, dist="skewt").fit(disp="off")

    first = _cpu_seconds(partial(_learn, "mle", "gjr", returns))[0]
    pairs = [
        (_cpu_seconds(partial(_learn, "mle", "gjr", returns, seed))[0], _cpu_seconds(theirs)[0])
        for seed in range(_SEEDS)
    ]
    ours, peer = map(median, zip(*pairs, strict=True))
    yield (
        "`mle`, `gjr`, 2005-2012",
        f"{ours:.3f} s, **{ours / peer:.1f} of `arch`'s fits**; the first call {first:.1f} s",
    )
    for method, name, start, end in CASES:
        returns = sej.load_returns("sp500", start=start, end=end)
        sej.ParticleFilter(sej.get_model(name), 32, twisted=True)(
            returns[:40], sej.get_model(name).sample_prior(1, 0)
        )
        seconds, fit = _cpu_seconds(partial(_learn, method, name, returns))
        figures, quality = fit.diagnostics, ""
        if method == "pmmh":
            quality = f", smallest ESS {min(figures['ess'].values()):,.0f}"
        elif height := figures.get("log_likelihood", figures.get("elbo", fit.log_evidence)):
            quality = f", log-likelihood or evidence {height:.1f}"
        yield f"`{method}`, `{name}`, {start}-{end}", f"{seconds:.2f} s{quality}"


def main(against: str | None = None) -> None:
    """Print the rows, each with that of the checkout `against`, which runs this file in its own process."""
    rows = dict(measure())
    if against is None:
        print(json.dumps(rows, indent=1))
        return
    environment = os.environ | {"PYTHONPATH": str(Path(against).resolve())}
    line = [sys.executable, "-P", __file__]
    before = json.loads(subprocess.run(line, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    for what, result in rows.items():
        print(f"{what}: {result}. Before: {before[what]}")


if __name__ == "__main__":
    main(*sys.argv[1:])
