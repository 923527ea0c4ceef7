"""Compile a function with numba, with its cache on disk wherever a folder for that can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`function` as machine code that releases the GIL, and that divides by zero as numpy does.

    numba caches beside the source, or else in the user's home. If it can write to neither, as in a read-only
    container, each process compiles the function anew.
    """
    try:
        return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    except RuntimeError:  # compilation waits for the first call, so this can only be the search for a folder
        return njit(nogil=True, error_model="numpy", **options)(function)


def compiled_inner(function: Callable[..., Any]) -> Any:
    """`compiled`, for a function that allocates nothing.

    It goes without reference counts, which are atomic and slow, and without the wrapper for C callers. Its
    machine code is kept as part of its caller's, and not by itself.
    """
    options: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
    return njit(nogil=True, error_model="numpy", **options)(function)
