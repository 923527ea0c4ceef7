"""Gradients of the likelihood.

`python -m experiments.benchmarks gradients` times forward plus backward beside the forward pass alone, the
torch engine and `pydpf`, which needs `make peers`. These
commands give the score's noise, bias and memory, which are no timings:

    python -m experiments.benchmarks.gradients noise
    python -m experiments.benchmarks.gradients bias
    python -m experiments.benchmarks.gradients memory
"""

import argparse
import json
import math
import subprocess
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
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


def differentiate(
    pf: sej.ParticleFilter, returns: pd.Series, params: dict[str, float], filters: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """Forward and backward: the log-likelihoods, and their gradients by parameter."""
    p = {key: torch.full((filters,), value, requires_grad=True) for key, value in params.items()}
    values = pf(returns, p, seed=0).log_likelihood
    return values.detach(), dict(zip(p, torch.autograd.grad(values.sum(), list(p.values())), strict=True))


def measure(filters: int = 16, particles: int = 1024) -> Rows:
    returns, python = _year(), _HERE.parents[1] / ".venv-peers" / "pydpf" / "bin" / "python"
    if not python.exists():
        raise SystemExit("pydpf is not installed: run `make peers`.")
    size = f"{len(returns)} days, N = {filters}, M = {particles:,}"

    def run(name: str, point: dict[str, float], repeats: int, engine: str) -> tuple[float, Any]:
        return timed(
            partial(differentiate, _filter(name, particles, engine=engine), returns, point, filters), repeats
        )

    seconds = {}
    for name, point in (("se-m1", PARAMS["se-m1"]), ("sv", _POINT)):
        params = {key: torch.full((filters,), value) for key, value in point.items()}
        forward = timed(partial(_filter(name, particles), returns, params, seed=0), 30)[0]
        seconds[name], found = run(name, point, 30, "fused")
        yield (
            f"`{name}` forward and backward, {size}, fused",
            f"{1000 * seconds[name]:.1f} ms, **{seconds[name] / forward:.1f} times the forward pass**"
            + (_estimates(*found) if name == "sv" else ""),
        )
    task = json.dumps([list(returns), _POINT, filters, particles, 3])
    printed = subprocess.check_output([python, _HERE / "peer_gradients.py"], input=task, text=True)
    eager, found = run("sv", _POINT, 3, "torch")
    others: list[Any] = [["torch engine", eager, *found], json.loads(printed.splitlines()[-1])]
    for label, took, *results in others:
        yield (
            f"`sv` forward and backward, {size}, {label}",
            f"{1000 * took:.0f} ms, **{took / seconds['sv']:.0f} times the fused time**"
            + _estimates(*results),
        )


def memory() -> None:
    print("Peak memory of the whole process, N = 16, M = 1,024, 1980-2012")
    for engine, name in product(("fused", "torch"), ("sv", "se-m1")):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            before, peak = fresh.submit(peak_memory, name, engine).result()
        print(f"{name:6} {engine} {peak:.0f} MB, of which {before:.0f} before the filter", flush=True)


def peak_memory(name: str, engine: str) -> tuple[float, float]:
    returns, before = _long_series(), peak_megabytes()
    _, gradients = differentiate(_filter(name, 1024, engine=engine), returns, PARAMS[name], 16)
    if not all(x.isfinite().all() for x in gradients.values()):
        raise SystemExit(f"A gradient of {name} is not finite.")
    return before, peak_megabytes()


def noise() -> None:
    model, point = sej.get_model("sv"), PARAMS["sv"]
    print(f"The sd of one filter's score among 64, for sv at M = 512 and {point}")
    simulated = sej.simulate(model, point, 8000, seed=0).returns[0]
    series = {"S&P 500": _long_series()[:"2007"][-500:], "simulated": simulated[:800], "the same": simulated}
    for (label, returns), options in product(series.items(), ({"project": False}, {}, {"twisted": True})):
        gradients = differentiate(_filter("sv", 512, **options), returns, point, 64)[1]
        spreads = ", ".join(f"{name} {x.std():.3g}" for name, x in gradients.items())
        print(f"{label:9} {len(returns):4} days {options!s:18} {spreads}", flush=True)


def bias() -> None:
    returns, filters = _year(), 128
    print(f"Error of the mean of {filters} filters, and in brackets the sd of one. Exact gradient: {_EXACT}")
    settings: list[tuple[int, dict[str, Any]]] = [
        *((particles, {}) for particles in (128, 1024, 8192)),
        (1024, {"project": False}),
        (1024, {"truncate": 25}),
        *((1024, {"resampling": name, "engine": "torch"}) for name in ("soft", "detached")),
        (128, {"resampling": "optimal-transport", "engine": "torch"}),
    ]
    for particles, options in settings:
        values, gradients = differentiate(_filter("sv", particles, **options), returns, _POINT, filters)
        columns = [f"log-likelihood {values.mean() - _EXACT_LOG_LIKELIHOOD:+.2f} ({values.std():.2f})"]
        for name, exact in _EXACT.items():
            errors = gradients[name] / exact - 1
            columns.append(f"{name} {errors.mean():+.1%} ({errors.std():.1%})")
        print(f"M = {particles:4} {options!s:36}", ", ".join(columns), flush=True)


def _filter(name: str, particles: int, **options: Any) -> sej.ParticleFilter:
    return sej.ParticleFilter(sej.get_model(name), particles, **options)


def _long_series() -> pd.Series:
    return sej.load_returns("sp500", start="1980-01-03", end="2012")


def _estimates(values: Any, gradients: dict[str, Any]) -> str:
    return f"; log-likelihood {_with_error(values)}, gradient in sigma {_with_error(gradients['sigma'])}"


def _year() -> pd.Series:
    return sej.load_returns("sp500", start="2007-01-03", end="2007")


def _with_error(values: Any) -> str:
    values = torch.as_tensor(values)
    return f"{float(values.mean()):.1f} ± {float(values.std()) / math.sqrt(len(values)):.1f}"


def main() -> None:
    parts = {"noise": noise, "bias": bias, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
