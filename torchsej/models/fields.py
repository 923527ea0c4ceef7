"""Named tensors that read like the symbols of a paper: `p.kappa1`, `state.v1`."""

from collections.abc import Sequence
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
    """Latent variables, each of a shape that broadcasts to `[N, M]`, or to `[N, M, d]` for a vector."""

    def broadcast(self, shape: Sequence[int]) -> Self:
        """Every field with `shape`, which is `[N, M]`, as its first two dimensions."""
        fields = type(self)()
        for name, value in self.items():
            try:
                fields[name] = value if value.shape[:2] == shape else value.expand(*shape, *value.shape[2:])
            except RuntimeError:
                raise ValueError(
                    f"The state's {name} has shape {list(value.shape)}, but must broadcast to "
                    f"[N, M] = {list(shape)}, or to [N, M, d] with all three dimensions."
                ) from None
        return fields

    def components(self) -> Self:
        """Scalar fields only: a vector `x` becomes `x_1`, `x_2`, ..."""
        fields = type(self)()
        for name, value in self.items():
            if value.ndim > 2:
                fields.update({f"{name}_{i}": part for i, part in enumerate(value.flatten(2).unbind(2), 1)})
            else:
                fields[name] = value
        return fields
