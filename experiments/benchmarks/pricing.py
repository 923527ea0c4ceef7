"""A surface of 256 parameter sets by 12 maturities by 50 strikes: Heston beside QuantLib's analytic engine,
and SE-M1 by `fourier` beside Monte Carlo. Everything runs on one thread, as QuantLib does."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, peak_megabytes, timed

DAYS = [7, 14, 30, 61, 91, 122, 182, 273, 365, 456, 547, 730]
MARKET: dict[str, Any] = {
    "spot": 100,
    "strikes": np.linspace(70, 130, 50).tolist(),
    "rate": 0.03,
    "dividend": 0.01,
}
ACCURACY, STANDARD_ERROR = 1e-6, 0.01
_CHECKED_SETS, _SIMULATED_SETS = 16, 4
_ORDERS = (32, 40, 48, 56, 64, 80, 96, 128, 160, 192)


def quantlib_calls(
    params: Mapping[str, Any],
    variances: Any,
    *,
    spot: float,
    strikes: Sequence[float],
    days: Sequence[int],
    rate: float,
    dividend: float,
    accuracy: tuple[Any, ...],
) -> torch.Tensor:
    """Heston or Bates calls `[N, T, K]`. `accuracy` is a quadrature order, or a tolerance and a budget."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (rate, dividend)
    ]
    market = *curves, ql.QuoteHandle(ql.SimpleQuote(spot))
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + term))
        for term in days
        for strike in strikes
    ]
    order = [
        x for x in ("kappa", "theta", "sigma", "rho", "jump_rate", "jump_mean", "jump_sd") if x in params
    ]
    prices = []
    for row in zip(variances, *(params[name] for name in order), strict=True):
        if "jump_rate" in params:
            engine = ql.BatesEngine(ql.BatesModel(ql.BatesProcess(*market, *row)), *accuracy)
        else:
            engine = ql.AnalyticHestonEngine(ql.HestonModel(ql.HestonProcess(*market, *row)), *accuracy)
        for option in options:
            option.setPricingEngine(engine)
            prices.append(option.NPV())
    return torch.tensor(prices, dtype=torch.float64).reshape(-1, len(days), len(strikes))


def _first(values: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    return {name: x[:count] for name, x in values.items()}


def _heston(sets: int) -> Rows:
    draw: Callable[..., Any] = partial(np.random.default_rng(0).uniform, size=sets)
    params = {
        "kappa": draw(1, 6),
        "theta": draw(0.02, 0.08),
        "sigma": draw(0.2, 0.8),
        "rho": draw(-0.9, -0.3),
    }
    variances, model = draw(0.01, 0.09), sej.get_model("heston")

    def theirs(count: int, *accuracy: float) -> torch.Tensor:
        return quantlib_calls(
            _first(params, count), variances[:count], days=DAYS, accuracy=accuracy, **MARKET
        )

    exact = theirs(_CHECKED_SETS, 1e-11, 10**6)
    order = next(
        (n for n in _ORDERS if (theirs(_CHECKED_SETS, n) - exact).abs().max() < ACCURACY), _ORDERS[-1]
    )
    years = np.divide(DAYS, 365)
    fast, ours = timed(
        lambda: sej.price(model, params, {"variance": variances}, maturities=years, **MARKET), 5
    )
    slow, peer = timed(lambda: theirs(sets, order), 2)
    rival = f"QuantLib {ql.__version__} at order {order}"
    for label, seconds, prices in (("`fourier`", fast, ours.price), (rival, slow, peer)):
        error = float((prices[: len(exact)] - exact).abs().max())
        yield f"`heston`, {label}", f"{seconds:.2f} s; error {error:.0e}"
    yield "`heston`, `fourier` against QuantLib", f"**{slow / fast:.0f} times as fast**"


def _self_exciting(sets: int, paths: int) -> Rows:
    draw: Callable[..., Any] = partial(np.random.default_rng(0).uniform, size=sets)
    params = {name: value * draw(0.8, 1.2) for name, value in PARAMS["se-m1"].items()}
    state, few = {"v1": draw(0.01, 0.09), "v2": draw(1, 5)}, min(sets, _SIMULATED_SETS)
    price: Callable[..., Any] = partial(
        sej.price, sej.get_model("se-m1"), maturities=np.divide(DAYS, 365), **MARKET
    )
    fast, exact = timed(lambda: price(params, state), 2)
    short, rough = timed(
        lambda: price(_first(params, few), _first(state, few), method="monte-carlo", paths=paths, seed=0), 1
    )
    slow = short * float(rough.stderr.square().mean()) / STANDARD_ERROR**2 * sets / few
    yield "`se-m1`, `fourier`", f"{fast:.1f} s"
    yield f"`se-m1`, `monte-carlo`, scaled up from {few} sets of {paths:,} paths", f"{slow:,.0f} s"
    yield "`se-m1`, `fourier` against `monte-carlo`", f"**{slow / fast:,.0f} times as fast**"
    # In the far wings too few paths pay for a standard error to mean much.
    near = (torch.tensor(MARKET["strikes"]) - MARKET["spot"]).abs() < 5
    distance = ((rough.price - exact.price[:few]).abs() / rough.stderr)[..., near]
    # A bias would come back on other paths, and chance would not.
    row, term, strike = (int(x) for x in np.unravel_index(int(distance.argmax()), distance.shape))
    again = price(
        *({name: x[row] for name, x in group.items()} for group in (params, state)),
        maturities=np.divide(DAYS[: term + 1], 365),
        method="monte-carlo",
        paths=4 * paths,
        seed=1,
    )
    gap = ((again.price - exact.price[row, : term + 1]).abs() / again.stderr)[0, term, near][strike]
    yield (
        f"`se-m1`, the largest of {distance.numel()} gaps between the two, within 5% of the spot",
        f"{float(distance.max()):.1f} standard errors; that option on fresh paths, {float(gap):.1f}",
    )


def measure(sets: int = 256, paths: int = 2**14) -> Rows:
    torch.set_num_threads(1)
    yield from _heston(sets)
    yield from _self_exciting(sets, paths)
    yield "The process's peak", f"{peak_megabytes():.0f} MB"
