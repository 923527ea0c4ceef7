"""Independent priors, conditioned on their values being in increasing order."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsej.models.priors.prior import Prior, bounds, log_density
from torchsej.seeds import global_stream

_NODES = 4096


class IncreasingPrior:
    """The law of positive `x_1 <= x_2 <= ...`, each with its own prior or fixed.

    With `F_k(x) = P(x_1 <= ... <= x_k <= x)`, `dF_k` is `F_(k-1)` times the k-th density. The last `F`
    ends at the normalising constant, and inverting each in turn, from the last, gives a draw.
    """

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.priors, self._nodes = dict(priors), _grid(priors)
        self._cumulative: dict[str, np.ndarray] = {}
        left, right = self._nodes[:-1], self._nodes[1:]
        below = np.ones_like(self._nodes)
        for name, prior in priors.items():
            if isinstance(prior, Distribution):
                mass = log_density(prior, torch.from_numpy((left + right) / 2)).exp().numpy() * (right - left)
                below = np.append(0, np.cumsum(mass / mass.sum() * (below[:-1] + below[1:]) / 2))
            else:
                at = np.searchsorted(self._nodes, prior) + 1
                below = np.where(np.arange(len(below)) >= at, below[at], 0.0)
            self._cumulative[name] = below
        if not below[-1] > 1e-100:
            raise ValueError(
                f"Regimes are ordered by volatility, but the priors rule out {' <= '.join(priors)}. "
                "Give the calmest regime first."
            )
        self._log_mass = math.log(below[-1])

    def sample(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        """name -> float64 `[size]`."""
        draws, ceiling = {}, np.full(size, math.inf)
        for name, prior in reversed(self.priors.items()):
            if isinstance(prior, Distribution):
                cumulative = self._cumulative[name]
                share = torch.rand(size, generator=generator, dtype=torch.float64, device="cpu").numpy()
                level = share * np.interp(ceiling, self._nodes, cumulative)
                ceiling = np.minimum(np.interp(level, cumulative, self._nodes), ceiling)
            else:
                ceiling = np.full(size, prior)
            draws[name] = torch.from_numpy(ceiling)
        return draws

    def condition(self, log_prior: Tensor, params: Mapping[str, Tensor]) -> Tensor:
        """The log density given the order, from that of the independent priors."""
        values = [params[name] if isinstance(x, Distribution) else x for name, x in self.priors.items()]
        for lower, upper in pairwise(values):
            if isinstance(in_order := lower <= upper, Tensor):
                log_prior = torch.where(in_order, log_prior, -math.inf)
        return log_prior - self._log_mass


def _grid(priors: Mapping[str, Prior]) -> np.ndarray:
    """Nodes that are dense wherever a prior has mass. A fixed value stands twice, to hold a step."""
    fixed = [prior for prior in priors.values() if not isinstance(prior, Distribution)]
    pieces = [np.array(fixed)]
    with global_stream(0):
        for prior in priors.values():
            if isinstance(prior, Distribution):
                draws = prior.sample((_NODES,)).to("cpu", torch.float64).numpy().clip(1e-30, 1e30)
                pieces += [draws, np.geomspace(draws.min() / 100, draws.max() * 100, _NODES)]
                ends = bounds(prior.support or constraints.positive)
                pieces.append(np.array([end for end in ends if 0 < end < math.inf]))
    return np.sort(np.append(np.unique(np.concatenate(pieces)), fixed))
