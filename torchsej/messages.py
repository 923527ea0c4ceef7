"""Errors and notes as values, which keep the options that they name apart from their words.

A Python user types `rate_units="percent"` where a command's user types `--rate-units percent`. A message
reads as the first, and the command line asks it for the second.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self


@dataclass(frozen=True)
class Option:
    """An option that a message names, perhaps with a value.

    | | In Python | In a command |
    | `Option("draws")` | `draws` | `--draws` |
    | `Option("date", ...)` | `date=` | `--date` |
    | `Option("revise", True)` | `revise=True` | `--revise` |
    | `Option("units", "percent")` | `units='percent'` | `--units percent` |
    """

    name: str
    value: Any = None

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def in_command(self) -> str:
        alone = self.value is None or self.value is ... or self.value is True
        return self.flag if alone else f"{self.flag} {self.value}"


class Flag(Option):
    """An option of the file readers, which is written as a flag in Python too."""

    def __str__(self) -> str:
        return self.in_command


class Message(str):
    """Text that is put together from words, `Option`s, other messages and errors."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *given: object) -> Self:
        parts = tuple(part for x in given for part in _parts(x))
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __reduce__(self) -> tuple[type, tuple[str | Option, ...]]:
        return type(self), self.parts

    def for_command(self, flags: Collection[str]) -> str:
        """The text for a command with these `flags`. Any other option stays as Python spells it."""
        return "".join(
            x.in_command if isinstance(x, Option) and x.flag in flags else str(x) for x in self.parts
        )

    def naming(self, **options: Option) -> Self:
        """The same with other options, where a caller passes its own on: `naming(column=Flag("implied"))`."""
        return type(self)(*(_exchanged(x, options) if isinstance(x, Option) else x for x in self.parts))


class DataNote(Message):
    """A remark on the data, such as a gap or stale prices. It stays with every result from those data."""


class InputError(ValueError):
    """A mistake in what a user gave. Its arguments are the parts of a `Message`."""

    def __init__(self, *parts: object) -> None:
        super().__init__(Message(*parts))


def _parts(given: object) -> tuple[str | Option, ...]:
    if isinstance(given, BaseException) and len(given.args) == 1 and isinstance(given.args[0], Message):
        given = given.args[0]
    if isinstance(given, Message):
        return given.parts
    return (given if isinstance(given, Option) else str(given),)


def _exchanged(option: Option, options: dict[str, Option]) -> Option:
    other = options.get(option.name, option)
    return replace(other, value=option.value) if other.value is None else other
