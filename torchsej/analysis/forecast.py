"""`forecast`: the distribution of return and volatility at any horizon, over the posterior."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.analysis.draws import as_columns, in_double
from torchsej.analysis.evidence import checked_weights, model_probabilities
from torchsej.analysis.mixture import Mixture
from torchsej.analysis.one_step import RISK_LEVELS, NextReturn, risk_figures
from torchsej.analysis.outcome import Outcome
from torchsej.analysis.rivals import by_data, forecast_columns, no_bayes_factor, posteriors
from torchsej.analysis.term_structure import implied_term_structure
from torchsej.analysis.walk import future_covariates, walk
from torchsej.data.carried import ABOUT_THE_DATA
from torchsej.data.frequency import later_bars
from torchsej.filters.results import quantile_label
from torchsej.inference.posterior import PosteriorData
from torchsej.limits import MOST_YEARS, PATH_STEP_SECONDS, STEP_SECONDS, Cost
from torchsej.models.fields import Params
from torchsej.models.noise import unvalidated_distributions
from torchsej.progress import counted, progress
from torchsej.seeds import derive_seed, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_FAN_HORIZONS = 32
_PATH_BYTES, _PARAMETER_BYTES = (
    256,
    24,
)  # a path's state and temporaries, and each parameter with its constants


class Forecast(pd.DataFrame):
    """One row per horizon, in periods, with its `date`.

    `return` is the log return up to the horizon, `realised` the volatility of the returns on the way, and
    `volatility` the model's own at the end. Each has a mean, an sd and quantiles. Volatilities are per year.
    `expected_volatility` is the root of the mean realised variance, and a run that observed an implied
    volatility has `implied_volatility` beside it. A model that names its columns also gets `value`, the
    column's own value in the period at the horizon.

    Attributes:
        fan: the same at many horizons up to the longest, for drawing.
        weights: each run's share of the forecast.
        notes: what to know before relying on the table.
    """

    _metadata = ["fan", "weights", "notes"]  # noqa: RUF012

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Fan charts of the return and the volatility."""
        from torchsej.analysis.charts import fan_chart

        return fan_chart(self.fan, figure)


@torch.no_grad()
@progress("Forecasting")
def forecast(
    *runs: Any,
    horizons: int | Sequence[int] | None = None,
    paths: int = 65536,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    seed: int | None = None,
    covariates: Any = None,
    column: str | None = None,
) -> Forecast:
    """Simulate onward from the last date, each path with its own draw of the parameters and the state.

    Args:
        runs: posteriors from the same returns: one by one, as a list, or as a dict by name.
        horizons: in periods. Otherwise one period, a week, a month and a quarter.
        weights: by run. Otherwise the posterior model probabilities, from equal prior odds.
        covariates: for a model that has them, their values in the coming periods: a DataFrame or
            `[periods, C]`. A dated row that is not after the last date is left out.
        column: for a model that observes several, the one to forecast; otherwise its first.
    """
    found, seed = posteriors(runs), resolve_seed(seed)
    columns, ahead = forecast_columns(found, column), future_covariates(found, covariates)
    if not (isinstance(paths, int) and paths >= 100):
        raise ValueError(f"paths must be a whole number of at least 100, not {paths!r}.")
    first, shares = next(iter(found.values())), _shares(found, weights)
    periods = first.model.periods_per_year
    known = min((len(rows) for rows in ahead.values()), default=None)
    asked = _horizons(horizons, periods, known)
    dated = {name: ahead.get(name, torch.empty(asked[-1], 0))[: asked[-1]] for name in found}
    parameters = sum(len(run.params) for run in found.values()) / len(found)
    Cost(
        asked[-1] * (STEP_SECONDS + paths * PATH_STEP_SECONDS),
        paths * (_PATH_BYTES + parameters * _PARAMETER_BYTES),
    ).require(
        f"A forecast of {paths:,} paths over {asked[-1]:,} periods", "Use fewer paths or shorter horizons."
    )
    wanted = {*asked, *np.geomspace(1, asked[-1], _FAN_HORIZONS).round().astype(int).tolist()}
    counts = np.diff((shares.cumsum() * paths).round().astype(int), prepend=0)
    used = {name: int(count) for name, count in zip(found, counts, strict=True) if count}

    rows = {}
    walks = [
        _walk(found[name], columns[name], dated[name], size, derive_seed(seed, i))
        for i, (name, size) in enumerate(used.items())
    ]
    with unvalidated_distributions(), np.errstate(invalid="ignore", over="ignore"):
        for horizon, *parts in zip(counted(range(1, asked[-1] + 1), asked[-1]), *walks, strict=False):
            if horizon in wanted:
                shared = [key for key in parts[0] if all(key in part for part in parts)]
                rows[horizon] = _describe({key: torch.cat([x[key] for x in parts]) for key in shared})
    with suppress(NotImplementedError):  # a model that can only be simulated keeps the paths' figures
        laws = [NextReturn.after(found[name], seed, columns[name], dated[name][:1]).law for name in used]
        rows[1] |= _first_period(Mixture.pooled(laws, shares[list(used)].tolist()))
    fan = pd.DataFrame.from_dict(rows, "index").rename_axis("horizon")
    implied = {name: implied_term_structure(found[name], list(rows), seed) for name in used}
    if priced := {name: x for name, x in implied.items() if x is not None}:
        variance = sum(shares[name] * x**2 for name, x in priced.items()) / shares[list(priced)].sum()
        fan["implied_volatility"] = variance**0.5
    if isinstance(first.returns.index, pd.DatetimeIndex):
        fan.insert(0, "date", _dates(first.returns.index, fan.index, periods))
    table = Forecast(fan.loc[asked])
    table.fan, table.weights = fan, shares
    about_data = [note for run in found.values() for note in run.notes if note.startswith(ABOUT_THE_DATA)]
    table.notes = [*dict.fromkeys(about_data), *(note for name in used for note in _notes(name, found[name]))]
    return table


def _shares(runs: Mapping[str, PosteriorData], weights: Any) -> pd.Series:
    shares = checked_weights(weights, list(runs))
    if weights is not None or len(runs) == 1:
        return shares
    if len(groups := by_data(runs)) > 1:
        raise ValueError(
            f"{no_bayes_factor(runs, groups)} So they have no model probabilities: give weights."
        )
    if lacking := [name for name, run in runs.items() if run.log_evidence is None]:
        raise ValueError(
            f"{lacking[0]} has no evidence, so it has no model probability. Give weights, or learn it by "
            "resample-move."
        )
    evidence = pd.DataFrame([{name: run.log_evidence for name, run in runs.items()}])
    return model_probabilities(evidence, shares).iloc[0].rename(None)


def _horizons(given: Any, periods: float, known: int | None) -> list[int]:
    """`known` is the number of periods for which there are covariates, if any are needed."""
    if given is None:
        usual = {1, *(max(round(periods / parts), 1) for parts in (52, 12, 4))}
        return sorted({min(horizon, known or horizon) for horizon in usual})
    try:
        horizons = sorted(set(map(operator.index, np.atleast_1d(given))))
    except TypeError:
        horizons = []
    if not horizons or horizons[0] < 1:
        raise ValueError(f"horizons must be whole numbers of periods, from 1 up, not {given!r}.")
    if horizons[-1] > (most := max(round(MOST_YEARS * periods), 1)):
        raise ValueError(
            f"A horizon of {horizons[-1]:,} periods is beyond the limit of {most:,}, or {MOST_YEARS} years."
        )
    if known is not None and horizons[-1] > known:
        raise ValueError(
            f"A horizon of {horizons[-1]:,} periods needs as many rows of future covariates, and there are "
            f"{known:,}. Give more rows, or shorter horizons."
        )
    return horizons


def _walk(
    posterior: PosteriorData, column: str, covariates: Tensor, paths: int, seed: int
) -> Iterator[dict[str, Tensor]]:
    outcome, (params, state) = Outcome.of(posterior, column), posterior.sample(paths, seed)
    return walk(outcome, {name: x[None] for name, x in (params | state).items()}, covariates[:, None], seed)


def _describe(draws: Mapping[str, Tensor]) -> dict[str, float]:
    row: dict[str, float] = {}
    for name, values in draws.items():
        # A path that has overflowed is a loss, and a volatility, beyond all bounds.
        lost = math.nan if values.isnan().all() else -math.inf if name in ("return", "value") else math.inf
        ordered = np.sort(torch.where(values.isnan(), lost, values).numpy(), axis=None)
        row |= {f"{name}_mean": ordered.mean(), f"{name}_sd": ordered.std()}
        row |= {f"{name}_{quantile_label(level)}": ordered[int(level * len(ordered))] for level in _LEVELS}
        if name == "return":
            for suffix, level in RISK_LEVELS.items():
                tail = ordered[: int(level * len(ordered)) + 1]
                row |= {f"value_at_risk_{suffix}": -tail[-1], f"expected_shortfall_{suffix}": -tail.mean()}
        if name == "realised":
            row["expected_volatility"] = math.sqrt(np.square(ordered).mean())
    return row


def _first_period(law: Mixture) -> dict[str, float]:
    """The next return's figures by integration, which is more precise than the paths."""
    moments = law.moments()
    figures = {"return_mean": moments["mean"], "return_sd": moments["variance"].sqrt(), **risk_figures(law)}
    figures |= {f"return_{quantile_label(level)}": law.quantile(level) for level in _LEVELS}
    return {name: float(value) for name, value in figures.items()}


def _dates(past: pd.DatetimeIndex, horizons: pd.Index, periods: float) -> list[pd.Timestamp]:
    """Approximate, since holidays are not known."""
    clock = past.tz_localize(None)
    if len(past) >= 1.5 * clock.normalize().nunique():  # several bars a day
        bars = pd.DatetimeIndex(later_bars(clock.to_numpy(), horizons.to_numpy(), periods))
        return list(bars.tz_localize(past.tz, ambiguous=True, nonexistent="shift_forward"))
    if 240 <= periods <= 262:
        return [past[-1] + pd.offsets.BDay(horizon) for horizon in horizons]
    if periods in (1, 4, 12):
        ends = pd.offsets.MonthEnd(0) if past[-1].day > 25 else pd.Timedelta(0)
        return [past[-1] + pd.DateOffset(months=int(12 * horizon / periods)) + ends for horizon in horizons]
    step = pd.Timedelta(days=round(365 / periods) if periods <= 366 else 365 / periods).round("s")
    return [past[-1] + horizon * step for horizon in horizons]


def _notes(name: str, posterior: PosteriorData) -> Iterator[str]:
    model = in_double(posterior.model)
    yield from (f"{name}: {problem}" for problem in posterior.problems)
    p = model.prepare(Params(as_columns(posterior.params)))
    volatility = model.long_run_figures(p).get("long_run_volatility")
    if (
        volatility is not None
        and (share := float(posterior.weights.cpu()[volatility[:, 0].isinf()].sum())) > 0.005
    ):
        yield (
            f"{name} is explosive in {share:.0%} of its posterior. At long horizons a few paths then rule "
            "the means, the sds and the expected shortfall: rely on the quantiles."
        )
