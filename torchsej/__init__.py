"""Learn jump and volatility models from a price history, one observation at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsej.data import load_returns as load_returns

__version__ = "0.1.0"

# Each name is imported on first use, so that reading a file or asking for help does not load torch.
_HOMES = {
    "load_returns": "torchsej.data",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsej' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
