"""Keep torch's threads out of the way of small arithmetic and of the fused kernel's own threads.

After any parallel operation torch's threads spin for a while, on the cores that the kernel needs, and on
a busy machine each tiny operation waits for the slowest of them. Sums also come out the same on any
number of cores if one thread does them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_set_aside: ContextVar[int | None] = ContextVar("threads", default=None)


def available_threads() -> int:
    """The user's `torch.get_num_threads()`, even inside `torch_threads`."""
    return _set_aside.get() or torch.get_num_threads()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let torch use `count` threads inside the block."""
    before, token = torch.get_num_threads(), _set_aside.set(available_threads())
    try:
        if count != before:
            torch.set_num_threads(count)
        yield
    finally:
        _set_aside.reset(token)
        if count != before:
            torch.set_num_threads(before)
