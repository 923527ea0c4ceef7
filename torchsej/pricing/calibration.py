"""Risk premia from quotes by vega-weighted least squares: (16) of Fulop, Li and Yu (2015)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.model import Model
from torchsej.models.priors import bounds
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing import costs, fourier
from torchsej.pricing.black_scholes import implied_sd, intrinsic, vega
from torchsej.pricing.contracts import Market, numbers
from torchsej.pricing.draws import Draws
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.paths import Paths, Sampling, path_blocks
from torchsej.pricing.price import price_paths
from torchsej.progress import counted, progress
from torchsej.spelling import require_known

_TOLERANCE, _PATHS, _MAX_EVALUATIONS = 1e-7, 2**15, 60
_USUAL_EVALUATIONS = 8  # of a search that settles, for the estimate of its cost
_PREMIUM_SCALE = 3.0
_PILOT_DATES = 16  # a panel of at least four times as many is first searched on about this many
_DAYS = {30: "up to 30", 90: "31 to 90", 180: "91 to 180", math.inf: "over 180"}
_MONEYNESS = {
    0.9: "under 0.90",
    0.97: "0.90-0.97",
    1.03: "0.97-1.03",
    1.1: "1.03-1.10",
    math.inf: "over 1.10",
}


@dataclass(frozen=True)
class Calibration:
    """The fitted `premia`, and the `free` parameters and states. Errors are in yearly decimal volatility.

    Attributes:
        quotes: with model_price, model_volatility, and error, which is the model's less the market's.
        objective: the root of (16).
        starting_rmse: the `rmse` with no premia, and everything as learned.
    """

    premia: dict[str, float]
    free: dict[str, float]
    quotes: pd.DataFrame
    objective: float
    starting_rmse: float
    converged: bool
    notes: list[str]

    @property
    def rmse(self) -> float:
        return _rms(self.quotes.error)

    def errors(self) -> pd.DataFrame:
        """The count, mean error and RMSE by days to expiry and by strike over forward."""
        q = self.quotes
        keys = [
            pd.cut(values, [-1, *edges], labels=list(edges.values())).rename(name)
            for name, values, edges in (
                ("days", (q.maturity * 365).round(), _DAYS),
                ("moneyness", q.strike / q.forward, _MONEYNESS),
            )
        ]
        return q.error.groupby(keys, observed=True).agg(quotes="size", mean_error="mean", rmse=_rms)


def calibrate(
    model: Model,
    quotes: pd.DataFrame,
    beliefs: Mapping[pd.Timestamp, Draws],
    free: Sequence[str] = (),
    seed: int = 0,
    report: Callable[[float], None] = lambda objective: None,
) -> Calibration:
    """Fit one set of premia to `usable_quotes`, each priced by the mean over its date's draws.

    A name in `free` takes one fitted value in place of its draws. `report` hears of each trial point.
    """
    days = [_Day(model, beliefs[date], chain, seed) for date, chain in quotes.groupby("date")]
    quotes, premia = pd.concat([day.quotes for day in days]), model.risk_neutral().premia
    names = [*premia, *_checked_free(model, free, len(days))]
    if len(quotes) < len(names):
        raise ValueError(
            f"{len(quotes)} usable quotes cannot fix {', '.join(names)}. Give more, or free less."
        )
    each = [day.cost(1 + len(names)) for day in days]
    Cost(_USUAL_EVALUATIONS * sum(x.seconds for x in each), max(x.memory for x in each)).require(
        f"Calibrating to {len(quotes):,} quotes on {len(days):,} dates with {len(days[0].draws):,} draws",
        "Use fewer draws or dates, or free fewer parameters.",
        days[0].k.device,
    )
    k, years, observed, volatility = (
        numbers(name, quotes[name]) for name in ("k", "maturity", "time_value", "implied_volatility")
    )
    vegas = torch.cat([day.vegas for day in days])

    @progress("Pricing the quotes at a trial point")
    def residuals(points: np.ndarray, stride: int = 1) -> np.ndarray:
        trials = [dict(zip(names, point, strict=True)) for point in points.tolist()]
        return torch.cat([day.residuals(trials) for day in counted(days[::stride])], 1).numpy()

    def errors(time_values: Tensor) -> Tensor:
        return implied_sd(time_values.clamp(min=0), k) / years.sqrt() - volatility

    with progress("Pricing the quotes"):
        fitted = first = torch.cat([day.time_values([{}]) for day in counted(days)], 1)[0]
    found, converged, notes = {}, True, []
    if names:
        start, scale, low, high = _search_box(model, [day.draws for day in days], names)
        # A wide step for a premium strides over the kinks where single draws are held back.
        exact = isinstance(model.risk_neutral(), Affine)
        step = scale * [1e-4 if exact and name not in premia else 2e-2 for name in names]
        if (stride := len(days) // _PILOT_DATES) >= 4:
            start = _minimise(partial(residuals, stride=stride), start, scale, step, low, high, report)[0]
        best, left, converged = _minimise(residuals, start, scale, step, low, high, report)
        found = dict(zip(names, best.tolist(), strict=True))
        if free:  # which may have moved the premia's range
            _, _, least, most = _search_box(model, [day.draws.fixing(found) for day in days], names)
            best = best.clip(least, most)
            left = residuals(best[None])[0]
            low, high = np.maximum(low, least), np.minimum(high, most)
            found = dict(zip(names, best.tolist(), strict=True))
        fitted = observed + vegas * torch.tensor(left)
        at_edge = np.minimum(best - low, high - best) < 1e-3 * scale
        notes += [f"{name} is at the edge of its admissible range." for name in np.array(names)[at_edge]]
    chosen = {name: found.pop(name) for name in premia}
    moved = torch.cat([day.draws.fixing(found).nearest_premia(model, chosen)[1] for day in days])
    if moved.any():
        notes.append(f"{int(moved.sum())} of {len(moved)} draws take smaller premia, to stay in range.")
    if not converged:
        notes.append(f"The search had not settled after {_MAX_EVALUATIONS} trials. Free fewer parameters.")
    quotes = quotes.assign(
        model_price=quotes.price + quotes.discount * quotes.forward * (fitted - observed).numpy(),
        model_volatility=(volatility + errors(fitted)).numpy(),
        error=errors(fitted).numpy(),
    )
    objective = _rms(((fitted - observed) / vegas).numpy())
    return Calibration(chosen, found, quotes, objective, _rms(errors(first).numpy()), converged, notes)


class _Day:
    """One date's quotes, laid out as a padded grid of maturities by strikes."""

    def __init__(self, model: Model, draws: Draws, quotes: pd.DataFrame, seed: int) -> None:
        self.model, self.draws, self.quotes, self.seed = model, draws, quotes, seed
        years, self.rows = numbers("maturity", quotes.maturity).unique(return_inverse=True)
        self.columns = torch.tensor(quotes.groupby("maturity").k.rank("dense").to_numpy(int) - 1)
        k = years.new_zeros(len(years), int(self.columns.max()) + 1)
        k[self.rows, self.columns] = numbers("k", quotes.k)
        device = next(iter(draws.params.values())).device
        self.years, self.k = years.to(device), k.to(device)
        root, volatility = years[self.rows].sqrt(), numbers("volatility", quotes.implied_volatility)
        self._sampling = Sampling(2 * max(_PATHS // len(draws) // 2, 256))
        self.vegas = vega(numbers("k", quotes.k), volatility * root) * root

    def cost(self, trials: int) -> Cost:
        """Of `time_values` for so many trials."""
        form, rows = self.model.risk_neutral(), trials * len(self.draws)
        if isinstance(form, Affine):
            return costs.of_transform(rows, *self.k.shape)
        paths, steps = self._sampling.paths, self._sampling.rate(form) * float(self.years.max())
        return costs.of_paths(rows, paths, steps, len(self.k)) + costs.of_payoffs(rows, paths, *self.k.shape)

    def residuals(self, trials: Sequence[Mapping[str, float]]) -> Tensor:
        """`[trials, quotes]`: the terms of (16), before they are squared."""
        return (self.time_values(trials) - numbers("time_value", self.quotes.time_value)) / self.vegas

    def time_values(self, trials: Sequence[Mapping[str, float]]) -> Tensor:
        """`[trials, quotes]`: the mean over the draws, with the premia and free values of each trial."""
        form, inputs = self.model.risk_neutral(), []
        for trial in trials:
            draws, premia = self.draws.fixing(trial), {name: trial.get(name, 0.0) for name in form.premia}
            inputs.append((draws.params, draws.state, draws.nearest_premia(self.model, premia)[0]))
        if isinstance(form, Affine):
            # A draw's trials stand side by side, to share nodes and Riccati steps, and so differ smoothly.
            rows = [
                {name: torch.stack([each[name] for each in group], 1).flatten() for name in group[0]}
                for group in zip(*inputs, strict=True)
            ]
            grid = fourier.time_values(Dynamics.of(self.model, *rows), self.years, self.k, _TOLERANCE)
            grid = grid.unflatten(0, (-1, len(trials))).mean(0)
        else:
            grid = torch.stack([self._simulated(Dynamics.of(self.model, *each)) for each in counted(inputs)])
        return grid.cpu()[:, self.rows, self.columns]

    def _simulated(self, dynamics: Dynamics) -> Tensor:
        """`[T, K]`, on the same random numbers at every trial point."""
        forward, discount = (
            numbers(x, self.quotes.groupby("maturity")[x].first()) for x in ("forward", "discount")
        )
        spot = float(self.quotes.spot.fillna(float(forward[0])).iloc[0])
        market = Market(forward.new_tensor(spot), self.years.cpu(), forward, discount)
        total = torch.zeros_like(self.k)
        for block in path_blocks(dynamics, market, self._sampling, self.seed):
            for i, k in enumerate(self.k):
                calls = price_paths(_at(block, i), block.forward[i] * k.exp()).price[:, 0].sum(0)
                total[i] += calls / (block.discount[i] * block.forward[i])
        return total / len(dynamics) - intrinsic(self.k, 1.0)


def _at(paths: Paths, position: int) -> Paths:
    """At one maturity alone."""
    years, forward, discount = (x[position, None] for x in (paths.maturities, paths.forward, paths.discount))
    return Paths(paths.terminal[:, position, None], years, forward, discount, paths.antithetic)


def _checked_free(model: Model, free: Sequence[str], dates: int) -> list[str]:
    form = model.risk_neutral()
    states = [name for name, support in form.states().items() if not support.is_discrete]
    for name in free:
        require_known("name to free", name, [*(x for x in model.priors if x not in form.unused()), *states])
        if name in states and dates > 1:
            raise ValueError(f"{name} is a state and changes by date, so it can be freed on one date only.")
    return list(dict.fromkeys(free))


def _search_box(model: Model, beliefs: Sequence[Draws], names: Sequence[str]) -> np.ndarray:
    """The start, scale, least and most of each name. A premium must suit at least half of the draws."""
    form, ranges, rows = model.risk_neutral(), [draws.premium_ranges(model) for draws in beliefs], []
    for name in names:
        if name in form.premia:
            low, high = -math.inf, math.inf
            if name in ranges[0]:
                lows, highs = (torch.cat([each[name][side] for each in ranges]) for side in (0, 1))
                low, high = float(lows.median()), -float((-highs).median())
            rows.append((min(max(0.0, low), high), _PREMIUM_SCALE, low, high))
        else:
            drawn = torch.cat([(draws.params | draws.state)[name] for draws in beliefs])
            limits = model.limits(name) if name in model.priors else bounds(form.states()[name])
            rows.append((float(drawn.mean()), float(drawn.abs().mean()) or 0.1, *limits))
    return np.array(rows).T


def _minimise(
    residuals: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    scale: np.ndarray,
    step: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    report: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The best point, its residuals, and whether the trust-region search settled.

    One batch holds a trial point and the neighbours that give its Jacobian.
    """
    jacobians: dict[bytes, np.ndarray] = {}

    def trial(scaled: np.ndarray) -> np.ndarray:
        x = start + (scaled - 1) * scale
        steps = np.where(x + step < high, step, -step)
        batch = residuals(np.vstack([x, x + np.diag(steps)]).clip(low, high))
        jacobians.clear()
        jacobians[scaled.tobytes()] = (batch[1:] - batch[0]).T * (scale / steps)
        report(_rms(batch[0]))
        return batch[0]

    result = least_squares(
        trial,
        np.ones_like(start),  # the first trust region is then about one scale wide
        lambda scaled: jacobians[scaled.tobytes()],
        (1 + (low - start) / scale, 1 + (high - start) / scale),
        ftol=1e-3,
        xtol=1e-5,
        gtol=1e-12,
        max_nfev=_MAX_EVALUATIONS,
    )
    return start + (result.x - 1) * scale, result.fun, bool(result.success)


def _rms(errors: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))
