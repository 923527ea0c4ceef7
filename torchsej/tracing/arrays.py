"""Torch's reductions, by their ATen names, unrolled over numpy arrays of scalars.

A rule gives its result in any shape that has the right order of elements.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import add, and_, mul, or_
from typing import Any

import numpy as np

from torchsej.tracing.elementwise import ELEMENTWISE, maximum, minimum
from torchsej.tracing.graph import Scalar
from torchsej.tracing.matrices import MATRICES

#: These only copy elements. The arguments at these positions hold them, and any other tensor is an index.
COPYING = {
    **dict.fromkeys(("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "embedding"), (0,)),
    **dict.fromkeys(("select_scatter", "slice_scatter"), (0, 1)),
    "index_put": (0, 2),
}


def _over(function: Callable[[Sequence[Scalar]], Any]) -> Callable[..., np.ndarray]:
    """The reduction that applies `function` to the elements along some dimensions, by default all."""

    def rule(x: np.ndarray, dim: Any = None, keepdim: bool = False, **_: Any) -> np.ndarray:
        dims = list(range(x.ndim)) if dim in (None, []) or not x.ndim else np.atleast_1d(dim).tolist()
        rows = np.moveaxis(x, dims, range(-len(dims), 0)).reshape(-1, math.prod(x.shape[k] for k in dims))
        return np.array([function(row) for row in rows], object)

    return rule


def _along(function: Callable[[Any], list[Scalar]]) -> Callable[..., np.ndarray]:
    """The operation that replaces the elements along one dimension by `function` of them."""
    return lambda x, dim, *_, **__: np.apply_along_axis(lambda row: np.array(function(row), object), dim, x)


def _sum(row: Sequence[Scalar]) -> Scalar:
    return reduce(add, row)


def _log_sum_exp(row: Sequence[Scalar]) -> Scalar:
    if len(row) <= 2:
        return reduce(lambda x, y: x.apply("logaddexp", y), row)
    top = reduce(Scalar.at_least, row).apply("detach")
    top = (abs(top) < math.inf).where(top, 0)
    return _sum([(x - top).apply("exp") for x in row]).apply("log") + top


def _log_softmax(row: Sequence[Scalar]) -> list[Scalar]:
    total = _log_sum_exp(row)
    return [x - total for x in row]


def _extreme(choose: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., tuple[np.ndarray, ...]]:
    """`max` or `min`: the value, and its first position."""

    def position(row: Any) -> Any:
        best = reduce(choose, row)
        return reduce(lambda later, k: row[k].equals(best).where(k, later), reversed(range(len(row))), 0)

    rules = _over(lambda row: reduce(choose, row)), _over(position)
    return lambda *args, **options: tuple(rule(*args, **options) for rule in rules)


def _variance(x: np.ndarray, dim: Any = None, correction: float | None = None, **_: Any) -> np.ndarray:
    def of(row: Sequence[Scalar]) -> Scalar:
        mean, lost = _sum(row) * (1 / len(row)), 1 if correction is None else correction
        return _sum([(x - mean) * (x - mean) for x in row]) / (len(row) - lost)

    return _over(of)(x, dim)


def _norm(x: np.ndarray, order: float = 2, *args: Any, **options: Any) -> np.ndarray:
    def of(row: Sequence[Scalar]) -> Scalar:
        power, sizes = row[0].builder.constant(order), [abs(x) for x in row]
        if math.isinf(order):
            return reduce(maximum if order > 0 else minimum, sizes)
        return ELEMENTWISE["pow"](_sum([ELEMENTWISE["pow"](x, power) for x in sizes]), 1 / power)

    return _over(of)(x, *args, **options)


#: Each takes arrays where the operation takes tensors. None stands for a result that cannot be traced.
ARRAYS: dict[str, Callable[..., Any]] = {
    "sum": _over(_sum),
    "mean": _over(lambda row: _sum(row) * (1 / len(row))),
    "prod": _over(lambda row: reduce(mul, row)),
    "var": _variance,
    "all": _over(lambda row: reduce(and_, row)),
    "any": _over(lambda row: reduce(or_, row)),
    "logsumexp": _over(_log_sum_exp),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("max", "amax"), _extreme(maximum)),
    **dict.fromkeys(("min", "amin"), _extreme(minimum)),
    "argmax": lambda *args, **options: _extreme(maximum)(*args, **options)[1],
    "argmin": lambda *args, **options: _extreme(minimum)(*args, **options)[1],
    "cumsum": _along(lambda row: list(accumulate(row))),
    "cumprod": _along(lambda row: list(accumulate(row, mul))),
    "_log_softmax": _along(_log_softmax),
    "_softmax": _along(lambda row: [x.apply("exp") for x in _log_softmax(row)]),
    **MATRICES,
}
