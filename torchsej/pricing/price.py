"""`price` and `price_paths`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.model import Model
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing import costs
from torchsej.pricing.black_scholes import intrinsic
from torchsej.pricing.contracts import (
    EXERCISES,
    Market,
    Prices,
    checked_cash,
    numbers,
    one_sign,
    positive_list,
)
from torchsej.pricing.curves import Curve, Expiry, up_to
from torchsej.pricing.dynamics import Dynamics, Values
from torchsej.pricing.simulation import american, monte_carlo, paths_fft
from torchsej.pricing.simulation.monte_carlo import Payoff
from torchsej.pricing.simulation.paths import PATHS, Paths, Sampling, path_blocks
from torchsej.pricing.transform import carr_madan, fourier
from torchsej.progress import counted, progress
from torchsej.seeds import derive_seed, resolve_seed
from torchsej.spelling import require_known

TRANSFORMS = {"fourier": fourier.time_values, "carr-madan": carr_madan.time_values}
SIMULATIONS = ("monte-carlo", "paths-fft")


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
        method: "fourier", "carr-madan", "monte-carlo" or "paths-fft". By default the first, and for
            American options the third, which alone can price them.
        paths, steps_per_year, seed: for the last two methods, as in `simulate_paths`.
        exercise: "european" or "american".
        cash_dividends: amounts, by the years until each ex-dividend date.
    """
    require_known("exercise", exercise, EXERCISES)
    method = method or ("fourier" if exercise == "european" else "monte-carlo")
    require_known("method", method, (*TRANSFORMS, *SIMULATIONS))
    dynamics, sign = Dynamics.of(model, params, state, premia), one_sign(kind)
    cash = checked_cash(cash_dividends)
    market = Market.of(spot, maturities, rate, dividend, dynamics.device, cash)
    levels = positive_list("strike", strikes).to(market.forward.device)
    sampling = Sampling() if method in TRANSFORMS else Sampling(paths, steps_per_year)
    if exercise == "european":
        return _european(dynamics, market, levels, kind, method, sampling, seed)
    if method != "monte-carlo":
        raise ValueError(f"{method} prices European options only. Use monte-carlo for American ones.")
    terms = torch.broadcast_tensors(
        *(x.detach().cpu() for x in (market.maturities, numbers("rate", rate), numbers("dividend", dividend)))
    )
    expiries = [
        Expiry(float(market.spot.detach()), t, r, q, up_to(cash, t))
        for t, r, q in torch.stack(terms, 1).tolist()
    ]
    control = "fourier" if isinstance(dynamics.form, Affine) else method
    with torch.no_grad():
        european = _european(dynamics, market, levels, kind, control, sampling, seed)
        return _american(dynamics, expiries, levels, sign, european, sampling, resolve_seed(seed))


def _american(
    dynamics: Dynamics,
    expiries: list[Expiry],
    levels: Tensor,
    sign: float,
    european: Prices,
    sampling: Sampling,
    seed: int,
) -> Prices:
    """Each parameter set has its own paths, and its own rule for exercise."""
    prices = european.price.clone()
    errors = torch.zeros_like(prices) if european.stderr is None else european.stderr.clone()
    strikes, signs = levels.cpu().numpy(), np.full(len(levels), sign)
    early = [i for i, expiry in enumerate(expiries) if american.may_pay_early(expiry, signs).any()]
    if strips := [american.Strip.of(expiries[i], strikes, signs, dynamics.form) for i in early]:
        american.cost(dynamics, strips, sampling).repeated(len(dynamics)).require(
            f"Pricing {prices.numel():,} American options on {sampling.paths:,} paths each",
            "Ask for fewer.",
            dynamics.device,
        )
        dates, last = american.exercise_dates(strips), max(expiries, key=lambda expiry: expiry.years)
        curve = Curve(last.spot, (last.years,), (last.rate,), (last.dividend,))
        for row, one in enumerate(counted(dynamics.blocks(1))):
            paths = american.ExercisePaths(one, curve, dates, sampling, derive_seed(seed, "row", row))
            value, error = paths.values(strips, prices[row, early].flatten())
            prices[row, early] = value.reshape(len(early), -1)
            errors[row, early] = errors[row, early].hypot(error.reshape(len(early), -1))
    return Prices(prices, errors)


def _european(
    dynamics: Dynamics,
    market: Market,
    levels: Tensor,
    kind: str,
    method: str,
    sampling: Sampling,
    seed: int | None,
) -> Prices:
    sizes, sign, paths = (len(market.maturities), len(levels)), one_sign(kind), sampling.paths
    if method in TRANSFORMS:
        costs.require(costs.of_transform(len(dynamics), *sizes), dynamics, market, len(levels))
        k = torch.log(levels / market.forward[:, None])
        return Prices(with_intrinsic(TRANSFORMS[method](dynamics, market.maturities, k), k, market, sign))
    cost = sampling.cost(dynamics, market.maturities) + _payoffs(method, len(dynamics), int(paths), *sizes)
    costs.require(cost, dynamics, market, len(levels), paths)
    blocks = [
        price_paths(block, levels, kind=kind, method=method)
        for block in path_blocks(dynamics, market, sampling, seed)
    ]
    return Prices(*(torch.cat([getattr(block, name) for block in blocks]) for name in ("price", "stderr")))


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
    levels, sign = positive_list("strike", strikes).detach(), one_sign(kind)
    function = payoff if callable(payoff) else monte_carlo.named_payoff(payoff, sign, barrier)
    rows, maturities, count = paths.terminal.shape
    _payoffs(method, rows, count, maturities, len(levels)).require(
        f"Pricing {len(levels):,} strikes on {paths.terminal.numel():,} path ends",
        "Ask for fewer strikes, or use paths-fft.",
        paths.terminal.device,
    )
    monte_carlo.check_martingale(paths)
    if method == "paths-fft":
        if payoff != "european":
            raise ValueError("paths-fft prices European options only. Use monte-carlo for this payoff.")
        return paths_fft.estimate(paths, levels.to(paths.terminal.device), sign, control)
    return monte_carlo.estimate(paths, levels, function, control)


def _payoffs(method: str, rows: int, paths: int, maturities: int, strikes: int) -> Cost:
    """The FFT reads each path once, however many strikes there are."""
    return costs.of_payoffs(rows, paths if method == "monte-carlo" else 1, maturities, strikes)


def with_intrinsic(time_values: Tensor, k: Tensor, market: Market, sign: float) -> Tensor:
    """Prices `[N, T, K]` from time values."""
    return (market.discount * market.forward)[:, None] * (time_values + intrinsic(k, sign))
