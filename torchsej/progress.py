"""Lines on stderr that say how far a calculation has come, once it has taken a few seconds.

`progress` marks the calculation, and `counted` the loops within it, at any depth of calls. A thread prints,
so a line comes even while one long torch operation runs.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event, Thread
from typing import TypeVar

Item = TypeVar("Item")

#: Seconds before the first line. Each later wait is twice the last, up to `_LONGEST_WAIT`.
FIRST_WAIT = 3.0
_LONGEST_WAIT = 30.0


@dataclass(eq=False)
class _Loop:
    total: int
    done: int = 0


#: The loops that are running, outermost first; None outside `progress`.
_loops: ContextVar[list[_Loop] | None] = ContextVar("loops", default=None)


@contextmanager
def progress(label: str) -> Iterator[None]:
    """Report on the block, or on the function that this decorates. Inside another such block, do nothing."""
    if _loops.get() is not None:
        yield
        return
    loops, finished = list[_Loop](), Event()
    token, reporter = _loops.set(loops), Thread(target=_report, args=(label, loops, finished), daemon=True)
    reporter.start()
    try:
        yield
    finally:
        finished.set()
        reporter.join()
        _loops.reset(token)


def counted(items: Iterable[Item], total: int | None = None) -> Iterator[Item]:
    """`items`, each an equal share of the work. Give `total` to keep an iterator from being listed first."""
    if total is None:
        total = len(items := list(items))
    loops, loop = _loops.get(), _Loop(total)
    if loops is None:
        yield from items
        return
    loops.append(loop)
    try:
        for item in items:
            yield item
            loop.done += 1
    finally:
        loops.remove(loop)


def _report(label: str, loops: list[_Loop], finished: Event) -> None:
    start, wait, furthest = time.monotonic(), FIRST_WAIT, 0.0
    while not finished.wait(wait):
        share = 0.0
        for loop in loops[::-1]:
            share = (loop.done + share) / max(loop.total, 1)
        furthest, wait = max(furthest, min(share, 0.99)), min(2 * wait, _LONGEST_WAIT)
        state = f"{furthest:.0%} done" if furthest else "still working"
        print(f"{label}: {state} after {time.monotonic() - start:.0f} s", file=sys.stderr, flush=True)
