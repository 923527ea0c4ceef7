"""Independent random streams from one seed, none of which touches torch's global generator."""

import hashlib
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchsej.messages import InputError, Option

_GLOBAL_GENERATOR = threading.RLock()


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or for None one drawn from torch's global generator, which `manual_seed` governs."""
    if seed is None:
        return int(torch.randint(2**31, (), device="cpu"))
    try:
        return operator.index(seed)
    except TypeError:
        raise InputError(Option("seed"), f" must be a whole number or None, not {seed!r}.") from None


def derive_seed(seed: int, *labels: int | str) -> int:
    """The 63-bit seed of the stream that `labels` name."""
    digest = hashlib.blake2b("/".join(map(str, (seed, *labels))).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(seed: int, *labels: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for the stream that `labels` name. Meta tensors accept a CPU generator."""
    device = torch.device(device)
    generator = torch.Generator("cpu" if device.type == "meta" else device)
    return generator.manual_seed(derive_seed(seed, *labels))


@contextmanager
def global_stream(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the global generator inside the block and restore it after: distributions take no other.

    The generator is shared by all threads, so one at a time is in such a block.
    """
    device = torch.device(device)
    on_cuda = device.type == "cuda"
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[device] if on_cuda else []):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
