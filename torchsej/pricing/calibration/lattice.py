"""The early-exercise premium under Black and Scholes, on a binomial tree, to turn American quotes European.

The tree is a martingale with even odds, and cash dividends are escrowed, as in `Expiry`.
"""

import numpy as np

from torchsej.pricing.curves import Expiry

_STEPS = 80


def early_exercise_premia(
    expiry: Expiry, strikes: np.ndarray, signs: np.ndarray, volatilities: np.ndarray
) -> np.ndarray:
    """The American less the European price on the same tree, so that most of the tree's error cancels."""
    times = np.linspace(0, expiry.years, _STEPS + 1)
    (levels, escrow), discounts = expiry.underlying(times), np.exp(-expiry.rate * times)
    move = np.tanh(volatilities * np.sqrt(times[1]))  # up or down by this share, at even odds
    ups = np.arange(_STEPS + 1)[:, None]
    nodes = signs * (1 + move) ** ups * (1 - move) ** (_STEPS - ups)
    american = european = discounts[-1] * np.maximum(levels[-1] * nodes - signs * strikes, 0)
    for step in reversed(range(_STEPS)):
        nodes = nodes[:-1] / (1 - move)
        payoff = discounts[step] * (levels[step] * nodes + signs * (escrow[step] - strikes))
        european = (european[1:] + european[:-1]) / 2
        american = np.maximum((american[1:] + american[:-1]) / 2, payoff)
    return (american - european)[0]
