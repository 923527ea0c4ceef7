"""Share a kernel's work among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from torchsej.threads import available_threads

_STEPS_WORTH_A_THREAD = 30_000


def spread(items: int, steps_each: int, run: Callable[[np.ndarray], None]) -> None:
    """Run all `items`, by their numbers, on torch's number of threads.

    Plain threads, since numba's `parallel` would load a second OpenMP runtime. The pieces are short, so
    that threads finish together and Ctrl-C is heard.
    """
    steps = items * steps_each
    threads = max(1, min(available_threads(), items, steps // _STEPS_WORTH_A_THREAD))
    turns = max(1, steps // (1000 * _STEPS_WORTH_A_THREAD * threads))
    count, rows = min(items, turns * threads), np.arange(items)
    pieces = np.array_split(rows, count) if count > 1 else [rows]
    if threads == 1:
        for piece in pieces:
            run(piece)
        return
    list(_pool(threads, os.getpid()).map(run, pieces))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, "torchsej")
