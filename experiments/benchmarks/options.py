"""Calibration beside QuantLib's on the same quotes, forwards and start, and a book of 1,000 SE-M1 options.

The chain is simulated, with 2% of junk. For a real one, give a file and the runs to fit to it:
`python -m experiments.benchmarks.options CHAIN RUN ...`. Everything runs on one thread, as QuantLib does.
"""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, peak_megabytes, timed

DAYS = np.array([7, 14, 21, 28, 42, 56, 77, 105, 133, 168, 196, 287, 378, 469, 651, 833])
SPOT, RATE = 100.0, 0.02


def _simulated_chain(date: pd.Timestamp, strikes: int) -> pd.DataFrame:
    rng, levels, frames = np.random.default_rng(0), np.linspace(60, 130, strikes), []
    terms = pd.MultiIndex.from_product([DAYS, levels], names=["days", "strike"]).to_frame(index=False)
    market: dict[str, Any] = {"spot": SPOT, "strikes": levels, "maturities": DAYS / 365, "rate": RATE}
    for kind in ("call", "put"):
        exact = sej.price(sej.get_model("se-m1"), PARAMS["se-m1"], {"v1": 0.04, "v2": 4}, kind=kind, **market)
        mid = exact.price.numpy().ravel() * np.where(rng.random(len(terms)) < 0.02, 1.5, 1)
        frames.append(terms.assign(date=date, spot=SPOT, kind=kind, bid=(mid - 0.01).clip(0), ask=mid + 0.01))
    return sej.load_quotes(pd.concat(frames, ignore_index=True))


def _quantlib_heston(quotes: pd.DataFrame, start: Sequence[float]) -> tuple[float, float]:
    """The RMSE and the share inside the spread, from a `start` of variance, kappa, theta, sigma and rho."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    days = (365 * quotes.maturity).round().astype(int)
    terms = quotes.groupby(days)[["forward", "discount"]].first()
    spot, dates = float(terms.forward.iloc[0]), [today, *(today + int(x) for x in terms.index)]
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *x], ql.Actual365Fixed()))
        for x in (terms.discount, terms.discount * terms.forward / spot)
    )
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, ql.QuoteHandle(ql.SimpleQuote(spot)), *start))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for term, strike, volatility in zip(days, quotes.strike, quotes.implied_volatility, strict=True):
        market = spot, strike, ql.QuoteHandle(ql.SimpleQuote(volatility)), rate, dividend
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(ql.Period(term, ql.Days), ql.NullCalendar(), *market, error))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-4, 1e-4, 1e-4))
    errors = np.array([helper.calibrationError() for helper in helpers])
    fitted = quotes.implied_volatility + errors
    inside = fitted.between(quotes.bid_volatility, quotes.ask_volatility).mean()
    return float(np.sqrt(np.mean(errors**2))), float(inside)


def _calibration(run: sej.Posterior, quotes: pd.DataFrame) -> Rows:
    def described(seconds: float, rmse: float, inside: float) -> str:
        return f"{seconds:.1f} s; RMSE {100 * rmse:.3f} points; {inside:.1%} inside the spread"

    name = run.model.name
    seconds, fit = timed(partial(sej.calibrate, run, quotes, "all"), 2 if name == "heston" else 1)
    what = f"`{name}` with everything free, {len(fit.quotes):,} quotes of which {len(fit.outliers)} outliers"
    yield what, described(seconds, fit.rmse, fit.inside_spread)
    if name == "heston" and quotes.expiry.notna().all():
        for label, x in (("trading", fit), ("calendar", sej.calibrate(run, quotes, "all", calendar="24/7"))):
            errors = x.quotes.error[x.quotes.maturity < 10 / 365]
            yield (
                f"Its quotes under ten days, on {label} time",
                f"RMSE {100 * np.sqrt((errors**2).mean()):.2f} points",
            )
    if name == "heston":
        params, state = run.sample(128, seed=0)
        start = [float((params | state)[x].mean()) for x in ("variance", "kappa", "theta", "sigma", "rho")]
        slow, peer = timed(lambda: _quantlib_heston(fit.quotes[~fit.quotes.outlier], start), 1)
        yield f"The same without the outliers, by QuantLib {ql.__version__}", described(slow, *peer)
        yield "Calibrating `heston`, against QuantLib", f"**{slow / seconds:.1f} times as fast**"


def _book(run: sej.Posterior, size: int) -> Rows:
    rng = np.random.default_rng(0)
    terms = {"strike": rng.uniform(70, 130, size), "kind": rng.choice(["call", "put"], size)}
    for label, days in ((f"{len(DAYS)} expiries", DAYS), ("any day up to two years", np.arange(1, 731))):
        contracts = pd.DataFrame(terms | {"days": rng.choice(days, size)})
        seconds, book = timed(partial(sej.value_options, run, contracts, spot=SPOT, rate=RATE, draws=64), 1)
        what = f"{len(book.contracts):,} `{run.model.name}` options on {label}, {book.draws} draws"
        yield (
            f"{what}, all Greeks and {len(book.shocks)} shocks",
            f"{seconds:.1f} s; peak {peak_megabytes():,.0f} MB",
        )


def measure(
    chain: str | None = None, folders: Sequence[str] = (), strikes: int = 141, size: int = 1000
) -> Rows:
    torch.set_num_threads(1)
    runs = [sej.load_run(folder) for folder in folders]
    if not runs:
        returns = sej.load_returns("sp500", start="2012", end="2012")
        runs = [
            sej.learn(sej.get_model(name), returns, seed=0, progress=False) for name in ("heston", "se-m1")
        ]
    quotes = sej.load_quotes(chain) if chain else _simulated_chain(runs[0].returns.index[-1], strikes)
    for run in runs:
        yield from _calibration(run, quotes)
        if run.model.name == "se-m1":
            yield from _book(run, size)


if __name__ == "__main__":
    for row in measure(sys.argv[1], sys.argv[2:]):
        print(*row, sep=": ", flush=True)
