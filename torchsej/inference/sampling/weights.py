"""How much of a likelihood can be taken in without losing too many particles."""

import math

from torch import Tensor

from torchsej.filters.resampling import effective_sample_size

_SMALLEST = 1e-100


def largest_step(log_weights: Tensor, pending: Tensor, limit: float, target: float) -> float:
    """The step in (0, `limit`] at which `log_weights + step * pending` has an ESS of `target`.

    It is `limit` if that keeps the ESS above the target, and next to zero if no step does. The search is
    on the step's logarithm, since log weights of 1e20 need a step near 1e-20.
    """

    def keeps_target(step: float) -> bool:
        return float(effective_sample_size(log_weights + step * pending)) >= target

    if keeps_target(limit):
        return limit
    low, high = math.log(_SMALLEST), math.log(limit)
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_target(math.exp(middle)) else (low, middle)
    return math.exp(low)
