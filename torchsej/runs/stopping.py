"""Ctrl-C and SIGTERM, put off until there is a checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class StoppedError(Exception):
    """The work was stopped by a signal, and has been saved."""

    def __init__(self, number: int) -> None:
        self.signal = number


@dataclass
class Alarm:
    """The signal that has come, or 0."""

    signal: int = 0

    def ring(self, number: int, _: object) -> None:
        if self.signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.signal = number


@contextmanager
def deferred_signals() -> Iterator[Alarm]:
    alarm = Alarm()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, alarm.ring) for number in numbers}
    try:
        yield alarm
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
