"""Torch's linear algebra, by its ATen names, unrolled over numpy arrays of scalars `[..., rows, columns]`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchsej.tracing.elementwise import ELEMENTWISE


def _each(name: str, *arrays: np.ndarray) -> Any:
    return np.frompyfunc(ELEMENTWISE[name], len(arrays), 1)(*arrays)


def _affine(bias: np.ndarray, left: np.ndarray, right: np.ndarray, beta: float = 1, alpha: float = 1) -> Any:
    return bias * beta + left @ right * alpha


def _solve_triangular(
    matrix: np.ndarray, given: np.ndarray, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    if not left:
        return _solve_triangular(matrix.mT, given.mT, not upper, True, unitriangular).mT
    rows: dict[int, np.ndarray] = {}
    for i in range(matrix.shape[-1])[:: -1 if upper else 1]:
        rest = given[..., i, :]
        for j, row in rows.items():
            rest = rest - matrix[..., i, j, None] * row
        rows[i] = rest if unitriangular else rest / matrix[..., i, i, None]
    return np.stack(np.broadcast_arrays(*(rows[i] for i in sorted(rows))), -2)


def _cholesky(matrix: np.ndarray, upper: bool = False, **_: Any) -> tuple[np.ndarray, None]:
    """NaN where the matrix is not positive definite, which gives a particle no weight."""
    root, rest = matrix * 0, (matrix.mT if upper else matrix).copy()
    for j in range(matrix.shape[-1]):
        diagonal = _each("sqrt", rest[..., j, j, None])
        root[..., j:, j] = np.concatenate([diagonal, rest[..., j + 1 :, j] / diagonal], -1)
        rest = rest - root[..., :, j, None] * root[..., None, :, j]
    return root.mT if upper else root, None


def _cholesky_solve(given: np.ndarray, root: np.ndarray, upper: bool = False) -> np.ndarray:
    lower = root.mT if upper else root
    return _solve_triangular(lower.mT, _solve_triangular(lower, given, upper=False), upper=True)


def _eliminated(matrix: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian elimination with partial pivoting: the solution, and factors of the determinant."""
    size, batch = matrix.shape[-1], np.broadcast_shapes(matrix.shape[:-2], given.shape[:-2])
    both = np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in (matrix, given)], -1)
    rows = [both[..., i, :] for i in range(size)]
    for j in range(size):
        for i in range(j + 1, size):  # a row changes sign as it moves down, which keeps the determinant
            larger = _each("gt", abs(rows[i][..., j, None]), abs(rows[j][..., j, None]))
            rows[j], rows[i] = (
                _each("where", larger, rows[i], rows[j]),
                _each("where", larger, -rows[j], rows[i]),
            )
        for i in range(j + 1, size):
            rows[i] = rows[i] - rows[i][..., j, None] / rows[j][..., j, None] * rows[j]
    both = np.stack(rows, -2)
    return _solve_triangular(both[..., :size], both[..., size:], upper=True), both.diagonal(0, -2, -1)


def _solve(matrix: np.ndarray, given: np.ndarray, left: bool = True, **_: Any) -> np.ndarray:
    if given.ndim == 1 or given.shape == matrix.shape[:-1]:
        return _eliminated(matrix, given[..., None])[0]
    return _eliminated(matrix, given)[0] if left else _eliminated(matrix.mT, given.mT)[0].mT


def _log_determinant(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factors = _eliminated(matrix, matrix[..., :0])[1]
    return _each("sign", factors).prod(-1), _each("log", abs(factors)).sum(-1)


#: As `arrays.ARRAYS`.
MATRICES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "linalg_inv_ex": lambda x, **_: _eliminated(x, x * 0 + np.eye(x.shape[-1], dtype=object))[0],
    "_linalg_solve_ex": _solve,
    "_linalg_det": lambda x: _eliminated(x, x[..., :0])[1].prod(-1),
    "_linalg_slogdet": _log_determinant,
}
