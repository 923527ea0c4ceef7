"""Call a function that is written for numba, without loading numba once its machine code is on disk.

Loading numba and its own cache takes half a second. So the function is compiled behind an entry that takes
one address, at which its arguments lie as numba holds them in memory, and is kept like any other kernel.
"""

import ctypes
import hashlib
import re
import struct
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from torchsej.tracing.cpu.jit import compile_once

_FOLDER = Path(__file__).parent
#: The files whose code or constants these functions may read.
_SOURCES = (*_FOLDER.glob("*.py"), _FOLDER.parent / "compilation.py", _FOLDER.parents[1] / "look_ahead.py")
_SOURCES += (_FOLDER.parents[2] / "observations" / "kinds.py",)
_FORMATS: dict[type, str] = {int: "q", np.uint64: "Q", float: "d"}
#: numba's convention: room for the result, room for an exception, and the arguments.
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_char_p] * 3)


def native(module: str, name: str) -> Callable[..., None]:
    """A `compiled_inner` function in this folder, which takes numbers, arrays and tuples of those."""
    entries: dict[tuple[Any, ...], tuple[Any, struct.Struct, Any]] = {}

    def call(*arguments: Any) -> None:
        words, kinds = list[Any](), list[Any]()
        _flatten(arguments, words, kinds)
        if (key := tuple(kinds)) not in entries:
            library = compile_once(
                repr((module, name, key, _version())), lambda: _source(module, name, arguments)
            )
            layout = struct.Struct("".join(_FORMATS[type(x)] for x in words))
            entries[key] = _ENTRY(library.address("entry")), layout, library
        entry, layout, _ = entries[key]
        if entry(ctypes.create_string_buffer(8), ctypes.create_string_buffer(8), layout.pack(*words)) > 0:
            raise RuntimeError(f"The compiled function {name} failed.")

    return call


def _flatten(values: tuple[Any, ...], words: list[Any], kinds: list[Any]) -> None:
    """Add the values as 64-bit `words`, and all that their types in numba depend on to `kinds`."""
    for x in values:
        if isinstance(x, np.ndarray):  # its owner and its Python object, which it does without, come first
            flags, address = x.flags, x.__array_interface__["data"][0]
            words += (0, 0, x.size, x.itemsize, address, *x.shape, *x.strides)
            kinds += (x.dtype.char, x.ndim, flags.c_contiguous, flags.c_contiguous or flags.f_contiguous)
        elif isinstance(x, tuple):
            kinds.append(len(x))
            _flatten(x, words, kinds)
        else:
            words.append(x)
            kinds.append(_FORMATS[type(x)])


@cache
def _version() -> str:
    code = b"".join(path.read_bytes() for path in sorted(_SOURCES))
    return f"{version('numba')} {hashlib.sha256(code).hexdigest()}"


def _source(module: str, name: str, example: tuple[Any, ...]) -> str:
    """In LLVM's language, with an `entry` for arguments of the types in `example`."""
    from numba import njit, typeof, types
    from numba.extending import intrinsic

    function, kind = getattr(import_module(f"{__package__}.{module}"), name), typeof(example)

    @intrinsic
    def loaded(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = builder.inttoptr(values[0], context.get_data_type(kind).as_pointer())
            return context.unpack_value(builder, kind, pointer)

        return kind(types.intp), emit

    options: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}

    @njit(types.none(types.intp), **options)
    def entry(address: int) -> None:
        function(*loaded(address))  # type: ignore[call-arg]

    ((signature, result),) = entry.overloads.items()
    mangled = result.fndesc.mangled_name  # type: ignore[attr-defined]
    text = re.sub(rf'@"?{re.escape(mangled)}"?', "@entry", entry.inspect_llvm(signature))
    return text.replace("define linkonce_odr", "define internal")  # which lets LLVM drop unused arguments
