"""What a trace of a model may have recorded as constants, and whether any of it has changed since.

That is all that the model's code can reach: its attributes and layers, its classes, and the globals and
closures of their functions. Its weights are read on every call, so only their names and shapes count. A
needless alarm costs a new trace, and no compilation.
"""

import sys
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from operator import is_
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from torchsej.models.model import Model

#: The code of these packages is taken never to change.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pandas", "pyro", "scipy", "torch", "torchsej"}
_COMPARED_ELEMENTS = 2**14  # a larger tensor is watched by the count of its changes that torch keeps


class Snapshot:
    """Of a model, and of any other `functions` that were traced with it."""

    def __init__(self, model: Model, *functions: Callable[..., Any]) -> None:
        self._model, self._shapes = model, _weight_shapes(model)
        self._weights = {id(x) for x in model.own_tensors().values()}
        #: Functions that list what an object holds, each with its answer at the time.
        self._holders: list[tuple[Callable[[], Collection[Any]], list[Any]]] = []
        self._arrays: list[tuple[Tensor | np.ndarray, Any]] = []
        priors = [x.priors for x in model.modules() if isinstance(x, Model)]
        seen = self._weights | {id(prior) for each in priors for prior in each.values()}
        waiting, self._alive = deque[Any]([model, *functions]), list[Any]()
        while waiting:
            if id(item := waiting.popleft()) not in seen:
                seen.add(id(item))
                self._alive.append(item)  # so that no address is used twice
                waiting.extend(self._watch(item))

    def still_holds(self) -> bool:
        return (
            all(len(now := read()) == len(held) and all(map(is_, now, held)) for read, held in self._holders)
            and all(_contents(array) == held for array, held in self._arrays)
            and _weight_shapes(self._model) == self._shapes
        )

    def _watch(self, item: Any) -> Iterator[Any]:
        """Watch `item`, and give what it leads to."""
        if isinstance(item, Tensor | np.ndarray):
            self._arrays.append((item, _contents(item)))
        elif isinstance(item, tuple):
            yield from item
        elif isinstance(item, list | set):
            yield from self._held(lambda: item)
        elif isinstance(item, dict):
            # A trace is kept for each mode of training, and a weight may be exchanged for another tensor.
            skipped = {k for k, x in item.items() if k == "training" or id(x) in self._weights}
            kept = item.values if not skipped else lambda: [x for k, x in item.items() if k not in skipped]
            yield from self._held(kept)
        elif isinstance(item, type):
            for base in item.__mro__:
                yield from () if _of_library(base.__module__) else self._held(vars(base).values)
        elif isinstance(item, FunctionType):
            yield from self._watch_function(item)
        elif isinstance(item, MethodType | staticmethod | classmethod):
            yield from (item.__func__, getattr(item, "__self__", None))
        elif isinstance(item, partial | cached_property | property):
            yield from (getattr(item, name, None) for name in ("func", "args", "keywords", "fget"))
        elif hasattr(item, "__dict__") and not isinstance(item, ModuleType):
            yield from (*self._held(lambda: (type(item),)), vars(item))
        elif slots := getattr(type(item), "__slots__", ()):
            yield from self._held(lambda: [getattr(item, name, None) for name in slots])

    def _watch_function(self, function: FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            yield from self._held(partial(_in_cell, cell))
        if _of_library(function.__globals__.get("__name__", "")):
            return
        yield from (function.__defaults__, function.__kwdefaults__)
        names, scopes = sorted(set(_names(function.__code__))), [function.__globals__]
        for scope in scopes:  # which grows by the user's modules, as in `settings.SCALE`
            for value in self._held(partial(_named, scope, names)):
                is_own_module = isinstance(value, ModuleType) and not _of_library(value.__name__)
                if is_own_module and all(vars(value) is not known for known in scopes):
                    scopes.append(vars(value))
                yield value

    def _held(self, read: Callable[[], Collection[Any]]) -> list[Any]:
        self._holders.append((read, held := list(read())))
        return held


def _weight_shapes(model: Model) -> dict[str, Any]:
    return {name: x.shape for name, x in model.own_tensors().items()}


def _contents(array: Tensor | np.ndarray) -> Any:
    if isinstance(array, np.ndarray):
        return array.tobytes()
    if array.is_cpu and array.numel() <= _COMPARED_ELEMENTS and not array.is_sparse:
        return array.detach().double().numpy().tobytes()
    return None if array.is_inference() else array._version


def _of_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    """Of the globals and attributes that a function reads, and the functions inside it."""
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _named(scope: Mapping[str, Any], names: list[str]) -> list[Any]:
    return list(map(scope.get, names))


def _in_cell(cell: Any) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # the variable has no value yet
        return []
