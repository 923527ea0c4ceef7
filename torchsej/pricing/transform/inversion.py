"""Time values by a transform, at any list of maturities and strikes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from torch import Tensor

from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import POSTERIOR_TOLERANCE, Pricer
from torchsej.pricing.transform import carr_madan, fourier
from torchsej.progress import counted

#: A transform's solver stops at each maturity. With more than this many, a posterior's prices are
#: interpolated between nodes on spans of maturities, to about 1e-8 of the forward.
MOST_MATURITIES = 128
_SPAN_RATIO, _SPAN_NODES = 3.0, 10


def time_values(variants: Sequence[Dynamics], years: Tensor, k: Tensor, pricer: Pricer) -> Tensor:
    """`[variants, N, options]`, for options with these `years` to run and log-moneyness `k`."""
    dynamics, together = Dynamics.side_by_side(variants), len(variants)
    _, first, rows, counts = np.unique(years.detach().numpy(), True, True, True)
    if (
        len(first) > MOST_MATURITIES
        and pricer.method == "fourier"
        and pricer.tolerance >= POSTERIOR_TOLERANCE
    ):
        values = _interpolated(dynamics, years.to(k.device), k, pricer.tolerance, together)
    else:  # a padded row for each maturity
        columns = np.empty_like(rows)
        columns[rows.argsort(kind="stable")] = np.arange(len(rows)) - np.repeat(
            counts.cumsum() - counts, counts
        )
        grid, maturities = k.new_zeros(len(first), counts.max()), years[first].to(k.device)
        grid[rows, columns] = k
        if pricer.method == "fourier":
            values = fourier.time_values(
                dynamics, maturities, grid, pricer.tolerance, counts.tolist(), together
            )
        else:
            values = carr_madan.time_values(dynamics, maturities, grid, pricer.tolerance)
        values = values[:, rows, columns]
    return values.unflatten(0, (-1, together)).transpose(0, 1)


def _interpolated(dynamics: Dynamics, years: Tensor, k: Tensor, tolerance: float, together: int) -> Tensor:
    """Between Chebyshev nodes in the log of the maturity, in which a time value is smooth."""
    logs, width = years.log(), math.log(_SPAN_RATIO)
    spans = (logs - (first := float(logs.min()))) // width
    nodes, values = chebyshev.chebpts2(_SPAN_NODES), k.new_empty(len(dynamics), len(k))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _SPAN_NODES - 1))
    for span in counted(spans.unique().tolist()):
        stops, inside = k.new_tensor(first + width * (span + (nodes + 1) / 2)).exp(), spans == span
        at_nodes = fourier.time_values(
            dynamics, stops, k[inside].expand(len(stops), -1), tolerance, None, together
        )
        places = (2 * ((logs[inside] - first) / width - span) - 1).cpu().numpy()
        weights = k.new_tensor(chebyshev.chebvander(places, _SPAN_NODES - 1) @ to_coefficients)
        values[:, inside] = (at_nodes * weights.T).sum(1)
    return values.clamp(min=0)
