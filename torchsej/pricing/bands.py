"""How prices vary over a posterior's draws."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.valuation import Valuation, value

BAND = {"q05": 0.05, "q95": 0.95}


def twins(dynamics: Dynamics, market: Expiries, contracts: Contracts, pricer: Pricer) -> Valuation:
    """Under each draw, with no early exercise and no marks."""
    payoffs = np.where(contracts.are("american"), "european", contracts.payoffs)
    plain = replace(contracts, payoffs=payoffs, marks=torch.full_like(contracts.marks, torch.nan))
    return value([dynamics], market, plain, pricer)


def spread_like(each: Valuation, contracts: Contracts, mean: Tensor) -> Tensor:
    """`[draws, contracts]`: prices with this `mean`, which vary as those of `twins` do.

    One early-exercise premium thus serves all draws. Their spread shrinks where it would pass the intrinsic
    value.
    """
    prices = each.unmarked.cpu()
    gaps = prices - prices.mean(0)
    floors = (contracts.signs * (each.terms.spot[0] - contracts.strikes)).clamp(min=0) * contracts.are(
        "american"
    )
    room = ((mean - floors) / (-gaps.amin(0)).clamp(min=1e-300)).clamp(0, 1)
    return mean + gaps * torch.where(contracts.signs == 0, 1.0, room)
