"""A limit on the nesting of JSON and YAML, beyond which a parser or the code after it would overflow."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, islice
from typing import Any, TypeVar

from torchsej.messages import InputError

Given = TypeVar("Given")
Content = TypeVar("Content")

#: The second counts the values on one level, which a few lines of YAML aliases can make billions.
_DEEPEST, _WIDEST = 20, 1_000_000


def parsed(parse: Callable[[Given], Content], source: Given, name: object) -> Content:
    """`parse(source)`, if its lists and mappings are within the limit. The refusal calls it `name`."""
    with suppress(RecursionError):
        level: list[Any] = [content := parse(source)]
        for _ in range(_DEEPEST + 1):
            if not (level := list(islice(chain.from_iterable(map(_inside, level)), _WIDEST + 1))):
                return content
            if len(level) > _WIDEST:
                break
    raise InputError(
        f"The lists or mappings in {name} are nested too deeply. The limit is {_DEEPEST} levels, "
        f"with {_WIDEST:,} values on each."
    )


def _inside(value: Any) -> Iterable[Any]:
    value = vars(value) if isinstance(value, Namespace) else value
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
