"""What the benchmarks share: the parameters, and how time and memory are measured."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch

import torchsej as sej

PARAMS = {
    "sv": {"mu": 0.0, "alpha": -0.14, "beta": 0.985, "sigma": 0.15},
    "se-m1": {  # Fulop, Li and Yu, Table A3
        "mu": 0.043,
        "kappa1": 6.015,
        "theta1": 0.017,
        "sigma11": 0.317,
        "rho": -0.611,
        "sigma12": 0.51,
        "omega": -0.057,
        "eta": 0.021,
        "nu": 0.684,
        "kappa2": 9.789,
        "sigma2": 79.85,
    },
}
FILTERS, PARTICLES = 256, 1024


def peak_megabytes() -> float:
    """Of this process so far. Needs Linux or macOS."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def timed(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least time of some runs, and the last one's result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def command(*words: object, **environment: str) -> tuple[float, dict[str, Any]]:
    """The wall time of `torchsej WORDS` in a new interpreter, and its result."""
    line, started = [sys.executable, "-m", "torchsej", *map(str, words), "--json"], time.perf_counter()
    done = subprocess.run(line, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode not in (0, 3):  # a run that has not converged can be timed too
        raise RuntimeError(done.stderr)
    return time.perf_counter() - started, json.loads(done.stdout)


def ours(
    name: str, returns: pd.Series, filters: int = FILTERS, particles: int = PARTICLES, **options: Any
) -> Callable[[], torch.Tensor]:
    """A call that gives the log-likelihoods, already compiled."""
    pf = sej.ParticleFilter(sej.get_model(name), particles, **options)
    params = {key: torch.full((filters,), value) for key, value in PARAMS[name].items()}
    pf(returns[:1], params, seed=0)
    return lambda: pf(returns, params, seed=0).log_likelihood
