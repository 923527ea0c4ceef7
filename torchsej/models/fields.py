"""Named tensors that read like the symbols of a paper: `p.kappa1`, `state.v1`."""

from typing import Self

from torch import Tensor


class _Fields(dict[str, Tensor]):
    def __getattr__(self, name: str) -> Tensor:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no {name!r}, only {', '.join(self)}") from None

    def replace(self, **changes: Tensor) -> Self:
        """A copy with some fields changed or added."""
        return type(self)(self, **changes)


class Params(_Fields):
    """A model's parameters, and the constants that `Model.prepare` adds: each `[N, 1]`."""


class State(_Fields):
    """Latent variables, each of a shape that broadcasts to `[N, M]`."""
