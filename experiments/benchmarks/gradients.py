"""Gradients of the SV likelihood.

    python -m experiments.benchmarks.gradients [speed] [memory] [bias] [--small]

`speed` times forward plus backward for each resampler, and for `pydpf`, which needs `make peers`. `memory` is
the peak on 33 years of days, and `bias` each resampler's error. `--small` only shows that it all runs.
"""

import argparse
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
_RESAMPLERS = ("systematic", "soft", "optimal-transport", "detached")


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

    def row(label: str, size: int, **options: Any) -> list[Any]:
        seconds, found = timed(partial(differentiate, returns, _POINT, filters, size, **options), repeats)
        return [label, seconds, *found]

    task = json.dumps([list(returns), _POINT, filters, particles, repeats])
    printed = subprocess.check_output([python, _HERE / "peer_gradients.py"], input=task, text=True)
    print(f"Forward plus backward, N = {filters}, {len(returns)} days, {torch.get_num_threads()} threads")
    _print_times(
        particles,
        row("default", particles),
        row("resampling every day", particles, ess_threshold=1),
        json.loads(printed.splitlines()[-1]),
        row("checkpoint=50", particles, checkpoint=50),
        *(row(name, particles, resampling=name) for name in ("soft", "detached")),
    )
    few = particles // 8
    _print_times(few, *(row(name, few, resampling=name) for name in _RESAMPLERS))


def _print_times(particles: int, *rows: list[Any]) -> None:
    for label, seconds, values, gradients in rows:
        print(
            f"M = {particles:4} {label:24} {seconds:5.2f} s, {seconds / rows[0][1]:5.2f} times the default, "
            f"log-likelihood {_with_error(values)}, gradient in sigma {_with_error(gradients['sigma'])}",
            flush=True,
        )


def memory(small: bool) -> None:
    days = 400 if small else 8324
    print(f"Peak memory of the whole process, N = 16, M = 1,024, {days:,} days")
    for name in ("sv", "se-m1"):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            before, peak = fresh.submit(_peak, name, days).result()
        print(f"{name:6} {peak:.2f} GB, of which {before:.2f} before the filter", flush=True)


def _peak(name: str, days: int) -> tuple[float, float]:
    def gigabytes() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    returns, before = sej.load_returns("sp500", start="1980-01-03", end="2012")[:days], gigabytes()
    _, gradients = differentiate(returns, PARAMS[name], 16, 1024, name)
    if not all(x.isfinite().all() for x in gradients.values()):
        raise SystemExit(f"A gradient of {name} is not finite.")
    return before, gigabytes()


def bias(small: bool) -> None:
    returns, filters = _year(), 4 if small else 128
    print(f"Error of the mean of {filters} filters, and in brackets the sd of one. Exact gradient: {_EXACT}")
    settings: list[tuple[int, dict[str, Any]]] = [
        *((128, {"resampling": name}) for name in _RESAMPLERS),
        *((1024, {"resampling": name}) for name in ("systematic", "soft", "detached")),
        *((1024, {"truncate": periods}) for periods in (100, 25)),
    ]
    for particles, options in settings:
        size = particles // 8 if small else particles
        values, gradients = differentiate(returns, _POINT, filters, size, **options)
        columns = [f"log-likelihood {values.mean() - _EXACT_LOG_LIKELIHOOD:+.2f} ({values.std():.2f})"]
        for name, exact in _EXACT.items():
            errors = gradients[name] / exact - 1
            columns.append(f"{name} {errors.mean():+.1%} ({errors.std():.1%})")
        print(f"M = {size:4} {options!s:36}", ", ".join(columns), flush=True)


def _year() -> pd.Series:
    return sej.load_returns("sp500", start="2007-01-03", end="2007")


def _with_error(values: Any) -> str:
    values = torch.as_tensor(values)
    return f"{float(values.mean()):.1f} +- {float(values.std()) / math.sqrt(len(values)):.1f}"


def main() -> None:
    parts = {part.__name__: part for part in (speed, memory, bias)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="speed, memory or bias; by default all three.")
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"Unknown part {min(unknown)!r}. Choose from: {', '.join(parts)}.")
    for name in options.parts or parts:
        parts[name](options.small)


if __name__ == "__main__":
    main()
