"""The search that minimises a `Misfit`: bounded least squares by a trust region, from several starts."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares

from torchsej.models.model import Model
from torchsej.models.priors.prior import bounds
from torchsej.pricing.calibration.misfit import Misfit, Name, Trial
from torchsej.pricing.draws import Draws

MOST_TRIALS = 60
_PREMIUM_SCALE = 3.0
_WIDEST = 200.0  # scales: a value this far from zero has run away, and would make the transform stiff
_MOST_STARTS, _TRIALS_A_START = 6, 15
FEW_DRAWS = 16  # the Jacobian only steers the search, so it needs fewer draws than the prices do
# Steps for the Jacobian: of a transform; of paths, some of whose discrete draws must change; and of a
# premium, which must stride over the kinks where single draws are held back.
_EXACT_STEP, _SIMULATED_STEP, _PREMIUM_STEP = 1e-5, 1e-3, 2e-2
_PILOT_LOSS_SCALE = 0.01  # of volatility: beyond it a pilot's loss grows linearly


@dataclass(frozen=True)
class Box:
    """The values to fit, each `scale * sinh(coordinate)`: linear near zero, so that it can leave or reach
    that bound, and logarithmic beyond its scale. `start`, `low` and `high` are coordinates."""

    names: list[Name]
    scale: np.ndarray
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: Model, by_date: Mapping[pd.Timestamp, Draws], free: Sequence[str]) -> Self:
        """Starts from what was learned. A premium must suit half the draws. States go by date."""
        form, ranges, rows = model.risk_neutral(), [x.premium_ranges(model) for x in by_date.values()], {}
        dated = form.states() if len(by_date) > 1 else ()
        for name, date in [(x, date) for x in free for date in (by_date if x in dated else [None])]:
            among = by_date.values() if date is None else [by_date[date]]
            drawn = [x[name] for draws in among if name in (x := draws.params | draws.state)]
            start = float(torch.cat(drawn).double().mean()) if drawn else 0.0
            if name in form.premia:
                scale, low, high = _PREMIUM_SCALE, -math.inf, math.inf
                if name in ranges[0]:
                    lows, highs = (torch.cat([each[name][side] for each in ranges]) for side in (0, 1))
                    low, high = float(lows.median()), -float((-highs).median())
            else:
                low, high = model.limits(name) if name in model.priors else bounds(form.states()[name])
                scale = float(torch.cat(drawn).double().abs().mean()) or 0.1
                scale = (high - low) / 2 if math.isfinite(high - low) else scale / 2 if low == 0 else scale
                low, high = low + 1e-6 * scale, high - 1e-6 * scale  # some supports are open
            low, high = max(low, -_WIDEST * scale), min(high, _WIDEST * scale)
            rows[name if date is None else (name, date)] = scale, min(max(start, low), high), low, high
        scales, *values = np.array(list(rows.values())).reshape(-1, 4).T
        return cls(list(rows), scales, *np.arcsinh(np.array(values) / scales))

    @property
    def groups(self) -> np.ndarray:
        """Numbers the values from 0. One state on different dates has one number, since no quote sees two."""
        return pd.factorize(np.array([x if isinstance(x, str) else x[0] for x in self.names]))[0]

    def trial(self, point: np.ndarray) -> dict[Name, float]:
        return dict(zip(self.names, (self.scale * np.sinh(point)).tolist(), strict=True))

    def on_bounds(self, point: np.ndarray) -> dict[Name, str]:
        """The names that have ended on a bound, each with "lower" or "upper"."""
        sides = np.where(point - self.low < 2e-3, "lower", np.where(self.high - point < 2e-3, "upper", ""))
        return {name: side for name, side in zip(self.names, sides.tolist(), strict=True) if side}


@dataclass(frozen=True)
class Found:
    """Where a search ended, with its loss and residuals, and whether it had settled."""

    point: np.ndarray
    loss: float
    residuals: np.ndarray
    settled: bool


def explore(pilot: Misfit, box: Box, several: bool = True) -> Found:
    """The best of searches from what was learned and, if `several`, from the best of some random points."""
    starts = [box.start]
    if several and box.names:
        values = 1 + box.groups.max()
        count = min(1 + values // 2, _MOST_STARTS)
        steps = np.random.default_rng(pilot.pricer.seed).normal(size=(4 * count, values))[:, box.groups]
        margin = np.minimum((box.high - box.low) / 20, 0.1)
        points = (box.start + steps).clip(box.low + margin, box.high - margin)
        misses = np.array([np.abs(_residuals(pilot, [box.trial(x)], FEW_DRAWS)).mean() for x in points])
        starts += [points[i] for i in misses.argsort()[:count] if np.isfinite(misses[i])]
    ends = [descend(pilot, box, x, _PILOT_LOSS_SCALE, _TRIALS_A_START) for x in starts]
    best = min(ends, key=lambda found: found.loss)
    return best if best.settled else descend(pilot, box, best.point, _PILOT_LOSS_SCALE)


def descend(misfit: Misfit, box: Box, start: np.ndarray, loss_scale: float, most: int = MOST_TRIALS) -> Found:
    """Minimise Huber's loss, which is quadratic in an error up to `loss_scale`, and linear beyond.

    A point and its neighbours are priced as one batch, on the same nodes or paths, to give the Jacobian.
    """
    if not box.names:
        return Found(start, 0.0, misfit.residuals([{}])[0], True)
    draws, premia = misfit.count_draws(box.trial(start)), misfit.model.risk_neutral().premia
    kinked = [draws > 1 and name in premia for name in box.names]
    lengths = np.where(kinked, _PREMIUM_STEP, _SIMULATED_STEP if misfit.pricer.simulates else _EXACT_STEP)
    together = box.groups == np.unique(box.groups)[:, None]
    sees = np.column_stack(
        [np.ones(len(misfit.quotes)) if isinstance(x, str) else misfit.quotes.date == x[1] for x in box.names]
    )

    @lru_cache(1)
    def batch(*coordinates: float) -> tuple[np.ndarray, np.ndarray]:
        point = np.array(coordinates)
        steps = np.where(point + lengths < box.high, lengths, -lengths)
        trials = [box.trial(x) for x in (point, *(point + together * steps))]
        rows = _residuals(misfit, trials, math.inf if draws <= FEW_DRAWS else FEW_DRAWS)
        return rows[0], np.nan_to_num((rows[1:] - rows[0]).T[:, box.groups] * sees / steps)

    @lru_cache(1)
    def residuals(*coordinates: float) -> np.ndarray:
        if (
            draws <= FEW_DRAWS and not misfit.pricer.simulates
        ):  # the neighbours then cost little more than the point
            return batch(*coordinates)[0]
        return _residuals(misfit, [box.trial(np.array(coordinates))], math.inf)[0]

    # The search runs from a vector of ones, which makes its first trust region about one unit wide.
    origin = start - 1
    if not np.isfinite(residuals(*origin + 1)).all():
        misfit.residuals([box.trial(start)])  # raises the cause
    result = least_squares(
        lambda x: residuals(*origin + x).copy(),  # the loss scales its arrays in place
        np.ones_like(start),
        lambda x: batch(*origin + x)[1].copy(),
        (np.minimum(box.low - origin, 1), np.maximum(box.high - origin, 1)),
        loss="huber",
        f_scale=loss_scale,
        ftol=1e-3,
        xtol=1e-5,
        gtol=1e-14,
        max_nfev=most,
    )
    return Found(origin + result.x, result.cost, result.fun, bool(result.success))


def _residuals(misfit: Misfit, trials: Sequence[Trial], most_draws: float) -> np.ndarray:
    """NaN where the model refuses the values, from which the search steps back."""
    try:
        with warnings.catch_warnings(action="ignore"):  # only those about the final prices matter
            return misfit.residuals(trials, most_draws)
    except ValueError:
        return np.full((len(trials), len(misfit.quotes)), math.nan)
