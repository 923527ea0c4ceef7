"""Heston's American, Asian and barrier options beside QuantLib's engines, all on one thread.

`python -m experiments.benchmarks.simulated_prices PATH` also times two `price` commands beside those of the
earlier checkout at PATH. QuantLib has no Monte Carlo engine for barriers under Heston, so its finite
differences stand in.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import timed

HESTON, VARIANCE, RATE = {"kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7}, 0.04, 0.05
PERIODS, TODAY = 126, ql.Date(1, 1, 2020)
OURS = sej.get_model("heston", periods_per_year=365), HESTON, {"variance": VARIANCE}
COMMANDS = {
    "gjr": "--days 30 --strikes 100",
    "se-m1": "--days 30 90 --strikes 95 100 --method monte-carlo",
}


def _process() -> Any:
    """Every day of its year is traded, as in our model here."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = (ql.FlatForward(TODAY, x, ql.Actual365Fixed()) for x in (RATE, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    return ql.HestonProcess(*map(ql.YieldTermStructureHandle, curves), spot, VARIANCE, *HESTON.values())


def _valued(option: Any, engine: Any) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


def _american() -> Rows:
    model, put = ql.HestonModel(_process()), ql.PlainVanillaPayoff(ql.Option.Put, 100)
    option = ql.VanillaOption(put, ql.AmericanExercise(TODAY, TODAY + PERIODS))
    exact = _valued(option, ql.FdHestonVanillaEngine(model, 200, 400, 100))
    slow, theirs = timed(lambda: _valued(option, ql.FdHestonVanillaEngine(model)), 3)
    yield "American put, QuantLib's default grid", f"{slow:.3f} s; {theirs / exact - 1:+.2%} from a fine one"
    terms: dict[str, Any] = {
        "spot": 100,
        "strikes": 100,
        "maturities": PERIODS / 365,
        "rate": RATE,
        "kind": "put",
    }
    for label, settings in (
        ("4,096 paths and a step to each exercise date", {"paths": 4096, "steps_per_year": 128}),
        ("the defaults", {}),
    ):
        chosen: dict[str, Any] = terms | settings
        seconds, ours = timed(partial(sej.price, *OURS, exercise="american", seed=0, **chosen), 3)
        miss, sd = ours.price.item() / exact - 1, ours.stderr.item() / exact
        error = f"{miss:+.2%}, with a standard error of {sd:.2%}"
        yield (
            f"The same by `price`, with {label}",
            f"{seconds:.3f} s; {error}; **{slow / seconds:.1f} times as fast**",
        )


def _ours(monitor: bool | str, **payoff: Any) -> tuple[float, float, float]:
    def priced() -> sej.Prices:
        market: dict[str, Any] = {
            "spot": 100,
            "maturities": PERIODS / 365,
            "rate": RATE,
            "steps_per_year": 365,
        }
        return sej.price_paths(sej.simulate_paths(*OURS, **market, monitor=monitor, seed=0), 100, **payoff)

    seconds, found = timed(priced, 2)
    return seconds, found.price.item(), found.stderr.item()


def _asian() -> Rows:
    seconds, price, error = _ours(True, payoff="asian")
    yield "Asian call on 126 closes, by `price_paths`", f"{price:.4f} ({error:.4f}) in {seconds:.2f} s"
    call, closes = ql.PlainVanillaPayoff(ql.Option.Call, 100), [TODAY + n for n in range(1, PERIODS + 1)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, closes, call, ql.EuropeanExercise(closes[-1])
    )
    for label, control in (("antithetic paths", False), ("its geometric control too", True)):
        engine = partial(
            ql.MCDiscreteArithmeticAPHestonEngine,
            _process(),
            "pr",
            True,
            4096,
            seed=1,
            controlVariate=control,
        )
        slow, theirs = timed(partial(_valued, option, engine()), 1)
        ratio = slow * (sd := option.errorEstimate()) ** 2 / (seconds * error**2)
        yield (
            f"Against QuantLib's Monte Carlo, with {label}",
            f"{theirs:.4f} ({sd:.4f}) in {slow:.2f} s; at equal error **{ratio:.2g} times as fast**",
        )


def _barrier() -> Rows:
    seconds, price, error = _ours("continuous", payoff="down-and-out", barrier=90)
    yield "Down-and-out call at 90, watched continuously", f"{price:.4f} ({error:.4f}) in {seconds:.2f} s"
    call, model = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.HestonModel(_process())
    option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, call, ql.EuropeanExercise(TODAY + PERIODS))
    for grid in ((100, 100, 50), (100, 800, 50)):
        slow, theirs = timed(partial(_valued, option, ql.FdHestonBarrierEngine(model, *grid)), 1)
        yield f"The same by QuantLib's finite differences on {grid}", f"{theirs:.4f} in {slow:.2f} s"


def _commands(against: Path) -> Rows:
    """Each checkout prices a run that the earlier one learned. The first of two calls fills the caches."""

    def run(checkout: Path, words: str) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "torchsej", *words.split()], cwd=checkout, capture_output=True)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        for name, words in COMMANDS.items():
            run(
                against,
                f"learn sp500 --start 2012-09 --end 2012 --model {name} --seed 0 --out {folder}/{name}",
            )
            line, root = f"price {folder}/{name} {words} --seed 0", Path(__file__).parents[2]
            before, _, after = (run(checkout, line) for checkout in (against, root, root))
            errors = [np.mean(pd.read_csv(f"{folder}/{name}/price-{n}/surface.csv").stderr) for n in (1, 3)]
            yield (
                f"`price` of `{name}` {words}",
                f"{after:.1f} s against {before:.1f} s; standard errors {errors[1]:.4f} and {errors[0]:.4f}",
            )


def measure(against: Path | None = None) -> Rows:
    torch.set_num_threads(1)
    for rows in (_american(), _asian(), _barrier(), _commands(against) if against else ()):
        yield from rows


if __name__ == "__main__":
    for row in measure(Path(sys.argv[1]).resolve() if sys.argv[1:] else None):
        print(*row, sep=": ", flush=True)
