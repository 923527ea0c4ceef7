"""What `learn` costs with its default method: on a cheap model, many short series, a long one, and SE-M1.

`python -m experiments.benchmarks.learning --against PATH` gives the same figures for an earlier checkout,
which runs at the same time on a second core.
Each case runs in a process of its own, on one thread and already compiled, and is timed in CPU seconds.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import peak_megabytes, timed

ROOT = Path(__file__).resolve().parents[2]
CASES = {
    "gjr": "`gjr`, 2005-2012",
    "short": "`sv` on 50 series of 100 days",
    "tenth": "`garch` on 5,000 five-minute returns",
    "long": "`garch` on 50,000 five-minute returns",
    "se-m1": "`configs/se-m1.yaml`",
}
_BARS_A_DAY, _SAMPLING = 78, 0.02


def _five_minute_returns(count: int) -> pd.Series:
    """Simulated from a GARCH model whose volatility is 20% a year."""
    level, returns = 0.04 / (252 * _BARS_A_DAY), np.random.default_rng(0).standard_normal(count)
    variance = level
    for t in range(count):
        returns[t] *= variance**0.5
        variance = 0.02 * level + 0.08 * returns[t] ** 2 + 0.9 * variance
    days = pd.bdate_range("2020-01-02", periods=count // _BARS_A_DAY + 1).to_numpy()
    times = pd.timedelta_range("9h35min", periods=_BARS_A_DAY, freq="5min").to_numpy()
    return pd.Series(returns, np.add.outer(days, times).ravel()[:count])


def _inputs(case: str) -> tuple[sej.Model, list[pd.Series], dict[str, Any]]:
    if case == "gjr":
        return sej.get_model("gjr"), [sej.load_returns("sp500", start="2005", end="2012")], {}
    if case == "short":
        returns = sej.load_returns("sp500", start="1990")
        return sej.get_model("sv"), [returns.iloc[100 * k : 100 * (k + 1)] for k in range(50)], {}
    if case == "se-m1":
        config = yaml.safe_load((ROOT / "configs" / "se-m1.yaml").read_text())
        returns = sej.load_returns(config["data"], start=config["start"], end=config["end"])
        return sej.get_model("se-m1", priors=config["priors"]), [returns], {"draws": config["draws"]}
    return sej.get_model("garch"), [_five_minute_returns(50_000 if case == "long" else 5_000)], {}


def _learned(case: str) -> dict[str, float]:
    """The share of the time in the filters and their tables comes from sampling the call stack."""
    model, series, options = _inputs(case)
    filters, in_filters = str(Path(sej.__file__).parent / "filters"), 0.0
    warnings.simplefilter("ignore", sej.ConvergenceWarning)
    sej.learn(model, series[0].iloc[:100], draws=16, seed=0)  # which compiles
    started = sampled = time.process_time()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal in_filters, sampled
        before, sampled = sampled, time.process_time()
        if any(x.f_code.co_filename.startswith(filters) for x, _ in traceback.walk_stack(frame)):
            in_filters += sampled - before

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, _SAMPLING, _SAMPLING)
    sizes = [1 / sej.learn(model, x, seed=0, **options).weights.square().sum() for x in series]
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = time.process_time() - started
    return {
        "seconds": seconds,
        "outside": 1 - in_filters / seconds,
        "ess": float(torch.stack(sizes).mean()),
        "megabytes": peak_megabytes(),
    }


def _in_checkout(checkout: Path, case: str) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    words = [sys.executable, "-P", __file__, "--here", case]
    return json.loads(subprocess.check_output(words, cwd=checkout, env=environment))


def _arch_seconds() -> float:
    from arch import arch_model

    model = arch_model(100 * _inputs("gjr")[1][0], o=1, dist="skewt")
    return timed(lambda: model.fit(disp="off"), 5)[0]


def measure(against: Path | None = None, cases: Sequence[str] = tuple(CASES)) -> Rows:
    shown = (
        "{seconds:.1f} s, {outside:.0%} of it outside the filters; ESS {ess:,.0f}; peak {megabytes:.0f} MB"
    )
    checkouts = [ROOT, against.resolve()] if against else [ROOT]
    for case in cases:
        with ThreadPoolExecutor() as pool:  # at the same time, so that the machine's load falls on both alike
            ours, *earlier = pool.map(partial(_in_checkout, case=case), checkouts)
        yield CASES[case], shown.format(**ours)
        if case == "gjr":
            fit = _arch_seconds()
            yield "The same, in single fits by `arch`", f"**{ours['seconds'] / fit:.0f}** of {fit:.3f} s"
        for theirs in earlier:
            share = ours["seconds"] / theirs["seconds"]
            yield (
                "The same in the earlier release",
                f"{shown.format(**theirs)}. Now **{share:.2f}** of the time",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.learning", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Of {', '.join(CASES)}. Otherwise all.")
    parser.add_argument("--against", type=Path, help="The checkout of an earlier release.")
    parser.add_argument("--here", choices=CASES, help="Run one case in this process, and print it as JSON.")
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(_learned(arguments.here)))
    else:
        for row in measure(arguments.against, arguments.cases or tuple(CASES)):
            print(*row, sep=": ", flush=True)
