"""`torchsej doctor`: the versions, the devices, and how a filter fares on each, for a bug report."""

import os
import platform
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchsej import __version__

if TYPE_CHECKING:
    from torch import Tensor

    from torchsej.models.model import Model


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=str, default="se-m1", help="A model of one series of returns.")
    parser.add_argument("--particles", type=int, default=1024, help="M, the particles of each filter.")
    parser.add_argument(
        "--compile-for",
        type=int,
        nargs="+",
        choices=(75, 80, 86, 89, 90, 100, 120),
        help="In place of running filters, compile the GPU kernels for these compute capabilities, such as "
        "80 for an A100. This needs Triton, but no GPU.",
    )


def run(arguments: Namespace) -> dict[str, Any]:
    import torch

    from torchsej.filters.diagnosis import likely_parameters
    from torchsej.filters.engines.gpu.availability import MOST_PARTICLES
    from torchsej.models.columns import table_columns
    from torchsej.models.registry import get_model
    from torchsej.observations.loading import load_returns

    if not 1 <= arguments.particles <= MOST_PARTICLES:
        raise ValueError(f"--particles must be from 1 to {MOST_PARTICLES}, not {arguments.particles}.")
    if table_columns(model := get_model(arguments.model).eval()):
        raise ValueError(f"doctor filters the S&P 500's returns, and {model.name} needs other columns too.")
    versions = {"torchsej": __version__, "Python": platform.python_version()}
    versions |= {name: _version(name) for name in ("torch", "triton", "numba", "llvmlite")}
    versions |= {"CUDA": torch.version.cuda or "none", "system": platform.platform()}
    print(", ".join(f"{name} {value}" for name, value in versions.items()), flush=True)
    returns = torch.tensor(load_returns("sp500", start="2008-01-01", end="2008-12-31").to_numpy())
    given = model, likely_parameters(model, returns), returns, arguments.particles
    found = (
        {"kernels": _kernels(*given, arguments.compile_for)} if arguments.compile_for else _devices(*given)
    )
    return {"versions": versions, "model": model.name, **found}


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _devices(
    model: "Model", params: dict[str, "Tensor"], returns: "Tensor", particles: int
) -> dict[str, Any]:
    import torch

    from torchsej.filters.diagnosis import diagnose, places

    rows = []
    for name, engine, description in places():
        print(f"\n{name} ({description})", flush=True)
        found = diagnose(model, params, returns, particles, name, engine)
        print(f"  engine  {found.engine}\n  check   {found.check}")
        size = f"{model.name}, N = {found.filters:,}, M = {found.particles:,}"
        print(f"  speed   {found.steps_per_second:,.0f} steps a second ({size})", flush=True)
        rows.append({"device": name, "description": description, **asdict(found)})
    if not torch.cuda.device_count():
        print("\ntorch finds no GPU.")
    return {"devices": rows}


def _kernels(
    model: "Model", params: dict[str, "Tensor"], returns: "Tensor", particles: int, capabilities: list[int]
) -> list[dict[str, Any]]:
    if _version("triton") == "not installed" or os.environ.get("TRITON_INTERPRET") == "1":
        raise ValueError("--compile-for needs Triton (pip install triton), with TRITON_INTERPRET unset.")
    from torchsej.filters.engines.gpu.offline import launches

    rows = []
    for kernel, launch in launches(model, params, returns, particles).items():
        for capability in capabilities:
            used = asdict(launch.compile(capability))
            figures = ", ".join(f"{count:,} {name}" for name, count in used.items())
            print(f"{model.name}, {kernel}, sm_{capability}: {figures}", flush=True)
            rows.append({"kernel": kernel, "capability": capability, **used})
    if not rows:
        print(f"{model.name} has an exact filter, which needs no kernel.")
    return rows
