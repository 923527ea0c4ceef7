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

#: A process takes some seconds to start and about 600 MB, so each must have a few jobs, and there are few.
_LEAST_JOBS, _MOST_PROCESSES = 3, 8


@dataclass(frozen=True)
class Done:
    """A job's `result`, or the message of the `error` that bad input caused; and what it warned of."""

    result: Any
    error: str | None
    warnings: list[str]


def completed(jobs: Mapping[str, Callable[[], Any]], processes: int | None) -> Iterator[tuple[str, Done]]:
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
            "A process died, perhaps for want of memory. Repeat the command with --devices 1."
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


def _in_worker(job: Callable[[], Any]) -> Done:
    """A job's tensors are freed only by the garbage collector, which is spared the libraries' objects."""
    try:
        return _attempt(job)
    except KeyboardInterrupt:
        os._exit(1)  # the run has its checkpoint, and the process must not take up the next job
    finally:
        gc.collect()
        gc.freeze()


def _attempt(job: Callable[[], Any]) -> Done:
    with warnings.catch_warnings(record=True) as caught:
        try:
            result, error = job(), None
        except (ValueError, OSError) as fault:
            result, error = None, str(fault)
    return Done(result, error, list(dict.fromkeys(str(warning.message) for warning in caught)))
