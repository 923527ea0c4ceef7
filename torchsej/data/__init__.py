"""Price files, option quotes and built-in series.

`load_returns` is imported on first use, so that `options` and `checks` load without pandas.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsej.data.returns import load_returns

__all__ = ["load_returns"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchsej.data' has no attribute {name!r}")
    from torchsej.data.returns import load_returns

    return load_returns
