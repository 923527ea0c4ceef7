"""Independent jobs, such as the assets of a book, shared among processes. Loads no torch."""

import atexit
import gc
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing import get_context, parent_process
from typing import Any

from torchsej.messages import Message, Option

#: A process takes some seconds to start and about 600 MB, so each must have a few jobs, and there are few.
_LEAST_JOBS, _MOST_PROCESSES = 3, 8


@dataclass(frozen=True)
class EndedJob:
    """A job's `result`, or the `error` that bad input or the system caused; and what it warned of."""

    result: Any
    error: ValueError | OSError | None
    warnings: list[Message]


def completed(jobs: Mapping[str, Callable[[], Any]], processes: int | None) -> Iterator[tuple[str, EndedJob]]:
    """Each job by name as it ends. By default there is a process for each core that we may use."""
    if processes is None:
        processes = min(_cores(), len(jobs) // _LEAST_JOBS, _MOST_PROCESSES)
    if (processes := min(processes, len(jobs))) <= 1:
        yield from ((name, _attempt(job)) for name, job in jobs.items())
        return
    pool = ProcessPoolExecutor(processes, get_context("spawn"), _begin, (max(_cores() // processes, 1),))
    try:
        names = {pool.submit(_in_worker, job): name for name, job in jobs.items()}
        yield from ((names[future], future.result()) for future in as_completed(names))
    except BrokenProcessPool:
        raise OSError(
            Message(
                "A process died, perhaps for want of memory. Resume the book with ", Option("devices", 1), "."
            )
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(allowed)) if allowed.isdecimal() and int(allowed) else cores


def _begin(threads: int) -> None:
    """Take a share of the cores, and end when the first process does, however that ends."""
    atexit.register(os._exit, 0)  # nothing is left to write, and unloading torch takes a second
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    import torch

    def follow() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    torch.set_num_threads(threads)
    threading.Thread(target=follow, daemon=True).start()


def _in_worker(job: Callable[[], Any]) -> EndedJob:
    """A job's tensors are freed only by the garbage collector, which is spared the libraries' objects."""
    try:
        return _attempt(job)
    except KeyboardInterrupt:
        os._exit(1)  # the run has its checkpoint, and the process must not take up the next job
    finally:
        gc.collect()
        gc.freeze()


def _attempt(job: Callable[[], Any]) -> EndedJob:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)  # the caller's filters act when it passes them on
        try:
            result, error = job(), None
        except (ValueError, OSError) as fault:  # in a plain form, which can be sent to the first process
            result, error = None, (OSError if isinstance(fault, OSError) else ValueError)(Message(fault))
    return EndedJob(result, error, list(dict.fromkeys(Message(warning.message) for warning in caught)))
