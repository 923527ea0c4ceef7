"""`value`: contracts on a curve, under scenarios. Every price and Greek in the package comes through it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.pricing.black_scholes import implied_sd, intrinsic
from torchsej.pricing.contracts import Contracts, Prices
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.implied import Volatilities
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.simulation import american, exotics, monte_carlo
from torchsej.pricing.transform import inversion

_LARGEST_SD = 1.0  # keeps a bumped spot positive


@dataclass(frozen=True)
class Scenario:
    """A change in the market: to the `spot` as a share of it, to implied `volatility`, and to the `rate`.

    The spot also moves by `sds` of the log price at each expiry, and the share `elapsed` of the time to the
    expiry or the next cash dividend passes.
    """

    spot: float = 0.0
    volatility: float = 0.0
    rate: float = 0.0
    sds: float = 0.0
    elapsed: float = 0.0


@dataclass(frozen=True)
class Valuation:
    """What `value` finds. The first scenario is no change, and N is 1 if the draws were pooled.

    Attributes:
        replicates: the prices `[R, variants, scenarios, N, contracts]`. The first of the R is the estimate,
            and any others carry its Monte Carlo error through sums and differences: see `Prices.of`.
        unmarked: `[N, contracts]`, the model's own price today under the first variant.
        implied: the options' implied volatilities.
        terms: `[scenarios, contracts]`, the market that each contract was valued in.
    """

    replicates: Tensor
    unmarked: Tensor
    implied: Volatilities
    terms: Expiries

    @property
    def prices(self) -> Prices:
        """`[N, contracts]`, today and under the first variant."""
        return Prices.of(self.replicates[:, 0, 0])


def value(
    variants: Sequence[Dynamics],
    market: Expiries,
    contracts: Contracts,
    pricer: Pricer,
    scenarios: Sequence[Scenario] = (),
    pooled: bool = False,
) -> Valuation:
    """The prices under each variant of the dynamics, today and in each scenario.

    All of them share the transform's nodes or the random numbers, so they differ smoothly, and a scenario
    needs no transform or paths of its own. For a grid of spots and states, give a scenario for each spot and
    a variant for each state. A marked contract keeps its gap to the first variant throughout.

    Args:
        market: paths stop at every one of its expiries up to the last that is used, so that the same market
            and seed give the same paths.
        pooled: give the mean over the parameter sets, and not the price under each.
    """
    first, scenarios = variants[0], [Scenario(), *scenarios]
    vanilla, linear = contracts.are("european", "american"), contracts.are("forward")
    exotic = ~(vanilla | linear)
    early = contracts.are("american") & american.may_pay_early(market[contracts.which], contracts.signs)
    _require_affordable(variants, market, contracts, pricer, len(scenarios), pooled, early, exotic)

    sds = torch.zeros_like(market.years)
    if any(x.sds or (x.volatility and exotic.any()) for x in scenarios):
        sds = at_the_money(first, market, pricer)
    # An option's price under a shift in implied volatility follows from its price without.
    plain = list(dict.fromkeys(replace(x, volatility=0.0) for x in scenarios))
    places = torch.tensor([plain.index(replace(x, volatility=0.0)) for x in scenarios])
    moved = _moved(market, plain, sds)
    shifts = torch.tensor([x.volatility for x in scenarios], dtype=torch.float64)
    terms = moved[:, contracts.which]

    def here(x: Tensor) -> Tensor:
        return x[:, None].to(first.device)

    k = torch.log(torch.where(vanilla, contracts.strikes / terms.forward, 1.0))
    shape = (1, len(variants), len(plain), 1 if pooled else len(first), len(contracts))
    times = k.new_zeros(shape, device=first.device)
    if vanilla.any():
        found = _time_values(variants, moved, contracts.which[vanilla], k[:, vanilla], pricer, pooled)
        times = _put(times, vanilla, found)
    floors = torch.where(linear, 1 - contracts.strikes / terms.forward, intrinsic(k, contracts.signs))
    prices = (times + here(floors)) * here(terms.forward * terms.discount)
    if early.any():
        european = prices[..., early]
        prices = _put(
            prices, early, american.prices(variants, moved, contracts[early], european, pricer, pooled)
        )
    prices, terms = prices[:, :, places], terms[places]
    if exotic.any():
        stretches = (1 + shifts[:, None] * market.years.sqrt() / sds.clamp(min=1e-4)).clamp(min=0)
        found = exotics.prices(variants, moved[places], shifts, stretches, contracts[exotic], pricer, pooled)
        prices = _put(prices, exotic, found)
    implied = Volatilities(terms, contracts, vanilla, early, times, places)
    return Valuation(implied.moved(prices, shifts), prices[0, 0, 0], implied, terms)


def cost(dynamics: Dynamics, market: Expiries, options: int, pricer: Pricer, rows: int, kept: int) -> Cost:
    """Of so many European options, for so many `rows` of parameters, which are pooled into `kept`."""
    stops = len(market) if pricer.simulates else min(len(market), inversion.MOST_MATURITIES)
    return pricer.cost(dynamics.form, rows, float(market.clock.detach().max()), stops, options, kept)


def at_the_money(dynamics: Dynamics, market: Expiries, pricer: Pricer) -> Tensor:
    """By expiry, roughly the sd of the log price: from an option at the money under a few of the draws."""
    few = dynamics[:: -(-len(dynamics) // 8)]
    rough = replace(pricer, tolerance=1e-6, paths=4096).shared(len(few))
    k = torch.zeros_like(market.years)
    with torch.no_grad():
        values = _time_values([few], market[None], torch.arange(len(k)), k[None], rough, True)[0].flatten()
    return implied_sd(values.cpu(), k).nan_to_num(_LARGEST_SD).clamp(1e-4, _LARGEST_SD)


def _moved(market: Expiries, scenarios: Sequence[Scenario], sds: Tensor) -> Expiries:
    """`[scenarios, expiries]`."""
    changes = torch.tensor([(x.spot, x.sds, x.rate, x.elapsed) for x in scenarios], dtype=torch.float64)
    spot, spread, rate, elapsed = changes.T[..., None]
    passed = elapsed * market.years.clamp(max=market.cash[0][0] if market.cash else torch.inf)
    return replace(
        market,
        spot=market.spot * (1 + spot + spread * sds),
        years=market.years - passed,
        clock=market.clock * (1 - passed / market.years),
        rate=market.rate + rate,
        dividend=market.dividend.expand_as(passed),
        passed=passed,
    )


def _time_values(
    variants: Sequence[Dynamics], moved: Expiries, which: Tensor, k: Tensor, pricer: Pricer, pooled: bool
) -> Tensor:
    """`[R, variants, scenarios, N, options]` at log-moneyness `k` `[scenarios, options]`."""
    clocks, shape = moved.clock[:, which].flatten(), k.shape
    k = k.flatten().to(variants[0].device)
    if pricer.simulates:
        found = monte_carlo.time_values(variants, moved[0], clocks, k, pricer, pooled)
    else:
        found = inversion.time_values(variants, clocks, k, pricer)[None]
        found = found.mean(2, keepdim=True) if pooled else found
    return found.unflatten(-1, shape).transpose(2, 3)


def _put(prices: Tensor, chosen: Tensor, found: Tensor) -> Tensor:
    """With those of the `chosen` contracts replaced. An exact price is its own replicate."""
    if chosen.all():
        return found
    prices = prices.expand(max(len(prices), len(found)), *prices.shape[1:]).clone()
    prices[..., chosen] = found
    return prices


def _require_affordable(
    variants: Sequence[Dynamics],
    market: Expiries,
    contracts: Contracts,
    pricer: Pricer,
    scenarios: int,
    pooled: bool,
    early: Tensor,
    exotic: Tensor,
) -> None:
    first, clocks = variants[0], market.clock.detach()
    rows, longest = len(variants) * len(first), float(clocks.max())
    total = cost(first, market, scenarios * len(contracts), pricer, rows, len(variants) if pooled else rows)
    if early.any():
        total += american.cost(first, longest, scenarios * int(early.sum()), pricer, rows, pooled)
    if exotic.any():
        years = float(clocks[contracts.which[exotic].unique()].sum())
        total += pricer.cost_of_paths(first.form, rows * scenarios, years, 8, rows)
    simulated = pricer.simulates or bool((early | exotic).any())
    sizes = {
        "parameter draws": len(first),
        "maturities": len(market),
        "strikes": int(contracts.which.bincount().max()),
        "scenarios": scenarios,
        "paths": pricer.paths * simulated,
    }
    listed = ", ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1) or "one option"
    cure = "Ask for fewer" + (", or for a shorter maturity or fewer steps." if simulated else ".")
    total.require(f"Pricing {listed} over {longest:.3g} years", cure, first.device)
