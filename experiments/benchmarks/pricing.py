"""A surface of 256 parameter sets by 12 maturities by 50 strikes: Heston beside QuantLib's analytic engine,
and SE-M1 by `fourier` beside Monte Carlo. Everything runs on one thread, as QuantLib does."""

import argparse
import resource
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
import torch

import torchsej as sej
from experiments.benchmarks.setting import PARAMS, timed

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


def _heston(sets: int) -> None:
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
    print(
        f"Heston. Errors are the largest on {len(exact)} sets, against QuantLib's adaptive engine at 1e-11."
    )
    for label, seconds, prices in (("fourier", fast, ours.price), (f"QuantLib, order {order}", slow, peer)):
        print(f"  {label:20} {seconds:8.3f} s, error {float((prices[: len(exact)] - exact).abs().max()):.0e}")
    print(f"  {slow / fast:.0f} times as fast as the lowest order that is within {ACCURACY:g}")


def _self_exciting(sets: int, paths: int) -> None:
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
    print(f"SE-M1. Monte Carlo's time is scaled up from {short:.1f} s for {few} sets of {paths:,} paths.")
    print(f"  {'fourier':20} {fast:8.3f} s")
    errors = rough.stderr.square().flatten(1)
    for label, variance in (("largest", errors.amax(1).mean()), ("root mean square", errors.mean())):
        factor = float(variance) / STANDARD_ERROR**2
        slow = short * factor * sets / few
        print(
            f"  {'monte-carlo':20} {slow:8.0f} s for a {label} stderr of {STANDARD_ERROR} "
            f"({factor * paths:,.0f} paths): fourier is {slow / fast:,.0f} times as fast"
        )
    # In the far wings too few paths pay for a standard error to mean much.
    near = (torch.tensor(MARKET["strikes"]) - MARKET["spot"]).abs() < 5
    distance = ((rough.price - exact.price[:few]).abs() / rough.stderr)[..., near]
    print(f"  within 5% of the spot they differ by at most {float(distance.max()):.1f} standard errors")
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
    print(f"  that option, of {DAYS[term]} days, on four times as many fresh paths: {float(gap):.1f}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=256, help="Parameter sets.")
    parser.add_argument("--paths", type=int, default=2**14, help="For each set, in the timed simulation.")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    print(f"{arguments.sets} parameter sets, {len(DAYS)} maturities, {len(MARKET['strikes'])} strikes")
    _heston(arguments.sets)
    _self_exciting(arguments.sets, arguments.paths)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"Peak memory of the whole run: {peak:.0f} MB")


if __name__ == "__main__":
    main()
