"""`price`, `greeks` and `vix`: prices on a grid for given parameters, and their derivatives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.priors.prior import bounds
from torchsej.pricing.arguments import one_sign, positive, positive_list
from torchsej.pricing.contracts import EXERCISES, Contracts, Prices
from torchsej.pricing.curves import Expiries, checked_cash
from torchsej.pricing.differences import Bump, differences
from torchsej.pricing.dynamics import Dynamics, Values, checked
from torchsej.pricing.pricer import PATHS, Pricer
from torchsej.pricing.simulation.itinerary import Itinerary
from torchsej.pricing.valuation import value
from torchsej.progress import counted, progress
from torchsej.seeds import resolve_seed
from torchsej.simulation.risk_neutral import After
from torchsej.spelling import require_known

_GAMMA_TOLERANCE = 1e-10  # two derivatives multiply the integrand by the square of the frequency
_EXACT_STEP, _SIMULATED_STEP = 1e-4, 2e-2  # relative. Paths need some of their discrete draws to change
_COMPLEX_STEP = 1e-4


@dataclass(frozen=True)
class Greeks:
    """Each `[N, maturities, strikes]`. `sensitivities` is by state, physical parameter and premium.

    `vega` is Black's, and `state_vega` is the derivative in today's yearly volatility, or None if the model
    has none to move. `theta` is per year that passes, and `rho` is the derivative in the rate. `stderr` holds
    the Monte Carlo error of each, and is None from a transform.
    """

    price: Tensor
    delta: Tensor
    gamma: Tensor
    vega: Tensor
    theta: Tensor
    rho: Tensor
    sensitivities: dict[str, Tensor]
    state_vega: Tensor | None = None
    stderr: "Greeks | None" = None


@progress("Pricing")
def price(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    spot: Any,
    strikes: Any,
    maturities: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: str = "call",
    method: str | None = None,
    premia: Values | None = None,
    paths: int = PATHS,
    steps_per_year: float | None = None,
    seed: int | None = None,
    exercise: str = "european",
    cash_dividends: Mapping[float, float] | None = None,
) -> Prices:
    """Option prices `[N, maturities, strikes]`.

    A drift that no price depends on may be left out, and limits such as no diffusion or no jumps are
    accepted. A transform's error is under 2e-9 of the forward, so a smaller price has no meaningful implied
    volatility. "carr-madan" suits thousands of strikes, and "paths-fft" a grid of strikes in any model.

    Args:
        params, state, premia: by name, each a number or of shape `[N]`. Premia default to those among
            `params`, if the model learns any, and otherwise to zero.
        maturities: in years.
        rate, dividend: yearly and continuously compounded; one number, or one for each maturity.
        kind: "call" or "put".
        method: "fourier", "carr-madan", "monte-carlo" or "paths-fft". By default the first if the model has a
            transform, and otherwise the third, which alone can price American options.
        paths, steps_per_year, seed: for the last two methods, as in `simulate_paths`.
        exercise: "european" or "american".
        cash_dividends: amounts, by the years until each ex-dividend date.
    """
    dynamics, method = Dynamics.of(model, params, state, premia), european_method(method, exercise)
    market = Expiries.of(spot, maturities, rate, dividend, checked_cash(cash_dividends))
    seed = resolve_seed(seed) if exercise == "american" else seed
    pricer = Pricer.of(dynamics.form, method, seed, paths=paths, steps_per_year=steps_per_year)
    found = value([dynamics], market, grid_of(market, strikes, kind, exercise), pricer).replicates[:, 0, 0]
    found = found.expand(2, -1, -1) if exercise == "american" and len(found) == 1 else found
    return Prices.of(found.unflatten(-1, (len(market), -1)))


def european_method(method: str | None, exercise: str) -> str | None:
    """An American option is simulated, with the best price of its European twin as a control."""
    require_known("exercise", exercise, EXERCISES)
    if exercise == "american" and method not in (None, "monte-carlo"):
        raise ValueError(f"{method} prices European options only. Use monte-carlo for American ones.")
    return method if exercise == "european" else None


def grid_of(market: Expiries, strikes: Any, kind: str, exercise: str = "european") -> Contracts:
    """An option for each expiry and strike."""
    which = torch.arange(len(market))[:, None]
    return Contracts.of(which, positive_list("strike", strikes), one_sign(kind), exercise)


@progress("Computing the Greeks")
@torch.no_grad()
def greeks(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    spot: Any,
    strikes: Any,
    maturities: Any,
    rate: Any = 0.0,
    dividend: Any = 0.0,
    kind: str = "call",
    premia: Values | None = None,
    sensitivities: list[str] | None = None,
    paths: int = PATHS,
    seed: int | None = None,
) -> Greeks:
    """The derivatives of `price`. `sensitivities` names the inputs wanted beside the Greeks: by default all.

    They are central differences. A model with no transform is simulated, with `paths` and `seed`, and
    `stderr` then has the errors under the same names.

    Theta is per year, and rho and the vegas are per 100 points. `vega` is Black's, at the option's implied
    volatility. `state_vega` moves the root of today's variance; in the self-exciting models v1 and v2 in
    proportion, and in the Merton and switching ones every `sigma`.
    """
    form, p, start = checked(model, params, state, premia)
    groups = [{name: p[name] for name in model.priors}, start, {name: p[name] for name in form.premia}]
    groups = [{name: x[:, 0] for name, x in group.items()} for group in groups]
    used = [name for name in form.model.priors if name not in (*form.unused(), *form.premia)]
    known = [*used, *(name for name, x in form.states().items() if not x.is_discrete), *form.premia]
    names = known if sensitivities is None else list(dict.fromkeys(sensitivities))
    for name in names:
        require_known("sensitivity", name, known)
    market = Expiries.of(spot, maturities, rate, dividend)
    pricer = Pricer.of(form, None, seed, paths=paths, tolerance=_GAMMA_TOLERANCE)
    bumps = [_bump(model, groups, name, pricer) for name in names]
    found = differences(Dynamics.of(model, *groups), market, grid_of(market, strikes, kind), pricer, bumps)
    figures = {"price": found.valuation.replicates[:, 0, 0]} | found.greeks

    def named(part: str, **more: Any) -> Greeks:
        def shaped(x: Tensor) -> Any:
            return getattr(Prices.of(x.unflatten(-1, (len(market), -1))), part)

        slopes = dict(zip(names, map(shaped, found.slopes), strict=True))
        return Greeks(**{name: shaped(x) for name, x in figures.items()}, sensitivities=slopes, **more)

    return named("price", stderr=named("stderr") if pricer.simulates else None)


def _bump(model: Model, groups: list[dict[str, Tensor]], name: str, pricer: Pricer) -> Bump:
    """With `name` a little lower and a little higher, as far as its support allows."""
    form, x = model.risk_neutral(), next(group[name] for group in groups if name in group)
    low, high, scale = -math.inf, math.inf, x.abs().clamp(min=1)
    if name not in form.premia:
        low, high = model.limits(name) if name in model.priors else bounds(form.states()[name])
        scale = (
            x.abs().minimum(torch.minimum(x - low, high - x)).clamp(max=1 if pricer.simulates else math.inf)
        )
        scale = torch.where(scale > 0, scale, 0.1 if pricer.simulates else 1e-3)
    step = scale * (_SIMULATED_STEP if pricer.simulates else _EXACT_STEP)
    ends = [torch.where((low < y) & (y < high), y, x) for y in (x - step, x + step)]
    down, up = (Dynamics.of(model, *(g | {name: y} if name in g else g for g in groups)) for y in ends)
    return Bump(down, up, (ends[1] - ends[0])[:, None])


@progress("Computing the VIX")
def vix(
    model: Model,
    params: Values,
    state: Values | None = None,
    *,
    premia: Values | None = None,
    days: Any = 30,
    paths: int = PATHS,
    seed: int | None = None,
) -> Tensor:
    """`[N]`, in index points: 100 times the root of the risk-neutral variance over `days` calendar days.

    As for the CBOE's index, that variance is `-2 E[log(S / F)] / T`, the price of a strip of options. A
    model with no transform is simulated, with `paths` and `seed`.
    """
    dynamics, years = Dynamics.of(model, params, state, premia), positive("number of days", days) / 365
    if years.numel() != 1:
        raise ValueError(f"days must be one number, not {years.numel()}.")
    market, pricer = Expiries.of(1.0, years, 0.0, 0.0), Pricer.of(dynamics.form, None, seed, paths=paths)
    years = market.years.to(dynamics.device)
    if pricer.simulates:
        pricer.cost_of_paths(dynamics.form, len(dynamics), float(market.years), 1).require(
            f"Simulating {len(dynamics) * paths:,} paths", "Ask for fewer.", dynamics.device
        )
        itinerary = Itinerary.of(dynamics.form, market, market.clock.detach().numpy(), pricer)
        own, after = {"strip": years.new_zeros(1, 1)}, [After(_add_to_strip)] * len(itinerary.steps)
        blocks = counted(dynamics.blocks(1 + 2**22 // paths))
        mean = torch.cat([itinerary.run(x, pricer, ["strip"], own, after).strip[0].mean(-1) for x in blocks])
    else:
        z = torch.tensor([1j * _COMPLEX_STEP], dtype=torch.complex128, device=dynamics.device)
        mean = dynamics.transform(z, years, 1e-10 * _COMPLEX_STEP).angle() / _COMPLEX_STEP
    return 100 * torch.sqrt((-2 * mean.flatten() / years).clamp(min=0))


def _add_to_strip(p: Params, before: State, state: State, change: Tensor, *_: Any) -> dict[str, Tensor]:
    """The change in x, less a return whose mean is zero and which carries most of its noise."""
    return {"strip": state.strip + change - torch.expm1(change)}
