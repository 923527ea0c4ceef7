"""One asset's law of returns as a table of quantiles, at the fixed normal `SCORES`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchsej.forecasting.levels import LARGEST_EXCESS
from torchsej.forecasting.mixture import Mixture
from torchsej.forecasting.one_step import NextReturn
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.walk import paths_ahead

SCORES = np.linspace(-5, 5, 81)

#: A mixture's density is integrated on points whose distance from its centre is a sinh of these.
_STEP = 0.2
_NODES = torch.arange(-32, 33) * _STEP
_FINE = torch.arange(-93, 93) * (_STEP / 3)
_CELLS = 2**18  # densities at a time, which stay in cache
_POINTS = 32  # shocks for each draw
_WIPED_OUT = -50.0  # a log return that leaves nothing


def next_quantiles(outcome: Outcome, draws: Mapping[str, Tensor]) -> np.ndarray:
    """`[rows, SCORES]` for the next period, from joint draws `[rows, draws]`."""
    rows = range(len(next(iter(draws.values()))))
    bound = outcome.bound(draws, torch.empty(len(rows), 0))
    coming = NextReturn.of(outcome, *bound, rows, _POINTS)
    return quantiles_of(coming.law, coming.no_trade)


def quantiles_of(law: Mixture, no_trade: Tensor | float = 0.0) -> np.ndarray:
    """`[rows, SCORES]` of a return that is zero with the chance `no_trade`, and otherwise has this `law`.

    The density is integrated, since a t's distribution function is far slower.
    """
    centre = law.expect(law.loc)[:, None]
    unit = law.expect(law.scale + (law.loc - centre).abs())[:, None]
    loc, precision = ((law.loc - centre) / unit).float(), (unit / law.scale).clamp(1e-9, 1e9).float()
    weights, shape = law.weights.clamp(min=1e-12).float() * precision, _single(law.shape)
    parts = _NODES.sinh()[:, None, None].split(max(_CELLS // loc.numel(), 1))
    density = torch.cat(
        [
            (weights * shape.pdf(((x - loc) * precision).clamp_(-shape.reach, shape.reach))).sum(2)
            for x in parts
        ]
    )
    mass = np.exp(_refined(np.log((density.T.double() * _NODES.cosh()).numpy() + 1e-100)))
    # The trapezoid rule, with the correction at its end that makes it exact for an exponential tail.
    slope = np.gradient(np.log(mass), axis=1)
    half = np.where(np.abs(slope) < 1e-4, 1e-4, slope) / 2
    end = mass * (1 / np.tanh(half) - 1 / half) / 2
    below = mass.cumsum(1) - mass / 2 - end
    above = mass[:, ::-1].cumsum(1)[:, ::-1] - mass / 2 + end
    scores = special.ndtri(np.minimum(below, above) / mass.sum(1, keepdims=True)) * np.sign(above - below)
    points = (centre + unit * _FINE.sinh()).numpy()
    rows = zip(scores, points, np.broadcast_to(np.asarray(no_trade), len(scores)), strict=True)
    return _bounded(np.array([_interpolated(*row) for row in rows]))


def _interpolated(scores: np.ndarray, points: np.ndarray, no_trade: float) -> np.ndarray:
    """Each tail is that of the traded periods, with their share of the mass, and zero lies between."""
    if not no_trade:
        return np.interp(SCORES, scores, points)
    traded = special.ndtri(np.minimum(special.ndtr(SCORES) / (1 - no_trade), 1))
    losses, gains = np.interp(traded, scores, points), np.interp(-traded[::-1], scores, points)
    return np.minimum(losses, 0) + np.maximum(gains, 0)


def _refined(logs: np.ndarray) -> np.ndarray:
    """From `_NODES` to `_FINE`, by cubics that may not rise far above their neighbours."""
    before, left, right, after = (logs[:, k : logs.shape[1] - 3 + k] for k in range(4))
    near = (60 * left + 30 * right - 5 * before - 4 * after) / 81
    far = (60 * right + 30 * left - 5 * after - 4 * before) / 81
    most = np.maximum(left, right)[..., None] + 0.05
    return np.minimum(np.stack([left, near, far], 2), most).reshape(len(logs), -1)


def _single(shape: Any) -> Any:
    """A mixture's shape in float32."""
    if not is_dataclass(shape) or isinstance(shape, type):
        return shape
    return replace(shape, **{x.name: getattr(shape, x.name).float() for x in fields(shape)})


def simulated(
    outcome: Outcome, draws: Mapping[str, Tensor], horizons: Sequence[int], seed: int, dates: Any = -1
) -> np.ndarray:
    """float32 `[horizons, rows, draws]`: log returns to some increasing horizons, on one path a draw.

    `dates` is as for `paths_ahead`.
    """
    shape = next(iter(draws.values())).shape[:2]
    totals = paths_ahead(outcome, draws, None, horizons, seed, keep=["return"], dates=dates)["return"].float()
    return totals.nan_to_num_(_WIPED_OUT).clamp_(_WIPED_OUT, -_WIPED_OUT).reshape(-1, *shape).numpy()


def sample_quantiles(returns: np.ndarray) -> np.ndarray:
    """`[..., SCORES]` from simulated returns `[..., paths]`."""
    ordered, size = np.sort(returns), returns.shape[-1]
    places = np.clip(special.ndtr(SCORES) * size - 0.5, 0, size - 1)
    low = np.minimum(places.astype(int), size - 2)
    return _bounded(ordered[..., low] + (places - low) * (ordered[..., low + 1] - ordered[..., low]))


def spread(quantiles: np.ndarray) -> np.ndarray:
    """What would be the sd of a normal law, from the quantiles at scores -2 and 2. It is never infinite."""
    low, high = np.searchsorted(SCORES, (-2, 2))
    return (quantiles[..., high] - quantiles[..., low]) / 4


def _bounded(quantiles: np.ndarray) -> np.ndarray:
    """As in `forecast`, a price counts as at most ten times its 99% quantile."""
    most = quantiles[..., np.searchsorted(SCORES, special.ndtri(0.99)), None] + LARGEST_EXCESS
    return np.clip(quantiles, _WIPED_OUT, np.minimum(most, -math.log(1e-9))).astype(np.float32)
