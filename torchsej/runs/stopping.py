"""Ctrl-C and SIGTERM, put off until there is a checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Alarm:
    """The signal that has come, or 0."""

    signal: int = 0

    def ring(self, number: int, _: object) -> None:
        if self.signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.signal = number

    def listen(self) -> dict[int, Any]:
        """Take over both signals, as only the main thread may. Gives the handlers that they had."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self.ring) for number in (signal.SIGINT, signal.SIGTERM)}


@contextmanager
def deferred_signals() -> Iterator[Alarm]:
    alarm = Alarm()
    before = alarm.listen()
    try:
        yield alarm
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
