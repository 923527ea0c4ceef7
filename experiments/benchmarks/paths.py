"""A forecast by simulation, beside `arch`'s of the same GJR-GARCH with skewed t errors, at equal paths.

Ours includes its tracing, the integrated first period, and the quantiles of three quantities at 24 horizons.
`arch` gives the paths and their mean variance.
"""

from functools import partial

from arch import __version__, arch_model

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import timed

_PERIODS = 63


def measure() -> Rows:
    returns = sej.load_returns("sp500", start="2005", end="2012")
    ours = sej.learn(sej.get_model("gjr"), returns, method="mle", seed=0)
    theirs = arch_model(100 * returns, o=1, dist="skewt").fit(disp="off")
    for paths in (2**16, 2**18):
        own = timed(partial(sej.forecast, ours, horizons=_PERIODS, paths=paths, seed=0), 3)[0]
        rival = timed(partial(theirs.forecast, horizon=_PERIODS, method="simulation", simulations=paths), 1)[
            0
        ]
        yield (
            f"`gjr`, {paths:,} paths of {_PERIODS} days",
            f"{own:.2f} s; arch {__version__} {rival:.1f} s, **{rival / own:.0f} times** as long",
        )
