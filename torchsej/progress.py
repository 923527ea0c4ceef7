"""A tqdm bar on stderr for a calculation that has taken a few seconds.

`progress` marks the calculation, and `counted` the loops within it, at any depth of calls. They share one
bar, since a price passes through many short loops, nested up to six deep. A thread draws it, so that its
clock moves during one long torch operation too.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event, Thread
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

FIRST_WAIT = 3.0  # seconds before the bar is drawn, and between two drawings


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
    style: dict[str, Any] = {"leave": False, "mininterval": 0, "bar_format": "{l_bar}{bar}| {elapsed}"}
    with tqdm(desc=label, total=1, delay=FIRST_WAIT, miniters=0, **style) as bar:
        while not finished.wait(FIRST_WAIT):
            share = 0.0
            for loop in loops[::-1]:
                share = (loop.done + share) / max(loop.total, 1)
            bar.update(max(min(share, 0.99) - bar.n, 0))
