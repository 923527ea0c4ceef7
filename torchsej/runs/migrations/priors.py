"""The default priors that runs of format 1 were learned under, in place of those that follow the volatility.

A run keeps them through every update, so a checkpoint of any format may name them.
"""

import copy
from collections.abc import Mapping

from torch.distributions import Cauchy

from torchsej.models.model import Model
from torchsej.models.priors.calm import VolatilityScaled
from torchsej.models.priors.prior import Truncated, is_written_as


def with_earlier_defaults(model: Model, texts: Mapping[str, str | float]) -> Model:
    """`model`, or a copy with each earlier default that a run's priors, as `texts`, name."""
    rate = Cauchy(0.0, 60.0)  # of the sizes of jumps in sejd and ssejd
    rates = {"rho_plus": Truncated(rate, low=1.0), "rho_minus": Truncated(rate, high=0.0)}
    earlier = {
        name: prior
        for name, now in model.priors.items()
        if isinstance(now, VolatilityScaled)
        and is_written_as(prior := rates.get(name, now.base), texts.get(name))
    }
    if earlier:
        model = copy.copy(model)
        model.priors = model.priors | earlier
    return model
