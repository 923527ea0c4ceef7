"""Gradients of the SV likelihood: speed beside `pydpf`, memory on a long series, and each resampler's bias.

    python -m experiments.benchmarks.gradients [speed] [memory] [bias] [--small]

`speed` needs `make peers`. `--small` only shows that it all runs.
"""

import json
import math
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torchsej as sej
from experiments.benchmarks.setting import PARAMS, timed

_HERE = Path(__file__).resolve().parent
_POINT = {"mu": 0.0, "alpha": -0.5, "beta": 0.95, "sigma": 0.2}
#: At that point on the returns of 2007, by quadrature.
_EXACT = {"alpha": 140.98, "beta": -1293.49, "sigma": 43.854}
_EXACT_LOG_LIKELIHOOD = 816.5415


def differentiate(
    returns: pd.Series,
    params: dict[str, float],
    filters: int,
    particles: int,
    name: str = "sv",
    **options: Any,
) -> tuple[Tensor, dict[str, Tensor]]:
    """Forward and backward: the log-likelihoods, and their gradients by parameter."""
    p = {key: torch.full((filters,), value, requires_grad=True) for key, value in params.items()}
    values = sej.ParticleFilter(sej.get_model(name), particles, **options)(returns, p, seed=0).log_likelihood
    return values.detach(), dict(zip(p, torch.autograd.grad(values.sum(), list(p.values())), strict=True))


def speed(small: bool) -> None:
    returns, filters, particles, repeats = _year(), 16, 32 if small else 1024, 1 if small else 5
    python = _HERE.parents[1] / ".venv-peers" / "pydpf" / "bin" / "python"
    if not python.exists():
        raise SystemExit("pydpf is not installed: run `make peers`.")
    rows = []
    for label, threshold in (("at ESS 0.7 M", 0.7), ("every day", 1.0)):
        run = partial(differentiate, returns, _POINT, filters, particles, ess_threshold=threshold)
        seconds, (values, gradients) = timed(run, repeats)
        rows.append([f"torchsej, {label}", seconds, values, gradients])
    task = json.dumps([list(returns), _POINT, filters, particles, repeats])
    printed = subprocess.check_output([python, _HERE / "peer_gradients.py"], input=task, text=True)
    print(f"Forward plus backward, N = {filters}, M = {particles:,}, {len(returns)} days")
    for label, seconds, values, gradients in [*rows, json.loads(printed.splitlines()[-1])]:
        print(
            f"{label:26} {seconds:5.2f} s, {seconds / rows[0][1]:4.2f} times our default, "
            f"log-likelihood {_with_error(values)}, gradient in sigma {_with_error(gradients['sigma'])}"
        )


def memory(small: bool) -> None:
    days = 400 if small else 8324
    print(f"Peak memory of the whole process, N = 16, M = 1,024, {days:,} days")
    for name, options in (("sv", {}), ("sv", {"truncate": 250}), ("se-m1", {})):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, before, peak = fresh.submit(_peak, name, days, options).result()
        print(
            f"{name:6} {options!s:18} {peak:.2f} GB, of which {before:.2f} before the filter; {seconds:.0f} s"
        )


def _peak(name: str, days: int, options: dict[str, Any]) -> tuple[float, float, float]:
    def gigabytes() -> float:
        return (
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            * (1 if sys.platform == "darwin" else 1024)
            / 1e9
        )

    returns, before = sej.load_returns("sp500", start="1980-01-03", end="2012")[:days], gigabytes()
    seconds, (_, gradients) = timed(
        partial(differentiate, returns, PARAMS[name], 16, 1024, name, **options), 1
    )
    if not all(x.isfinite().all() for x in gradients.values()):
        raise SystemExit(f"A gradient of {name} is not finite.")
    return seconds, before, gigabytes()


def bias(small: bool) -> None:
    returns, filters = _year(), 4 if small else 64
    print(f"Error of the mean of {filters} filters; in brackets the sd of one. Exact gradient: {_EXACT}")
    differentiate(returns[:2], _POINT, 1, 2)
    settings: list[tuple[int, dict[str, Any]]] = [
        *((128, {"resampling": x}) for x in ("systematic", "soft", "optimal-transport", "detached")),
        *((1024, {"resampling": x}) for x in ("systematic", "soft", "detached")),
        *((1024, {"truncate": x}) for x in (100, 25)),
    ]
    for particles, options in settings:
        size = particles // 8 if small else particles
        seconds, (values, gradients) = timed(
            partial(differentiate, returns, _POINT, filters, size, **options), 1
        )
        errors = ", ".join(
            f"{key} {float(gradients[key].mean()) / exact - 1:+.0%} ({float(gradients[key].std()) / abs(exact):.0%})"
            for key, exact in _EXACT.items()
        )
        error = f"{float(values.mean()) - _EXACT_LOG_LIKELIHOOD:+.2f} ({float(values.std()):.2f})"
        print(f"M = {size:4} {options!s:36} log-likelihood {error}, {errors}, {seconds:.1f} s")


def _year() -> pd.Series:
    return sej.load_returns("sp500", start="2007-01-03", end="2007")


def _with_error(values: Any) -> str:
    values = torch.as_tensor(values)
    return f"{float(values.mean()):.1f} +- {float(values.std()) / math.sqrt(len(values)):.1f}"


def main() -> None:
    parts = [part for part in (speed, memory, bias) if part.__name__ in sys.argv]
    for part in parts or (speed, memory, bias):
        part("--small" in sys.argv)


if __name__ == "__main__":
    main()
