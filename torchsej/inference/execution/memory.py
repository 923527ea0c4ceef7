"""How many filters to run at a time, and whether a request fits in memory at all."""

import math

import torch

from torchsej.filters.engines.engine import Settings
from torchsej.filters.filtering import exact_particles
from torchsej.limits import capacity
from torchsej.messages import InputError, Option
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import make_generator

#: A move keeps the day's first population, the present one and the proposed one; growing M, two more.
#: Importance sampling keeps the pool before and after a batch, and a checkpoint copies both.
_POPULATIONS = 5
_FILTER_BYTES = 256  # its parameters, weights and the like
_WORKING_BYTES = 512  # of temporaries, for each particle that the torch engine is stepping
_CPU_CHUNK = 2**20  # particles
_CHUNK_DAYS = 2**23  # filters times returns, each of which has its increment and its ESS
_WIDEST = 256  # numbers in a particle


def chunk_rows(device: torch.device, particles: int, days: int) -> int:
    """The most filters to run in one call."""
    return max(1, min(_chunk_particles(device) // particles, _CHUNK_DAYS // days))


def require_room(model: Model, filters: int, particles: int, device: torch.device, processes: int) -> None:
    """Refuse N `filters` of M `particles` that cannot fit. One machine holds them all to write them."""
    particles = exact_particles(model, Settings()) or particles

    def needed(place: torch.device, rows: int, width: int) -> int:
        working = _WORKING_BYTES * min(max(_chunk_particles(place), particles), rows * particles)
        return _POPULATIONS * rows * (4 * width * particles + _FILTER_BYTES) + working

    for place, rows in {device: math.ceil(filters / processes), torch.device("cpu"): filters}.items():
        room = capacity(place)
        if needed(place, rows, _WIDEST) > room and (size := needed(place, rows, _width(model))) > room:
            more = ", or more devices" if place.type == "cuda" else ""
            raise InputError(
                f"{filters:,} filters of up to {particles:,} particles need about {size / 1e9:,.1f} GB on "
                f"{place}, which has {room / 1e9:,.1f} GB. Use fewer draws, a lower ",
                Option("max_particles"),
                f"{more}.",
            )


def _chunk_particles(device: torch.device) -> int:
    return int(capacity(device)) // 8 // _WORKING_BYTES if device.type == "cuda" else _CPU_CHUNK


@torch.no_grad()
@unvalidated_distributions()
def _width(model: Model) -> int:
    """The numbers in one particle: its log weight, its state, and what a period adds to that."""
    like = next(iter(model.own_tensors().values()), torch.empty(0))
    p = model.bind(model.sample_prior(1, seed=0)) | dict.fromkeys(model.covariates, torch.ones(1, 1))
    p = Params({name: value.to(like) for name, value in p.items()})
    noise = TorchNoise((1, 1), make_generator(0, device=like.device), like.dtype, like.device)
    return 1 + sum(value.numel() for value in model.transition(p, model.initial(p, noise), noise).values())
