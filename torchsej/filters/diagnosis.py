"""Try a model's filter on a device: the engine that runs, the outcome of its check, and its speed."""

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsej.filters.devices import trial_run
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


@torch.no_grad()
def likely_parameters(model: Model, returns: Tensor) -> dict[str, Tensor]:
    """The one among a few draws from the prior that best explains the first returns."""
    filtering, draws = (
        Filtering(model, Settings(_FEW_PARTICLES), "torch"),
        model.sample_prior(_PRIOR_DRAWS, 0),
    )
    best = filtering.advance(filtering.bind(draws), returns[:_FEW_DAYS], None, 0).log_likelihood.argmax()
    return {name: x[best][None] for name, x in draws.items()}


@torch.no_grad()
def diagnose(filtering: Filtering, params: dict[str, Tensor], returns: Tensor) -> Diagnosis:
    """Time enough filters to fill the device, after a first call has compiled and checked them."""
    device, filters = filtering.device, 8 * available_threads()
    if device.type == "cuda":
        filters = 8 * torch.cuda.get_device_properties(device).multi_processor_count
    elif filtering.engine == "triton":  # in the interpreter
        filters, returns = 1, returns[:2]
    p = Params({name: x.expand(filters, *x.shape[1:]) for name, x in filtering.bind(params).items()})
    returns = returns.to(device)
    engine, obstacle = trial_run(filtering, p, returns)
    check = "passed" if engine == "triton" else obstacle or "not needed"
    calls, start = 0, time.perf_counter()
    while (seconds := time.perf_counter() - start) < _LEAST_SECONDS or not calls:
        filtering.advance(p, returns, None, calls).log_likelihood.cpu()  # which waits for the device
        calls += 1
    particles = filtering.settings.particles
    return Diagnosis(engine, check, filters, particles, calls * filters * particles * len(returns) / seconds)
