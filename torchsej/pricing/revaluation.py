"""A list of options with its Greeks, which are central differences between scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing.black_scholes import implied_sd
from torchsej.pricing.curves import Curve
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.european import Accuracy, Grid
from torchsej.pricing.scenarios import Revaluer, Scenario
from torchsej.pricing.simulation import american
from torchsej.progress import counted


@dataclass(frozen=True)
class Options:
    """Arrays of one length: the `years` to expiry, the `strikes`, and 1 for a call or -1 for a put."""

    years: np.ndarray
    strikes: np.ndarray
    signs: np.ndarray
    american: np.ndarray


@dataclass(frozen=True)
class Valuation:
    """`prices` `[draws, options]`; by name, each Greek `[options]`; and `changes` `[shocks, options]`.

    `european` holds the prices without early exercise. The Greeks and changes are those of the mean price.
    """

    prices: np.ndarray
    european: np.ndarray
    greeks: dict[str, np.ndarray]
    changes: np.ndarray


#: The steps of the central differences: short for a transform, and long enough for paths' noise to cancel.
_EXACT_STEPS = Scenario(sds=1e-3, volatility=1e-3, rate=1e-4, elapsed=1e-3)
_SIMULATED_STEPS = Scenario(sds=0.12, volatility=1e-2, rate=5e-3, elapsed=0.08)
_LARGEST_SD = 1.0  # keeps a bumped spot positive
GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def value(
    dynamics: Dynamics,
    curve: Curve,
    options: Options,
    accuracy: Accuracy,
    greeks: bool = False,
    shocks: Sequence[Scenario] = (),
) -> Valuation:
    """Vega and any shock to the volatility are NaN for a model that has no volatility to move."""
    years, which = np.unique(options.years, return_inverse=True)
    expiries = [curve.at(t) for t in years.tolist()]
    early = options.american.copy()
    for i, expiry in enumerate(expiries):
        early[which == i] &= american.may_pay_early(expiry, options.signs[which == i])
    sds = _sds(dynamics, curve, years, accuracy) if greeks else np.zeros(len(years))
    prices, european = np.empty((2, len(dynamics), len(which)))
    slopes, changes = np.empty((len(GREEKS) * greeks, len(which))), np.empty((len(shocks), len(which)))
    for simulated in counted(np.unique(early).tolist()):
        rows = early == simulated
        exact = isinstance(dynamics.form, Affine) and not simulated
        steps = _EXACT_STEPS if exact else _SIMULATED_STEPS
        if len(shortest := (sds / np.sqrt(years))[sds > 0]):  # a calm asset's volatility cannot fall far
            steps = replace(steps, volatility=min(steps.volatility, float(shortest.min()) / 10))
        bumps = [Scenario(**{name: side * x}) for name, x in vars(steps).items() if x for side in (-1, 1)]
        scenarios = list(dict.fromkeys([Scenario(), *(bumps if greeks else ()), *shocks]))
        book = Revaluer(
            curve, expiries, sds, which[rows], options.strikes[rows], options.signs[rows], simulated
        )
        found = book.revalued(dynamics, scenarios, accuracy)
        # Theta's dates change the paths. A price should not depend on whether Greeks are asked for.
        alone = book.revalued(dynamics, [Scenario()], accuracy) if greeks and not exact else found
        european[:, rows], prices[:, rows] = alone[Scenario()]
        means = {scenario: each.mean(0) for scenario, (_, each) in found.items()}
        if greeks:
            slopes[:, rows] = book.greeks(means, steps)
        for i, shock in enumerate(shocks):
            changes[i, rows] = means[shock] - means[Scenario()]
    return Valuation(prices, european, dict(zip(GREEKS, slopes, strict=False)), changes)


def _sds(dynamics: Dynamics, curve: Curve, years: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """By expiry, roughly the sd of the log price: from the first draw's option at the money."""
    grid = Grid.of(curve, years, np.zeros_like(years), dynamics.device)
    rough = Accuracy(1e-6, 2048, accuracy.seed)
    values = grid.time_values([next(dynamics.blocks(1))], rough)[0, 0].cpu()
    return (
        implied_sd(values, torch.zeros_like(values)).nan_to_num(_LARGEST_SD).clamp(1e-4, _LARGEST_SD).numpy()
    )
