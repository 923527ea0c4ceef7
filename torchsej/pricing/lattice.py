"""The early-exercise premium under Black and Scholes, on a binomial tree.

It turns American quotes European, and gives an American option its implied volatility and its vega. The tree
is a martingale with even odds, and cash dividends are escrowed, as in `Expiries`.
"""

import torch
from torch import Tensor

from torchsej.pricing.black_scholes import black
from torchsej.pricing.curves import Expiries

_STEPS = 80


def early_exercise_premia(terms: Expiries, strikes: Tensor, signs: Tensor, sds: Tensor) -> Tensor:
    """The American less the European price on one tree, so that most of the tree's error cancels.

    Every argument is `[options]`, and `sds` are those of the log price at expiry.
    """
    ups = torch.arange(_STEPS + 1, dtype=torch.float64)[:, None]
    times = ups / _STEPS * terms.years
    (levels, escrow), discounts = terms.underlying(times), torch.exp(-terms.rate * times)
    slopes, offsets = discounts * levels, discounts * signs * (escrow - strikes)
    move = torch.tanh(sds / _STEPS**0.5)  # up or down by this share
    nodes = signs * (1 + move) ** ups * (1 - move) ** (_STEPS - ups)
    american = european = (slopes[-1] * nodes + offsets[-1]).clamp(min=0)
    for step in reversed(range(_STEPS)):
        nodes = nodes[:-1] / (1 - move)
        payoff = slopes[step] * nodes + offsets[step]
        european = (european[1:] + european[:-1]) / 2
        american = ((american[1:] + american[:-1]) / 2).maximum(payoff)
    exact = slopes[-1] * black(torch.log(strikes / levels[-1]), sds, signs)
    return american[0] - torch.where((american == payoff)[0] & (payoff[0] > 0), exact, european[0])
