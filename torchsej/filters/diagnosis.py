"""Try a model's filter on a device: the engine that runs, the outcome of its check, and its speed."""

import os
import platform
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsej.filters.devices import model_on, trial_run
from torchsej.filters.engines.engine import Settings
from torchsej.filters.filtering import Filtering
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.threads import available_threads

_PRIOR_DRAWS, _FEW_PARTICLES, _FEW_DAYS = 32, 32, 20
_LEAST_SECONDS = 0.3


@dataclass(frozen=True)
class Diagnosis:
    """`check` is "passed", "not needed", or why a kernel gave way to the torch engine."""

    engine: str
    check: str
    filters: int
    particles: int
    steps_per_second: float


def places() -> Iterator[tuple[str, str, str]]:
    """Where filters can run on this machine: each a device, an engine and a description."""
    yield "cpu", "auto", f"{platform.machine()}, threads: {torch.get_num_threads()}"
    if os.environ.get("TRITON_INTERPRET") == "1":
        yield "cpu", "triton", "Triton's interpreter"
    for number in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(number)
        description = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
        yield f"cuda:{number}", "auto", description


@torch.no_grad()
def likely_parameters(model: Model, returns: Tensor) -> dict[str, Tensor]:
    """The one among a few draws from the prior that best explains the first returns."""
    filtering = Filtering(model, Settings(_FEW_PARTICLES), "torch")
    draws = model.sample_prior(_PRIOR_DRAWS, 0)
    best = filtering.advance(filtering.bind(draws), returns[:_FEW_DAYS], None, 0).log_likelihood.argmax()
    return {name: x[best][None] for name, x in draws.items()}


@torch.no_grad()
def diagnose(
    model: Model, params: dict[str, Tensor], returns: Tensor, particles: int, place: str, engine: str
) -> Diagnosis:
    """Time enough filters to fill the device, after a first call has compiled and checked them."""
    device, filters = torch.device(place), 8 * available_threads()
    filtering = Filtering(model_on(model, device), Settings(particles), engine, device)
    if device.type == "cuda":
        filters = 8 * torch.cuda.get_device_properties(device).multi_processor_count
    elif engine == "triton":  # in the interpreter
        filters, returns = 1, returns[:2]
    p = Params({name: x.expand(filters, *x.shape[1:]) for name, x in filtering.bind(params).items()})
    returns = returns.to(device)
    engine, obstacle = trial_run(filtering, p, returns)
    check = "passed" if engine == "triton" else obstacle or "not needed"
    calls, start = 0, time.perf_counter()
    while (seconds := time.perf_counter() - start) < _LEAST_SECONDS or not calls:
        filtering.advance(p, returns, None, calls).log_likelihood.cpu()  # which waits for the device
        calls += 1
    return Diagnosis(engine, check, filters, particles, calls * filters * particles * len(returns) / seconds)
