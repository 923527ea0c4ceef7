"""Time values at any list of maturities and strikes: by the transform if the model has one, else by paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.risk_neutral.form import Affine, RiskNeutral
from torchsej.pricing import costs
from torchsej.pricing.contracts import Market
from torchsej.pricing.curves import Curve
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.simulation.monte_carlo import check_martingale
from torchsej.pricing.simulation.paths import Sampling, path_blocks
from torchsej.pricing.transform import fourier
from torchsej.progress import counted

_FEWEST_PATHS = 256  # for one draw
# A transform's solver stops at each maturity. With more than this many, prices are interpolated between nodes
# on spans of maturities, to about 1e-8 of the forward.
_MOST_MATURITIES, _SPAN_RATIO, _SPAN_NODES = 128, 3.0, 10


@dataclass(frozen=True)
class Accuracy:
    """The `tolerance` of a transform, as a share of the forward, and the `paths` of all draws together."""

    tolerance: float = 1e-8
    paths: int = 2**15
    seed: int = 0

    @classmethod
    def of(cls, paths_a_draw: int | None, draws: int, seed: int) -> Self:
        return (
            cls(seed=seed)
            if paths_a_draw is None
            else cls(paths=Sampling(paths_a_draw).paths * draws, seed=seed)
        )

    def sampling(self, draws: int) -> Sampling:
        return Sampling(2 * (max(self.paths // draws, _FEWEST_PATHS) // 2), common=True)


@dataclass(frozen=True)
class Grid:
    """A list of options as log-moneyness `k` `[T, K]`, with one padded row for each of the maturities.

    Option i is at `rows[i]`, `columns[i]`, and a maturity's row holds `counts` options.
    """

    market: Market
    k: Tensor
    counts: list[int]
    rows: Tensor
    columns: Tensor

    @classmethod
    def of(cls, curve: Curve, years: np.ndarray, k: np.ndarray, device: torch.device) -> Self:
        pairs, option = np.unique(np.column_stack([years, k]), axis=0, return_inverse=True)
        maturities, first, rows, counts = np.unique(pairs[:, 0], True, True, True)
        columns, padded = np.arange(len(pairs)) - first[rows], np.zeros((len(maturities), counts.max()))
        padded[rows, columns] = pairs[:, 1]
        places = (torch.tensor(x[option.ravel()], device=device) for x in (rows, columns))
        market = without_cash(curve, maturities, device)
        return cls(market, torch.tensor(padded, device=device), counts.tolist(), *places)

    def cost(self, form: RiskNeutral, variants: int, draws: int, accuracy: Accuracy) -> Cost:
        """Of `time_values`."""
        if isinstance(form, Affine):
            shape = self.k.shape if len(self.k) <= _MOST_MATURITIES else (_SPAN_NODES, len(self.rows))
            return costs.of_transform(variants * draws, *shape)
        sampling = accuracy.sampling(draws)
        steps = sampling.rate(form) * float(self.market.maturities[-1]) + len(self.k)
        return costs.of_paths(draws, sampling.paths, steps, len(self.k)).repeated(variants)

    def time_values(self, variants: Sequence[Dynamics], accuracy: Accuracy) -> Tensor:
        """`[variants, N, options]`. The variants share nodes or random numbers, and so differ smoothly."""
        if isinstance(variants[0].form, Affine):
            invert = self._inverted if len(self.k) <= _MOST_MATURITIES else self._interpolated
            values = invert(Dynamics.side_by_side(variants), accuracy.tolerance, len(variants))
            return values.unflatten(0, (-1, len(variants))).transpose(0, 1)
        return torch.stack([self._simulated(dynamics, accuracy) for dynamics in counted(variants)])

    def _inverted(self, dynamics: Dynamics, tolerance: float, together: int) -> Tensor:
        grid = fourier.time_values(dynamics, self.market.maturities, self.k, tolerance, self.counts, together)
        return grid[:, self.rows, self.columns]

    def _interpolated(self, dynamics: Dynamics, tolerance: float, together: int) -> Tensor:
        """Between Chebyshev nodes in the log of the maturity, in which a time value is smooth."""
        k, logs = self.k[self.rows, self.columns], self.market.maturities.log()[self.rows]
        first, width = float(logs.min()), math.log(_SPAN_RATIO)
        spans = (logs - first) // width
        nodes, values = chebyshev.chebpts2(_SPAN_NODES), k.new_empty(len(dynamics), len(k))
        to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _SPAN_NODES - 1))
        for span in counted(spans.unique().tolist()):
            years, inside = k.new_tensor(first + width * (span + (nodes + 1) / 2)).exp(), spans == span
            at_nodes = fourier.time_values(
                dynamics, years, k[inside].expand(len(years), -1), tolerance, None, together
            )
            places = (2 * ((logs[inside] - first) / width - span) - 1).cpu().numpy()
            weights = k.new_tensor(chebyshev.chebvander(places, _SPAN_NODES - 1) @ to_coefficients)
            values[:, inside] = (at_nodes * weights.T).sum(1)
        return values.clamp(min=0)

    def _simulated(self, dynamics: Dynamics, accuracy: Accuracy) -> Tensor:
        """Sorted paths give every strike's mean payoff from one running sum.

        The paths are scaled to their known mean (Duan and Simonato, 1998), so put-call parity holds.
        """
        blocks = []
        for paths in path_blocks(dynamics, self.market, accuracy.sampling(len(dynamics)), accuracy.seed):
            check_martingale(paths)
            ends = (paths.terminal / paths.terminal.mean(-1, keepdim=True)).sort().values
            strikes = self.k.exp().expand(len(ends), -1, -1).contiguous()
            below = torch.searchsorted(ends, strikes)
            sums = torch.nn.functional.pad(ends.cumsum(-1), (1, 0)).gather(-1, below)
            puts = (below * strikes - sums) / ends.shape[-1]
            blocks.append((puts - (strikes - 1).clamp(min=0)).clamp(min=0)[:, self.rows, self.columns])
        return torch.cat(blocks)


def without_cash(curve: Curve, years: np.ndarray, device: torch.device) -> Market:
    """The market in which to simulate the model's part of the price, for a spot of one."""
    expiries = [curve.at(t) for t in years.tolist()]
    rates, yields = np.array([(x.rate, x.dividend) for x in expiries]).T
    terms = 1.0, years, np.exp((rates - yields) * years), np.exp(-rates * years)
    return Market(*(torch.tensor(x, dtype=torch.float64, device=device) for x in terms))
