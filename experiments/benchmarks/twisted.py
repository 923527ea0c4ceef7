"""The noise and the cost of the twisted filter beside the plain one, at SE-M1's posterior mean."""

from functools import partial

import torch

import torchsej as sej
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, timed

MEAN = dict(
    zip(PARAMS["se-m1"], (0.05, 17.3, 0.0092, 0.312, -0.685, 0.89, -0.05, 0.024, 0.27, 8.5, 98), strict=True)
)
_FILTERS, _PARTICLES, _TURNS = 256, 256, 4


def measure() -> Rows:
    """The two take turns, with a new seed each time, and each keeps its best time."""
    returns = sej.load_returns("sp500", start="1980-01-03", end="2012-12-31")
    params = {name: torch.full((_FILTERS,), value) for name, value in MEAN.items()}
    filters = [sej.ParticleFilter(sej.get_model("se-m1"), _PARTICLES, twisted=x) for x in (False, True)]
    turns = [[timed(partial(pf, returns, params, seed=seed), 1) for pf in filters] for seed in range(_TURNS)]
    seconds = [min(time for time, _ in runs) for runs in zip(*turns, strict=True)]
    for label, runs, time in zip(("plain", "twisted"), zip(*turns, strict=True), seconds, strict=True):
        estimates = torch.cat([result.log_likelihood for _, result in runs])
        what = f"`se-m1`, 1980-2012, M = {_PARTICLES}, {len(estimates):,} filters, {label}"
        yield (
            what,
            f"mean {estimates.mean():.2f}, variance **{estimates.var():.2f}**; {time:.2f} s for {_FILTERS}",
        )
    yield "Twisted against plain, with its table", f"**{seconds[1] / seconds[0]:.2f} times** the time"
