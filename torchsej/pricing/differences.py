"""The Greeks of any contract in any model, as central differences between scenarios of `value`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.valuation import Scenario, Valuation, value

GREEKS = ("delta", "gamma", "vega", "state_vega", "theta", "rho")

#: Short for a transform, and long enough for the noise of paths to cancel.
_EXACT_STEPS = Scenario(sds=3e-4, volatility=1e-5, rate=1e-5, elapsed=1e-3)
_SIMULATED_STEPS = Scenario(sds=0.12, volatility=5e-3, rate=5e-3, elapsed=0.08)


class Bump(NamedTuple):
    """The dynamics with one input lower and higher, and the `width` between the two: a number or `[N, 1]`."""

    down: Dynamics
    up: Dynamics
    width: Tensor | float


@dataclass(frozen=True)
class Differences:
    """Replicates `[R, N, contracts]` of the `greeks` by name, and of the `slopes` in the bumps' inputs.

    `state_vega` is missing if the form has no volatility to move. The shocks follow today in the `valuation`.
    """

    valuation: Valuation
    greeks: dict[str, Tensor]
    slopes: list[Tensor]


def differences(
    dynamics: Dynamics,
    market: Expiries,
    contracts: Contracts,
    pricer: Pricer,
    bumps: Sequence[Bump] = (),
    shocks: Sequence[Scenario] = (),
    pooled: bool = False,
) -> Differences:
    plain = bool(contracts.are("european", "forward").all())
    steps = _EXACT_STEPS if plain and not pricer.simulates else _SIMULATED_STEPS
    shifted = [dynamics.shifted(side * steps.volatility) for side in (-1, 1)]
    state = [Bump(shifted[0], shifted[1], 2 * steps.volatility)] if shifted[0] and shifted[1] else []
    steps = replace(steps, volatility=_EXACT_STEPS.volatility) if plain else steps  # by Black's formula
    sides = {name: [Scenario(**{name: side * x}) for side in (-1, 1)] for name, x in vars(steps).items() if x}
    scenarios = [*shocks, *(x for pair in sides.values() for x in pair)]
    found = value([dynamics], market, contracts, pricer, scenarios, pooled)
    prices = found.replicates[:, 0]

    def ends(name: str) -> tuple[Tensor, Tensor]:
        first = 1 + len(shocks) + 2 * list(sides).index(name)
        return prices[:, first], prices[:, first + 1]

    def width(name: str, term: Tensor) -> Tensor:
        first = 1 + len(shocks) + 2 * list(sides).index(name)
        return (term[first + 1] - term[first]).to(prices.device)

    def change(name: str) -> Tensor:
        return ends(name)[1] - ends(name)[0]

    spots = width("sds", found.terms.spot)
    greeks = {
        "delta": change("sds") / spots,
        "gamma": (sum(ends("sds")) - 2 * prices[:, 0]) / (spots / 2) ** 2,
        "vega": change("volatility") / (2 * steps.volatility),
        "theta": change("elapsed") / width("elapsed", found.terms.passed),
        "rho": change("rate") / (2 * steps.rate),
    }
    slopes = []
    if every := [*bumps, *state]:
        # A mark's gap is to the first variant. Otherwise no more than the ends is needed.
        variants = [dynamics] * bool(contracts.marks.isfinite().any()) + [x for y in every for x in y[:2]]
        bumped = value(variants, market, contracts, pricer, (), pooled).replicates[:, -2 * len(every) :, 0]
        slopes = [(bumped[:, 2 * i + 1] - bumped[:, 2 * i]) / x.width for i, x in enumerate(every)]
    return Differences(found, greeks | ({"state_vega": slopes.pop()} if state else {}), slopes)
