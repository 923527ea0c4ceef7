"""The variance that an index such as the VIX squares to, `-2 E[x] / T`. It is linear in an affine state."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_FASTEST = 1e6  # rates are held within this, since the exponential of an infinite matrix has no value


@dataclass(frozen=True)
class VarianceDynamics:
    """How the means of a form's `factors` move under Q. Each entry is a number or `[N, 1]`.

    Attributes:
        drifts: row i has the coefficients of the factors in the drift of factor i.
        rates: the coefficients of the factors in the drift of `-2 x`, the variance per year.
    """

    drifts: Sequence[Sequence[Tensor | float]]
    rates: Sequence[Tensor | float]

    def loadings(self, years: Tensor | float) -> list[Tensor]:
        """For each factor, its coefficient `[N, 1]` in the mean variance over the next `years`.

        For `years` `[T]`, each is `[N, T]`.
        """
        like = next(x for row in (*self.drifts, self.rates) for x in row if isinstance(x, Tensor))
        zero = torch.zeros_like(like) * years
        # The mean variance is one more variable of the linear system, which starts from zero.
        rows = [[x * years for x in row] for row in self.drifts] + [list(self.rates)]
        system = torch.stack([torch.stack([x + zero for x in (*row, 0.0)], -1) for row in rows], -2)
        flow = torch.linalg.matrix_exp(system.nan_to_num(0.0).clamp(-_FASTEST, _FASTEST))
        return list(flow[..., -1, :-1].unbind(-1))

    def mean(self, years: Tensor | float, factors: Sequence[Tensor | float]) -> Tensor:
        """The mean variance over the next `years`, from these values of the factors."""
        terms = [x * y for x, y in zip(self.loadings(years), factors, strict=True)]
        return sum(terms[1:], terms[0])
