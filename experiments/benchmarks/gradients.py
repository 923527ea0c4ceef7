"""Gradients of the SV likelihood.

`python -m experiments.benchmarks gradients` times forward plus backward for each resampler, and for `pydpf`,
which needs `make peers`. The figures of docs/gradients.md, which are no timings, come from

    python -m experiments.benchmarks.gradients memory
    python -m experiments.benchmarks.gradients bias
"""

import argparse
import json
import math
import subprocess
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, peak_megabytes, timed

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


def measure(filters: int = 16, particles: int = 1024, repeats: int = 5) -> Rows:
    returns, python = _year(), _HERE.parents[1] / ".venv-peers" / "pydpf" / "bin" / "python"
    if not python.exists():
        raise SystemExit("pydpf is not installed: run `make peers`.")

    def run(label: str, size: int, **options: Any) -> list[Any]:
        seconds, found = timed(partial(differentiate, returns, _POINT, filters, size, **options), repeats)
        return [label, seconds, *found]

    task = json.dumps([list(returns), _POINT, filters, particles, repeats])
    printed = subprocess.check_output([python, _HERE / "peer_gradients.py"], input=task, text=True)
    few = particles // 8
    runs = {
        particles: [
            run("the default", particles),
            run("resampling every day", particles, ess_threshold=1),
            json.loads(printed.splitlines()[-1]),
            run("`checkpoint=50`", particles, checkpoint=50),
            *(run(f"`{name}`", particles, resampling=name) for name in ("soft", "detached")),
        ],
        few: [run("the default", few), run("`optimal-transport`", few, resampling="optimal-transport")],
    }
    for size, rows in runs.items():
        for label, seconds, values, gradients in rows:
            yield (
                f"`sv` forward and backward, {len(returns)} days, N = {filters}, M = {size:,}, {label}",
                f"{seconds:.2f} s, {seconds / rows[0][1]:.2f} times the default; "
                f"log-likelihood {_with_error(values)}, gradient in sigma {_with_error(gradients['sigma'])}",
            )


def memory() -> None:
    print("Peak memory of the whole process, N = 16, M = 1,024, 1980-2012")
    for name in ("sv", "se-m1"):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            before, peak = fresh.submit(_peak, name).result()
        print(f"{name:6} {peak:.0f} MB, of which {before:.0f} before the filter", flush=True)


def _peak(name: str) -> tuple[float, float]:
    returns, before = sej.load_returns("sp500", start="1980-01-03", end="2012"), peak_megabytes()
    _, gradients = differentiate(returns, PARAMS[name], 16, 1024, name)
    if not all(x.isfinite().all() for x in gradients.values()):
        raise SystemExit(f"A gradient of {name} is not finite.")
    spreads = ", ".join(f"{key} {x.mean():.4g} ({x.std():.4g})" for key, x in gradients.items())
    print(f"{name:6} {len(returns):,} days, mean gradient and in brackets the sd of one: {spreads}")
    return before, peak_megabytes()


def bias() -> None:
    returns, filters = _year(), 128
    print(f"Error of the mean of {filters} filters, and in brackets the sd of one. Exact gradient: {_EXACT}")
    settings: list[tuple[int, dict[str, Any]]] = [
        *((128, {"resampling": name}) for name in _RESAMPLERS),
        *((1024, {"resampling": name}) for name in ("systematic", "soft", "detached")),
        *((1024, {"truncate": periods}) for periods in (100, 25)),
    ]
    for particles, options in settings:
        values, gradients = differentiate(returns, _POINT, filters, particles, **options)
        columns = [f"log-likelihood {values.mean() - _EXACT_LOG_LIKELIHOOD:+.2f} ({values.std():.2f})"]
        for name, exact in _EXACT.items():
            errors = gradients[name] / exact - 1
            columns.append(f"{name} {errors.mean():+.1%} ({errors.std():.1%})")
        print(f"M = {particles:4} {options!s:36}", ", ".join(columns), flush=True)


def _year() -> pd.Series:
    return sej.load_returns("sp500", start="2007-01-03", end="2007")


def _with_error(values: Any) -> str:
    values = torch.as_tensor(values)
    return f"{float(values.mean()):.1f} ± {float(values.std()) / math.sqrt(len(values)):.1f}"


def main() -> None:
    parts = {"memory": memory, "bias": bias}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
