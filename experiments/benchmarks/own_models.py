"""Models as users write them, on the fused engine beside the torch engine, and the cost of a gap."""

import math
from functools import partial

import torch

import torchsej as sej
from examples import factor_volatility, gamma_variance, implied_volatility, neural_drift
from experiments.benchmarks import Rows
from experiments.benchmarks.setting import PARAMS, PARTICLES, timed

_FILTERS, _TURNS = 64, 3
_EXAMPLES = {
    "SV that sees log VIX, with gaps": (implied_volatility, implied_volatility.SeesVix),
    "One-factor SV for three assets": (factor_volatility, factor_volatility.OneFactor),
    "SV with a neural drift": (neural_drift, neural_drift.NeuralDrift),
    "A variance with gamma draws": (gamma_variance, gamma_variance.GammaVariance),
}


def _repeated(params: dict[str, float]) -> dict[str, torch.Tensor]:
    return {name: torch.full((_FILTERS,), value) for name, value in params.items()}


def _log_mean(estimates: torch.Tensor) -> str:
    """The log of the mean likelihood, with its standard error."""
    ratios = (estimates - estimates.max()).exp()
    error = ratios.std() / ratios.mean() / math.sqrt(len(ratios))
    return f"{estimates.max() + ratios.mean().log():.2f} ± {error:.2f}"


@torch.no_grad()
def measure() -> Rows:
    """The two of a pair take turns, and each keeps its best time, which leaves out compilation."""
    torch.manual_seed(0)
    for label, (example, build) in _EXAMPLES.items():
        model, table, params = build(), example.load("2013-11", "2014-03"), _repeated(example.PARAMS)
        filters = [sej.ParticleFilter(model, PARTICLES, engine) for engine in ("fused", "torch")]
        turns = [
            [
                timed(partial(pf, table, params, seed=seed), repeats)
                for pf, repeats in zip(filters, (3, 1), strict=True)
            ]
            for seed in range(_TURNS)
        ]
        by_engine = list(zip(*turns, strict=True))
        fused, eager = (min(seconds for seconds, _ in runs) for runs in by_engine)
        values = [_log_mean(torch.cat([result.log_likelihood for _, result in runs])) for runs in by_engine]
        speed = _FILTERS * PARTICLES * len(table) / fused / 1e6
        yield (
            f"{label}, N = {_FILTERS}, M = {PARTICLES:,}, {len(table)} days: fused against torch",
            f"**{eager / fused:.0f} times as fast**, {speed:.0f} million steps a second; "
            f"log-likelihood {values[0]} against {values[1]}",
        )

    whole = sej.load_returns("sp500", start="2005", end="2008")
    gappy = whole.mask(whole.index == whole.index[500])
    for name, point in PARAMS.items():
        run = partial(
            sej.ParticleFilter(sej.get_model(name), PARTICLES, "fused"), params=_repeated(point), seed=0
        )
        turns = [[timed(partial(run, returns), 1) for returns in (whole, gappy)] for _ in range(3 * _TURNS)]
        without, with_gap = (min(seconds for seconds, _ in runs) for runs in zip(*turns, strict=True))
        yield (
            f"`{name}`, {len(whole):,} days: one NaN against none",
            f"**{with_gap / without:.2f} times** the time",
        )
