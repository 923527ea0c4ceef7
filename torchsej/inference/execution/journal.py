"""What the filters have answered since a sampler's state was last saved.

A sampler is a deterministic function of its seed and of these answers. Run again from the saved state, it
asks the same questions, and so gets back to the middle of any move without running a filter.
"""

import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


class DivergedError(Exception):
    """The sampler asked something else this time, as it may on another processor or version."""


@dataclass
class Entry:
    """A question's checksum, and as much of its answer as is known, flat and in float64."""

    question: int
    answer: np.ndarray


class Journal:
    """The entries in order, and how many of them the sampler has come to."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self._reached = 0

    @property
    def replaying(self) -> bool:
        return self._reached < len(self._entries)

    def ask(self, *parts: Any) -> Entry:
        """The next entry, for a question made of numbers and arrays. A new one has an empty answer."""
        question = 0
        for part in parts:
            question = zlib.crc32(np.asarray(part).tobytes(), question)
        if not self.replaying:
            self._entries.append(Entry(question, np.empty(0)))
        entry = self._entries[self._reached]
        if entry.question != question:
            raise DivergedError
        self._reached += 1
        return entry

    def clear(self) -> None:
        """Forget the entries, now that a saved state has taken their place."""
        if self.replaying:
            raise DivergedError
        self._entries, self._reached = [], 0

    def saved(self) -> dict[str, np.ndarray]:
        """Three arrays, however many entries there are."""
        return {
            "questions": np.array([entry.question for entry in self._entries], np.int64),
            "lengths": np.array([len(entry.answer) for entry in self._entries], np.int64),
            "answers": np.concatenate([np.empty(0), *(entry.answer for entry in self._entries)]),
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        journal, answers = cls(), np.split(saved["answers"].numpy(), saved["lengths"].numpy().cumsum())
        journal._entries = list(map(Entry, saved["questions"].tolist(), answers))
        return journal
