"""Choose the device for a job, and move models and results between it and the host."""

import copy
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.torch.engine import TorchEngine
from torchsej.filters.filtering import Filtering, SlowerEngineWarning
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.threads import available_threads

_CPU, _GPU = torch.device("cpu"), torch.device("cuda")

# Particle-steps a second, for SE-M1: of one CPU thread, as measured, and of one of a GPU's multiprocessors,
# as estimated from the kernel's instructions. Both fall as a model grows, so their ratio serves for any.
_THREAD_RATE, _MULTIPROCESSOR_RATE = 9e7, 4e7
_LEAST_GPU_PARTICLES = 256  # fewer take as long, since a program then waits more than it computes
_GPU_START_SECONDS = 30.0  # to compile the kernel and check it
_GPU_SECONDS_A_RETURN = 2e-3  # of launches and copies, if the job stops at every return
# The torch engine's launches on a GPU take about as long as so many particles take one CPU thread.
_EAGER_PARTICLES = 8192
_TRIAL_ROWS, _TRIAL_PARTICLES, _TRIAL_DAYS = 16, 128, 16


@dataclass(frozen=True)
class Workload:
    """N `filters` of M `particles`, which go over a series so many `passes` in all.

    Attributes:
        engine: the one that was asked for.
        gpu_kernel: False for a job that a GPU would do in eager torch whatever the model, as for gradients.
        processes, machines: so many processes on each machine share the filters, and would need a GPU each.
    """

    filters: int
    particles: int
    passes: float = 1
    engine: str = "auto"
    gpu_kernel: bool = True
    processes: int = 1
    machines: int = 1


def resolve_device(device: str | torch.device) -> torch.device:
    """The device that a user's choice names, where "auto" is a GPU if there is one."""
    if device == "auto":
        return _GPU if torch.cuda.is_available() else _CPU
    kind, _, number = str(device).partition(":")
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise ValueError(f"Unknown device {device!r}. Choose from: auto, cpu, cuda, cuda:N.")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise ValueError(f"Device {device} was asked for, but torch finds no such GPU. Use cpu.")
    return torch.device(device)


@torch.no_grad()
def device_for(choice: str | torch.device, model: Model, returns: Tensor, work: Workload) -> torch.device:
    """`resolve_device`, where "auto" is the place that should finish filtering `returns` sooner."""
    device = resolve_device(choice)
    if choice != "auto" or device == _CPU or work.engine == "triton":
        return device
    if work.engine == "fused" or work.processes > torch.cuda.device_count():
        return _CPU
    filters = math.ceil(work.filters / work.machines)
    with warnings.catch_warnings(action="ignore"):  # the job itself will say why it has no kernel
        cpu, p = _trial(model, work.engine, _CPU)
        eager = isinstance(cpu.engine_for(p, returns), TorchEngine)
    particles = cpu.settings.particles if cpu.exact else work.particles
    if eager:
        return _GPU if filters * particles > _EAGER_PARTICLES * available_threads() else _CPU
    if (cpu.exact and model.finite_states) or not work.gpu_kernel:
        return _CPU
    threads = min(available_threads(), filters)
    on_cpu = work.passes * len(returns) * filters * particles / (_THREAD_RATE * threads)
    turns = math.ceil(filters / work.processes / torch.cuda.get_device_properties(_GPU).multi_processor_count)
    a_return = work.passes * turns * max(particles, _LEAST_GPU_PARTICLES) / _MULTIPROCESSOR_RATE
    on_gpu = _GPU_START_SECONDS + len(returns) * (a_return + _GPU_SECONDS_A_RETURN)
    return _GPU if on_gpu < on_cpu and _kernel_runs(model, returns) else _CPU


def _trial(model: Model, engine: str, device: torch.device) -> tuple[Filtering, Params]:
    """A small filter of the model on `device`, and draws from its prior."""
    model = model_on(model, device)
    dtype = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float32)).dtype
    filtering = Filtering(model, Settings(_TRIAL_PARTICLES), engine, device, dtype)
    return filtering, filtering.bind(model.sample_prior(_TRIAL_ROWS, seed=0))


def _kernel_runs(model: Model, returns: Tensor) -> bool:
    engine, obstacle = trial_run(*_trial(model, "auto", _GPU), returns)
    if engine != "triton":
        warnings.warn(f"{obstacle}, so the CPU is used. `torchsej doctor` tells more.", stacklevel=2)
    return engine == "triton"


@torch.no_grad()
def trial_run(filtering: Filtering, p: Params, returns: Tensor) -> tuple[str, str]:
    """Filter a few returns, so that a GPU's kernel is compiled and checked, both plain and twisted.

    Gives the engine that ran, and what stood in the way of a kernel, if anything did.
    """
    days = returns[:_TRIAL_DAYS].to(filtering.device)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if (result := filtering.advance(p, days, None, 0)).engine == "triton":
            best = Params({name: x[result.log_likelihood.argmax()][None] for name, x in p.items()})
            result = filtering.advance(best, days, None, 0, look_ahead=filtering.look_ahead(best, days))
    causes = (x.message.cause for x in caught if isinstance(x.message, SlowerEngineWarning))
    obstacle = next(causes, "The kernel gave way to the torch engine")
    return result.engine, obstacle if result.engine == "torch" else ""


def model_on(model: Model, device: torch.device) -> Model:
    """The model, or a copy of it if its weights must move: the user's own stay where they are."""
    place = torch.empty(0, device=device).device  # with its number
    if all(x.device == place for x in (*model.parameters(), *model.buffers())):
        return model
    return copy.deepcopy(model).to(device)


def on_host(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors on the CPU, in one copy, since each copy makes the host wait for the device."""
    away = {name: x for name, x in tensors.items() if not x.is_cpu}
    if not away:
        return dict(tensors)
    joined = torch.cat([x.flatten().double() for x in away.values()]).cpu()
    parts = zip(away.items(), joined.split([x.numel() for x in away.values()]), strict=True)
    return {**tensors, **{name: part.view(x.shape).to(x.dtype) for (name, x), part in parts}}
