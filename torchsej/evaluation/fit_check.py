"""Checks a finished fit against its own returns, and records a gross mismatch as a problem.

A sampler's checks say whether the posterior was found, and not whether it describes the data. These catch a
figure that is wrong several times over. Every model is somewhat wrong on a real market, and the backtests
measure that, so the limits leave room for GARCH or Merton on the S&P 500 through 1987 or 2008.

The checks depend on the posterior alone, so they give the same verdict after an update as in one run.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import torch
from scipy.special import bdtrc
from torch import Tensor

from torchsej.evaluation.statistics import kolmogorov_smirnov
from torchsej.forecasting.horizons import burn_in
from torchsej.forecasting.levels import RISK_LEVELS
from torchsej.forecasting.no_trade import LARGEST_CHANCE
from torchsej.forecasting.one_step import NextReturn
from torchsej.forecasting.outcome import Outcome
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import Message
from torchsej.observations.kinds import HALF_TICK
from torchsej.threads import torch_threads

_LEVEL = RISK_LEVELS["01"]
#: Fewer returns than this cannot show that a fit is wrong, though `_FEWEST_EQUAL` can show a constant series.
_FEWEST, _FEWEST_EQUAL = 20, 5
#: No traded asset has an sd as small as this share of its mean return. A rounded constant does.
_CONSTANT_SHARE = 0.05
#: The forecasts of this many dates are judged, each from so many draws and shocks. That bounds the cost.
_DATES, _DRAWS, _POINTS = 250, 8, 4
#: Likewise for the next value at risk, which these give to a few per cent.
_NEXT_DRAWS, _NEXT_POINTS = 128, 32
#: A mismatch of the forecasts must be large, by the limits below, and also this unlikely to be chance.
_CHANCE = 1e-6
#: The ratio of realised to predicted volatility, the rate of breaches, and the transforms' distance from the
#: uniform law. A normal forecast whose volatility is a third of the truth has 3, 0.22 and 0.24.
_VOLATILITY_FACTOR, _BREACH_RATE, _DISTANCE = 3.0, 0.15, 0.3
#: The next value at risk may be this factor beyond every estimate from the data, times exp(2 / sqrt(n)) for
#: the error of n returns; and the second factor beyond the moving estimates alone.
_RISK_FACTOR, _RECENT_RISK_FACTOR = 2.0, 10.0
#: Of the moving variances: RiskMetrics' own, and one that follows a change of regime within days.
_DECAYS = 0.94, 0.75
#: A move this many times the third largest is a break, which says nothing of the next period. The crash of
#: 1987 was under 8 times the third largest move of its year.
_BREAK_FACTOR = 10.0

_CURE = (
    "Check the data for a break, a split or a bad price, and learn from the dates after it. Otherwise widen "
    "the priors, or use a model with jumps and a moving volatility, such as svj."
)


class Mismatch(Message):
    """A problem with a fit that the sampler cannot see: the model does not describe these data."""


@torch.no_grad()
def checked(posterior: PosteriorData) -> PosteriorData:
    """The posterior, with a problem added for each gross mismatch. Its first observed column is checked."""
    with torch_threads(1):
        return replace(posterior, problems=[*posterior.problems, *map(Mismatch, _problems(posterior))])


def _problems(posterior: PosteriorData) -> Iterator[str]:
    outcome = Outcome.of(posterior)
    y = outcome.values.to_numpy(float)
    known, plain = y[~np.isnan(y)], (outcome.model if outcome.alone is None else outcome.alone).plain_returns
    if len(known) >= _FEWEST_EQUAL and known.std() <= (
        max(HALF_TICK, _CONSTANT_SHARE * abs(known.mean())) if plain else 0
    ):
        yield (
            f"The series is constant: every return is about {known.mean() + 0.0:.3g}. It has no volatility "
            "to learn, so every figure of risk comes from the priors. Check the column and the dates."
        )
        return
    traded = ~np.isnan(y) & ~outcome.stale
    if plain and len(y) >= _FEWEST and (stale := 1 - traded[-_DATES:].mean()) >= LARGEST_CHANCE:
        yield (
            f"The price is stale in {stale:.0%} of the last {min(len(y), _DATES)} periods. Forecasts "
            f"allow for {LARGEST_CHANCE:.0%} at most, so they overstate the risk of any one period. "
            "Use weekly or monthly returns, or dates on which the asset traded."
        )
    # Counts have no uniform transforms, and a normal mixture does not describe them.
    if traded.sum() < _FEWEST or (known == known.round()).all():
        return
    try:
        found = list(_of_past_forecasts(posterior, outcome, traded))
        if plain and not posterior.model.covariates:
            found += _of_next_risk(posterior, outcome, y[traded])
    except (ValueError, NotImplementedError):  # a model need only be filtered, and may have no forecast
        return
    if found:
        yield f"The fit does not match its data: {'; '.join(found)}. {_CURE}"


def _of_past_forecasts(posterior: PosteriorData, outcome: Outcome, traded: np.ndarray) -> Iterator[str]:
    """Judge the one-period forecasts of dates spread evenly over the series."""
    rows = np.flatnonzero(traded)
    rows = rows[max(burn_in(len(rows), posterior.model.periods_per_year), 1) :]
    rows = rows[np.linspace(0, len(rows) - 1, size := min(len(rows), _DATES)).round().astype(int)]
    p, state = outcome.bound(_draws_after(posterior, rows - 1), outcome.covariates[rows])
    law = NextReturn.of(outcome, p, state, range(size), _POINTS).law
    y = torch.tensor(outcome.values.to_numpy(float)[rows])
    if np.isnan(transforms := law.cdf(y).numpy()).any():
        return

    # Half of the returns should lie between the quartiles. Unlike a variance, that is not ruled by one jump.
    inside = int((abs(transforms - 0.5) < 0.25).sum())
    if bdtrc(max(inside, size - inside) - 1, size, 0.5) < _CHANCE:
        low, high = law.quantile(0.25), law.quantile(0.75)
        ratio = float(np.median(((2 * y - low - high).abs() / (high - low)).numpy()))
        if not 1 / _VOLATILITY_FACTOR < ratio < _VOLATILITY_FACTOR:
            yield f"the realised volatility is {ratio:.2g} times the predicted one"
    breaches = int((transforms < _LEVEL).sum())
    if breaches > _BREACH_RATE * size and bdtrc(breaches - 1, size, _LEVEL) < _CHANCE:
        yield f"the 1% value at risk was breached on {breaches / size:.0%} of the dates checked"
    uniformity = kolmogorov_smirnov(transforms)
    if (distance := uniformity.statistic) > _DISTANCE and uniformity.p < _CHANCE:
        yield f"the returns' ranks within their forecasts are far from uniform (a distance of {distance:.2f})"


def _draws_after(posterior: PosteriorData, rows: np.ndarray) -> dict[str, Tensor]:
    """name -> `[rows, draws, ...]`: the parameters and the state after the returns in `rows`.

    A method that learns from the whole sample keeps no draws by date. Its final parameters are then paired
    with each date's median state, which is close enough here and saves filtering again.
    """
    if posterior.draws_by_date:
        return {name: x[rows] for name, x in posterior.draws_by_date.items()}
    params, last = posterior.sample(_DRAWS, seed=0)
    draws = {name: x.expand(len(rows), -1) for name, x in params.items()}
    for name, x in last.items():
        parts = [name] if x.ndim == 1 else [f"{name}_{k + 1}" for k in range(x[0].numel())]
        medians = torch.tensor(posterior.states[[f"{part}_q50" for part in parts]].to_numpy()[rows])
        draws[name] = medians.reshape(len(rows), 1, *x.shape[1:]).expand(-1, *x.shape)
    return draws


def _of_next_risk(posterior: PosteriorData, outcome: Outcome, y: np.ndarray) -> Iterator[str]:
    """Compare the next value at risk with the data's own estimates, each measured from the median return."""
    centre = float(np.median(y))
    params, state = posterior.sample(_NEXT_DRAWS, seed=0)
    draws = {name: x[None] for name, x in (params | state).items()}
    law = NextReturn.of(outcome, *outcome.bound(draws, torch.empty(1, 0)), range(1), _NEXT_POINTS).law
    risk = centre - float(law.quantile(_LEVEL))
    recent, others = _supported_risks(y - centre)
    factor = _RISK_FACTOR * math.exp(2 / math.sqrt(len(y)))
    low = max(min(recent + others) / factor, min(recent) / _RECENT_RISK_FACTOR)
    high = min(max(recent + others) * factor, max(recent) * _RECENT_RISK_FACTOR)
    if not low <= risk <= high:
        yield (
            f"the next 1% value at risk is {100 * (risk - centre):.3g}%, where the recent returns support "
            f"about {100 * (recent[0] - centre):.3g}%"
        )


def _supported_risks(y: np.ndarray) -> tuple[list[float], list[float]]:
    """Estimates of the 1% value at risk of centred returns: moving ones, and those of longer spans."""
    y = y[np.abs(y) <= _BREAK_FACTOR * (_third_largest(y) or math.inf)]
    score, ages = -NormalDist().inv_cdf(_LEVEL), np.arange(len(y))[::-1]
    recent = [score * math.sqrt(np.average(y**2, weights=decay**ages)) for decay in _DECAYS]
    spans = [np.minimum(np.abs(part), _third_largest(part)) for part in (y[-_DATES:], y)]
    others = [score * math.sqrt(np.mean(sizes**2)) for sizes in spans]
    # Frequent jumps set the quantile, and a normal law with the same variance falls short of it.
    if rank := int(_LEVEL * len(y)):
        others.append(-float(np.sort(y)[rank]))
    return recent, others


def _third_largest(y: np.ndarray) -> float:
    return float(np.sort(np.abs(y))[-3])
