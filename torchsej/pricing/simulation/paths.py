"""`simulate_paths` and `price_paths`: paths that keep their averages and extremes, and payoffs on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.risk_neutral.form import RiskNeutral
from torchsej.pricing.arguments import one_sign, positive, positive_list
from torchsej.pricing.contracts import Prices
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics, Values
from torchsej.pricing.pricer import PATHS, SIMULATIONS, Pricer
from torchsej.pricing.simulation.itinerary import Itinerary
from torchsej.pricing.simulation.monte_carlo import batched, check_martingale, controlled, options
from torchsej.progress import counted, progress
from torchsej.simulation.risk_neutral import LOG_PRICE, After
from torchsej.spelling import require_known

BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_PAYOFF_SECONDS = 1e-8  # of one path at one maturity and strike


@dataclass(frozen=True)
class Paths:
    """Risk-neutral prices of the underlying, each float64 `[N, maturities, paths]`.

    Attributes:
        terminal: the price at each maturity.
        average, minimum, maximum: over the model's period closes before a maturity, and the maturity
            itself. The extremes also count today's spot. None unless the paths were monitored.
        variance: the sum of the squared log returns between those dates, over the model's years.
        maturities, forward, discount, average_forward: `[maturities]`. The last is the mean of `average`.
        antithetic: whether paths 0 and 1, 2 and 3, ... are pairs.
    """

    terminal: Tensor
    maturities: Tensor
    forward: Tensor
    discount: Tensor
    antithetic: bool
    average: Tensor | None = None
    minimum: Tensor | None = None
    maximum: Tensor | None = None
    variance: Tensor | None = None
    average_forward: Tensor | None = None


#: From the paths and one strike, what each path pays at each maturity: `[N, maturities, paths]`.
Payoff = Callable[[Paths, float], Tensor]


@progress("Simulating paths")
def simulate_paths(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    spot: Any,
    maturities: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    premia: Values | None = None,
    paths: int = PATHS,
    steps_per_year: float | None = None,
    antithetic: bool = True,
    monitor: bool | str = True,
    seed: int | None = None,
) -> Paths:
    """Simulate under Q, for `price_paths`. The first arguments are those of `price`.

    Only the values at the maturities are kept, so memory does not grow with the number of steps.

    Gamma and Poisson draws are exact, a square-root variance takes Andersen's quadratic-exponential step, and
    each step is a martingale. A price's `stderr` leaves out the bias of the steps. A warning says if the
    paths' mean misses the forward by six standard errors, as it does where the intensity explodes.

    Args:
        steps_per_year: for a continuous model. By default 504, or two a period if that is more, and
            always at least 16 up to any maturity.
        monitor: also keep the average and the extremes, for Asian and barrier options. With "continuous",
            the extremes are those of a Brownian bridge across each step.
    """
    if isinstance(monitor, str):
        require_known("monitor", monitor, ("continuous",))
    dynamics, market = (
        Dynamics.of(model, params, state, premia),
        Expiries.of(spot, maturities, rate, dividend),
    )
    if len({*zip(market.years.tolist(), market.forward.tolist(), strict=True)}) > len(
        {*market.years.tolist()}
    ):
        raise ValueError("One maturity is listed twice with different rates. Give each maturity once.")
    settings = {"paths": paths, "steps_per_year": steps_per_year, "antithetic": antithetic}
    pricer, rows = Pricer.of(dynamics.form, "monte-carlo", seed, **settings), len(dynamics)
    longest = float(market.years.detach().max())
    pricer.cost_of_paths(dynamics.form, rows, longest, len(market), rows * (4 if monitor else 1)).require(
        f"Simulating {rows * paths:,} paths over {longest:.3g} years",
        "Ask for fewer, or for a shorter maturity or fewer steps.",
        dynamics.device,
    )
    if monitor:
        return monitored(dynamics, market, pricer, monitor == "continuous")
    found = Itinerary.of(dynamics.form, market, market.clock.detach().numpy(), pricer).run(dynamics, pricer)
    years, forward, discount = (
        x.to(dynamics.device) for x in (market.years, market.forward, market.discount)
    )
    return Paths(
        found[LOG_PRICE].transpose(0, 1).exp() * forward[:, None], years, forward, discount, antithetic
    )


def monitored(
    dynamics: Dynamics, market: Expiries, pricer: Pricer, continuous: bool, stretch: float = 1.0
) -> Paths:
    """With each step's simple return multiplied by `stretch`. Cash dividends are the last expiry's."""
    form, spot, device = dynamics.form, market.spot[0], dynamics.device
    itinerary = Itinerary.of(form, market, market.clock.detach().numpy(), pricer, monitor=True)
    last = market[market.clock.argmax()].mapped(Tensor.detach)
    lengths, carries = np.array([(x.years, x.carry) for x in itinerary.steps]).T
    times = torch.tensor(np.append(0, lengths.cumsum() / lengths.sum())) * last.years
    levels, escrow = (x.numpy() / float(last.spot) for x in last.underlying(times))
    first, levels = levels[0] + escrow[0], levels[0] * np.exp(carries.cumsum())
    numbers = np.column_stack([levels, escrow[1:], itinerary.closes, lengths, np.full_like(levels, stretch)])
    watch = _watcher(form, continuous)
    start = dict.fromkeys(("now", "closed", "lowest", "highest"), first) | {
        "ratio": 1.0,
        "total": 0.0,
        "squares": 0.0,
    }
    own = {name: torch.full((1, 1), x, dtype=torch.float64, device=device) for name, x in start.items()}
    found = itinerary.run(
        dynamics, pricer, list(own), own, [After(watch, tuple(x)) for x in numbers.tolist()]
    )
    x, at = State({name: y.transpose(0, 1) for name, y in found.items()}), itinerary.at - 1
    # A maturity within a period is one more date to watch.
    means, inside = levels + escrow[1:], ~itinerary.closes[at]
    dates = itinerary.closes.cumsum()[at] + inside
    mean = ((means * itinerary.closes).cumsum()[at] + inside * means[at]) / dates
    extra, count, mean = (torch.tensor(y, device=device) for y in (inside[:, None], dates[:, None], mean))
    average = (x.total + extra * x.now) / count
    years, forward, discount, clock = (
        y.to(device) for y in (market.years, market.forward, market.discount, market.clock)
    )
    variance = (x.squares + torch.log(x.now / x.closed) ** 2) / clock[:, None]
    low, high = spot * x.lowest.minimum(x.now), spot * x.highest.maximum(x.now)
    terms = x.ratio * forward[:, None], years, forward, discount, pricer.antithetic
    return Paths(*terms, spot * average, low, high, variance, spot * mean)


@lru_cache(16)
def _watcher(form: RiskNeutral, continuous: bool) -> Callable[..., Mapping[str, Tensor]]:
    """What follows each step, for a spot of one."""

    def watch(
        p: Params, before: State, state: State, change: Tensor, noise: Noise, *numbers: Any
    ) -> Mapping[str, Tensor]:
        level, escrow, closes, years, stretch = numbers
        ratio = state.ratio * (1 - stretch + stretch * torch.exp(change)).clamp(min=1e-30)
        now = (level * ratio + escrow).clamp(min=1e-300)
        low = high = closed = closes * now + (1 - closes) * state.closed
        if continuous:  # (6.50) of Glasserman (2004)
            variance = (form.diffusion_variance(p, before) + form.diffusion_variance(p, state)) / 2
            move = torch.log(now / state.now)
            reach = torch.sqrt(move * move + 2 * variance * years * stretch**2 * noise.exponential())
            low, high = (state.now * torch.exp((move + side * reach) / 2) for side in (-1, 1))
        extremes = {"lowest": state.lowest.minimum(low), "highest": state.highest.maximum(high)}
        sums = {
            "total": state.total + closes * now,
            "squares": state.squares + torch.log(closed / state.closed) ** 2,
        }
        return {"ratio": ratio, "now": now, "closed": closed} | extremes | sums

    return watch


@progress("Pricing")
def price_paths(
    paths: Paths,
    strikes: Any,
    *,
    kind: str = "call",
    payoff: str | Payoff = "european",
    barrier: float | None = None,
    method: str = "monte-carlo",
    control: bool = True,
) -> Prices:
    """Prices `[N, maturities, strikes]` on paths from `simulate_paths`.

    Args:
        payoff: "european", "digital" (pays 1), "asian", "up-and-out", "up-and-in", "down-and-out" or
            "down-and-in"; or a function of the paths and one strike that gives `[N, maturities, paths]`.
        method: "monte-carlo", or for European options "paths-fft".
        control: use the martingale as a control variate. Put-call parity then holds exactly.
    """
    if not isinstance(paths, Paths):
        raise ValueError(f"paths must come from simulate_paths, not be this {type(paths).__name__}.")
    require_known("method", method, SIMULATIONS)
    levels, sign = (
        positive_list("strike", strikes).to(paths.forward.device if payoff == "european" else "cpu"),
        one_sign(kind),
    )
    if not callable(payoff):
        require_known("payoff", payoff, ("european", "digital", "asian", *BARRIERS))
        if (payoff in BARRIERS) != (barrier is not None):
            raise ValueError(f"barrier= goes with the payoffs {', '.join(BARRIERS)}, and they need it.")
        if barrier is not None and (count := positive("barrier", barrier).numel()) != 1:
            raise ValueError(f"barrier must be one number, not {count}.")
    if payoff == "european":
        ratios = batched(paths.terminal / paths.forward[:, None]).unbind(1)
        found = [
            forward * options(x, levels / forward, levels.new_tensor(sign), method, bool(control))
            for x, forward in zip(ratios, paths.forward, strict=True)
        ]
        return Prices.of(torch.stack(found, 2) * paths.discount[:, None])
    if method == "paths-fft":
        raise ValueError("paths-fft prices European options only. Use monte-carlo for this payoff.")
    Cost(len(levels) * paths.terminal.numel() * _PAYOFF_SECONDS, 0).require(
        f"Pricing {len(levels):,} strikes on {paths.terminal.numel():,} path ends",
        "Ask for fewer strikes.",
        paths.terminal.device,
    )
    means = []
    for strike in counted(levels.tolist()):
        paid = payoff(paths, strike) if callable(payoff) else paid_by(paths, payoff, sign, strike, barrier)
        if not isinstance(paid, Tensor) or paid.shape != paths.terminal.shape:
            raise ValueError(
                f"A payoff must give a tensor shaped as the paths, {list(paths.terminal.shape)}."
            )
        means.append(batched(paid.double()).mean(-1))
    controls = batched(controls_of(paths, payoff == "asian")).mean(-1).movedim(0, -1)
    check_martingale(controls[..., 0])
    replicates = controlled(torch.stack(means, -1), controls if control else controls[..., :0])
    return Prices.of(replicates * paths.discount[:, None])


def paid_by(paths: Paths, payoff: str, sign: float, strike: float, barrier: Any) -> Tensor:
    """By a call if `sign` is 1, and a put if it is -1."""
    if payoff == "digital":
        return (sign * (paths.terminal - strike) > 0).double()
    if paths.average is None or paths.minimum is None or paths.maximum is None:
        raise ValueError("This payoff depends on the whole path. Simulate with monitor=True.")
    if payoff == "asian":
        return (sign * (paths.average - strike)).clamp(min=0)
    hit = paths.maximum >= float(barrier) if payoff.startswith("up") else paths.minimum <= float(barrier)
    return (sign * (paths.terminal - strike)).clamp(min=0) * (hit if payoff.endswith("in") else ~hit)


def controls_of(paths: Paths, average: bool) -> Tensor:
    """`[controls, N, maturities, paths]`, of mean zero: from the final price, and perhaps the `average`."""
    pairs = [(paths.terminal, paths.forward), (paths.average, paths.average_forward)][: 1 + average]
    return torch.stack([x / mean[..., None] - 1 for x, mean in pairs if x is not None and mean is not None])
