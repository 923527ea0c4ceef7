"""Refuse a request that is of no valid size, would take too long or not fit in memory, before any work."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch

from torchsej.messages import InputError, Option

#: The furthest horizon or maturity. Nothing trades beyond it, so a larger number is in other units.
MOST_YEARS = 100
#: The cost of one step of one simulated path, and of a step's torch calls however few the paths are.
PATH_STEP_SECONDS, STEP_SECONDS = 1e-7, 2e-4

_HOURS_VARIABLE, _MOST_HOURS = "TORCHSEJ_MAX_HOURS", 1.0  # a longer job is more often a slip than a plan
_GPU_SPEED_UP = 50  # generous, so that no job is refused for what it would take on a CPU
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Cost:
    """A rough estimate: `seconds` on one ordinary core, and the most `memory` held at once, in bytes."""

    seconds: float
    memory: float

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, self.memory + other.memory)

    def repeated(self, times: float) -> "Cost":
        """Of doing the work so many times, one after another."""
        return Cost(times * self.seconds, self.memory)

    def require(self, request: str, cure: str, device: torch.device = _CPU) -> None:
        """Raise an `InputError` of `request`, the limit and `cure`. Either may be a `Message`."""
        if device.type == "meta":
            return
        if self.memory > (room := capacity(device)):
            need = f"need about {self.memory / 1e9:,.0f} GB of memory"
            raise InputError(
                request, f" would {need}, and the limit on {device} is {room / 1e9:,.1f} GB. ", cure
            )
        hours = self.seconds / 3600 / (1 if device.type == "cpu" else _GPU_SPEED_UP)
        if hours > (most := _most_hours()):
            raise InputError(
                request,
                f" would take about {hours:,.1f} hours, and the limit is {most:g}. ",
                cure,
                f" To run it as it is, raise the limit with the environment variable {_HOURS_VARIABLE}.",
            )


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        wanted = "a positive whole number" if least == 1 else f"a whole number of at least {least}"
        raise InputError(Option(name), f" must be {wanted}, not {value!r}.")


def capacity(device: torch.device) -> float:
    """In bytes; infinite where the system does not say."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _most_hours() -> float:
    text = os.environ.get(_HOURS_VARIABLE) or _MOST_HOURS
    with suppress(ValueError):
        if (hours := float(text)) > 0:
            return hours
    raise ValueError(f"{_HOURS_VARIABLE} must be a positive number of hours, or inf, not {text!r}.")
