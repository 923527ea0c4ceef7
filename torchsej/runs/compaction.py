"""A checkpoint's result and cache with nothing stored twice. Both come back to the bit.

The result stays plain arrays, as the manual describes them. The cache, which is no part of the format,
becomes one compressed block.
"""

import io
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as arrow
import torch
from torch import Tensor

from torchsej.inference.storage import filter_block

_DRAWS_A_STRETCH = 2**15  # so that an int16 numbers them
_MIXER = np.uint64(0x9E3779B97F4A7C15)
#: Deflating is slow, so it is kept for arrays whose last bytes shrink to this share of their size.
_WORTH_DEFLATING, _SAMPLE_BYTES = 0.7, 8192


def save_deflated(parts: dict[str, Any], file: BinaryIO) -> None:
    """`torch.save`, with the repetitive arrays in its zip archive deflated, as `torch.load` allows."""
    torch.save(parts, buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as plain, zipfile.ZipFile(file, "w") as archive:
        for name in plain.namelist():
            sample = (content := plain.read(name))[-_SAMPLE_BYTES:]
            repetitive = len(zlib.compress(sample, 1)) < _WORTH_DEFLATING * len(sample)
            method = zipfile.ZIP_DEFLATED if repetitive else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), content, method, 1)


def compact_result(result: dict[str, Any]) -> dict[str, Any]:
    """Between two renewals every date draws from the same parameter sets, so each set is kept once.

    A constant column is one value with a stride of zero.
    """
    if not result:
        return result
    result = result | {
        part: {name: x[:1].clone().expand_as(x) if _is_constant(x) else x for name, x in result[part].items()}
        for part in ("params", "parameters", "states", "evidence")
    }
    draws = result["draws_by_date"]
    if not (names := [name for name in result["params"] if name in draws]):
        return result
    dates = max(_DRAWS_A_STRETCH // draws[names[0]].shape[1], 1)
    stretches = zip(*(draws[name].split(dates) for name in names), strict=True)
    return result | {
        "draws_by_date": {name: x for name, x in draws.items() if name not in names},
        "parameter_draws": [_numbered(dict(zip(names, stretch, strict=True))) for stretch in stretches],
    }


def whole_result(saved: dict[str, Any]) -> dict[str, Any]:
    """Undo `compact_result`."""
    if not saved:
        return saved
    result = saved | {"params": {name: x.contiguous() for name, x in saved["params"].items()}}
    if stretches := result.pop("parameter_draws", None):
        chosen = [(x["values"], x["numbers"].numpy().astype(np.intp)) for x in stretches]
        result["draws_by_date"] = {
            name: torch.from_numpy(np.concatenate([values[name].numpy()[at] for values, at in chosen]))
            for name in stretches[0]["values"]
        } | saved["draws_by_date"]
    return result


def _bits(x: Tensor) -> np.ndarray:
    """Whole numbers that are equal only if the values are the same to the bit, NaN included."""
    return x.numpy().view(f"u{x.element_size()}")


def _is_constant(x: Tensor) -> bool:
    return bool(((bits := _bits(x)) == bits[:1]).all())


def _numbered(draws: dict[str, Tensor]) -> dict[str, Any]:
    """The distinct parameter sets among draws `[dates, draws]`, and which of them each draw is."""
    columns = [_bits(x).ravel() for x in draws.values()]
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes + column) * _MIXER
    numbers, distinct = pd.factorize(hashes)
    places = np.empty(len(distinct), np.intp)
    places[numbers] = np.arange(len(numbers))
    if not all(np.array_equal(column[places][numbers], column) for column in columns):  # equal hashes
        numbers = places = np.arange(len(numbers))
    return {
        "values": {name: torch.from_numpy(x.numpy().ravel()[places]) for name, x in draws.items()},
        "numbers": torch.from_numpy(numbers.astype(np.int16).reshape(next(iter(draws.values())).shape)),
    }


def compact_cache(cache: dict[str, Any], result: dict[str, Any]) -> dict[str, Any]:
    """A tensor that repeats rows of the `result` gives their place. The others are compressed together.

    Their bytes are sorted by significance first, since only a number's leading bytes are predictable.
    """
    if not cache:
        return cache
    known = _repeatable(result)
    values: dict[int, list[np.ndarray]] = {}

    def described(x: Tensor) -> dict[str, Any]:
        if (place := _place_among(known, x)) is None:
            values.setdefault(x.element_size(), []).append(_bits(x).ravel())
        return {"_tensor": (x.dtype, tuple(x.shape), x.stride(), place)}

    state, blocks = _mapped(cache["state"], described), {}
    for size, arrays in values.items():
        planes = np.concatenate(arrays).view(np.uint8).reshape(-1, size).T.copy()
        packed = np.frombuffer(arrow.compress(planes.ravel(), "zstd"), np.uint8).copy()
        blocks[size] = planes.nbytes, torch.from_numpy(packed)
    return cache | {"state": state, "blocks": blocks}


def whole_cache(saved: dict[str, Any], result: dict[str, Any]) -> dict[str, Any]:
    """Undo `compact_cache`."""
    known, values = _repeatable(result), {}
    for size, (length, packed) in saved["blocks"].items():
        planes = np.frombuffer(arrow.decompress(packed.numpy(), length, "zstd"), np.uint8).reshape(size, -1)
        values[size] = np.stack(list(planes), 1).view(f"u{size}").ravel()

    def built(description: dict[str, Any]) -> Tensor:
        dtype, shape, strides, place = description["_tensor"]
        x = torch.empty_strided(shape, strides, dtype=dtype)
        if place is not None:
            return x.copy_(known[place[0]][place[1] : place[1] + len(x)])
        own, values[dtype.itemsize] = np.split(values[dtype.itemsize], [x.numel()])
        _bits(x)[...] = own.reshape(shape)
        return x

    return {"version": saved["version"], "state": _mapped(saved["state"], built)}


def _repeatable(result: dict[str, Any]) -> list[Tensor]:
    """The posterior's filters and its free parameters, laid out as a sampler holds them."""
    if not result:
        return []
    free = [x for x in result["params"].values() if not _is_constant(x)]
    filters = filter_block(result["particle_log_weights"], result["particles"])
    return [filters, torch.stack(free, 1)] if free else [filters]


def _place_among(known: list[Tensor], x: Tensor) -> tuple[int, int] | None:
    """Which of the `known` arrays has the rows of `x` one after another, and the first of those rows."""
    for number, array in enumerate(known):
        if x.numel() and x.dtype == array.dtype and x.shape[1:] == array.shape[1:]:
            ours, theirs = _bits(x), _bits(array)
            corner: Any = (-1,) * (x.ndim - 1)
            first = int((theirs[:, *corner] == ours[0, *corner]).argmax())
            if np.array_equal(theirs[first : first + len(x)], ours):
                return number, first
    return None


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    """With `function` applied to each tensor, or to each description of one."""
    if isinstance(value, Tensor) or (isinstance(value, dict) and "_tensor" in value):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    return type(value)(_mapped(x, function) for x in value) if isinstance(value, list | tuple) else value
