"""`forecast`: the distribution of return and volatility at any horizon, over the posterior."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchsej.forecasting.evidence import checked_weights, model_probabilities, returns_evidence
from torchsej.forecasting.horizons import checked_horizons, horizon_dates
from torchsej.forecasting.levels import checked_position, risk_levels
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.outlook import BATCH, PRECISION, Outlook, Source, relative_error
from torchsej.forecasting.predictions import predictions
from torchsej.forecasting.rivals import by_data, forecast_columns, no_bayes_factor, posteriors
from torchsej.forecasting.term_structure import IMPLIED, implied_term_structure, month
from torchsej.forecasting.walk import future_covariates
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.posterior import PosteriorData
from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost, require_count
from torchsej.messages import DataNote, InputError, Message, Option
from torchsej.models.columns import observed_columns
from torchsej.models.fields import Params
from torchsej.models.noise import unvalidated_distributions
from torchsej.progress import progress
from torchsej.seeds import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAN_HORIZONS = 32
_NEGLIGIBLE = 1e-6  # a run with no larger share is left out
#: A path's quantities in the fan, each parameter with its constants, and each period that is kept.
_PATH_BYTES, _PARAMETER_BYTES, _KEPT_BYTES = 1024, 24, 40


class Forecast(pd.DataFrame):
    """One row per horizon, in periods, with its `date`.

    `return` is the log return up to the horizon, `realised` the volatility of the returns on the way, and
    `volatility` the model's own at the end. Each has a mean, an sd and quantiles. Volatilities are per year.
    `expected_volatility` is the root of the mean realised variance, and a run that observed an implied
    volatility has `implied_volatility` beside it. A model that names its columns also gets `value`, the
    column's own value in the period at the horizon. Each figure's Monte Carlo error is `<column>_error`.

    The first period is integrated, and the rest are simulated within a budget of 2 million paths, or 67
    million paths times periods. Where part of a posterior is explosive, rely on the quantiles, as a note will
    say. With t errors a short position's expected shortfall is infinite, so a price above ten times the one
    at the value at risk counts as ten times it.

    Attributes:
        fan: the same at many horizons up to the longest, for drawing.
        history: the recent `return` and filtered `volatility`, by date, for drawing.
        paths: if they were kept, the log return up to each period, with a row for each path; else None.
        by_date: if they were asked for, the past forecasts by run and date; else None.
        position: the amount that the value at risk and the expected shortfall are of, or None.
        weights: each run's share of the forecast.
        notes: what to know before relying on the table.
    """

    _metadata = ["fan", "history", "paths", "by_date", "position", "weights", "notes"]  # noqa: RUF012

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Fan charts of the return and the volatility after their recent past, with the risk figures."""
        from torchsej.forecasting.charts import fan_chart

        return fan_chart(self, figure)


@torch.no_grad()
@progress("Forecasting")
def forecast(
    *runs: Any,
    horizons: int | Sequence[int] | None = None,
    paths: int | None = None,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    seed: int | None = None,
    covariates: Any = None,
    column: str | None = None,
    levels: float | Sequence[float] | None = None,
    position: float | None = None,
    keep_paths: bool = False,
    by_date: bool = False,
) -> Forecast:
    """Simulate onward from the last date, each path with its own draw of the parameters and the state.

    Args:
        runs: posteriors from the same returns: one by one, as a list, or as a dict by name.
        horizons: in periods. Otherwise one period, a week, a month and a quarter.
        paths: how many to simulate. Otherwise 65,536, and more, within a budget, until the Monte Carlo error
            of each value at risk and expected shortfall is under 1% of it.
        weights: by run. Otherwise the posterior model probabilities, from equal prior odds.
        covariates: for a model that has them, their values in the coming periods: a DataFrame or
            `[periods, C]`. A dated row that is not after the last date is left out.
        column: for a model that observes several, the one to forecast; otherwise its first.
        levels: tail probabilities beside 0.01 and 0.05. With 0.025 come `value_at_risk_025` and
            `expected_shortfall_025`.
        position: an amount of money, negative if short. Those figures are then its losses, in money.
        keep_paths: hand over the simulated returns, as the table's `paths`.
        by_date: add each run's `predictions`, for the same column, levels and position.
    """
    found, seed = posteriors(runs), resolve_seed(seed)
    columns, ahead = forecast_columns(found, column), future_covariates(found, covariates)
    if paths is not None:
        require_count("paths", paths, 100)
    first, shares = next(iter(found.values())), _shares(found, weights)
    periods = first.model.periods_per_year
    asked = checked_horizons(horizons, periods, min(map(len, ahead.values()), default=None))
    _require_affordable(found, paths or BATCH, asked[-1], keep_paths)
    sources = {
        name: Source(run, Outcome.of(run, columns[name]), ahead.get(name, torch.empty(asked[-1], 0)), share)
        for (name, run), share in zip(found.items(), shares, strict=True)
        if share > _NEGLIGIBLE
    }
    outlook = Outlook(list(sources.values()), risk_levels(levels), checked_position(position), seed)
    drawn = {*np.geomspace(1, asked[-1], _FAN_HORIZONS).round().astype(int).tolist(), month(periods)}
    with unvalidated_distributions():
        rows, returns = outlook.rows(asked, drawn, paths, keep_paths)

    fan = pd.DataFrame.from_dict(rows, "index").rename_axis("horizon")
    fan = fan.join(
        implied_term_structure([(x.posterior, x.share) for x in outlook.sources], list(rows), seed)
    )
    fan = fan[sorted(fan, key=lambda name: (name.endswith("_error"), name == "simulated_paths"))]
    if isinstance(first.returns.index, pd.DatetimeIndex):
        fan.insert(0, "date", horizon_dates(first.returns.index, fan.index, periods))
    table = Forecast(fan.loc[asked])
    table.fan, table.weights, table.position = fan, shares, outlook.position
    table.history = _history(outlook.sources[0], max(2 * asked[-1], _FAN_HORIZONS))
    table.paths = pd.DataFrame(returns).rename_axis(index="path", columns="horizon") if keep_paths else None
    table.by_date = None
    if by_date:
        past = {
            k: predictions(x, column=columns[k], levels=levels, position=position) for k, x in found.items()
        }
        table.by_date = pd.concat(past, names=["run", "date"])
    about_data = [note for run in found.values() for note in run.notes if isinstance(note, DataNote)]
    table.notes = [*dict.fromkeys(about_data), *(x for name in sources for x in _notes(name, found[name]))]
    if chance := float(outlook.sources[0].outcome.no_trade[-1].chance):
        table.notes.append(f"The figures allow for periods with no trade, whose chance is now {chance:.0%}.")
    if paths is None and (rough := [x for x in asked if relative_error(rows[x]) > PRECISION]):
        table.notes.append(
            f"At horizon {', '.join(map(str, rough))}, a risk figure's Monte Carlo error is still over "
            f"{PRECISION:.0%} of it, after the budget of paths. See its error, or ask for more paths."
        )
    return table


def _require_affordable(runs: Mapping[str, PosteriorData], paths: int, periods: int, keep: bool) -> None:
    parameters = sum(len(run.params) for run in runs.values()) / len(runs)
    Cost(
        periods * (STEP_SECONDS + paths * PATH_STEP_SECONDS),
        paths * (_PATH_BYTES + parameters * _PARAMETER_BYTES + keep * periods * _KEPT_BYTES),
    ).require(
        f"A forecast of {paths:,} paths over {periods:,} periods", "Use fewer paths or shorter horizons."
    )


def _history(source: Source, periods: int) -> pd.DataFrame:
    volatility = source.posterior.states.get("volatility_q50", np.nan)
    return pd.DataFrame({"return": source.outcome.values, "volatility": volatility}).iloc[-periods:]


def _shares(runs: Mapping[str, PosteriorData], weights: Any) -> pd.Series:
    shares = checked_weights(weights, list(runs))
    if weights is not None or len(runs) == 1:
        return shares
    give = Message(Option("weights"), ".")
    if len(groups := by_data(runs)) > 1:
        raise InputError(f"{no_bayes_factor(runs, groups)} So they have no model probabilities: give ", give)
    evidence = pd.Series({name: returns_evidence(run).log_evidence for name, run in runs.items()})
    if evidence.isna().any():
        raise InputError(
            f"{evidence.isna().idxmax()} has no evidence, so it has no model probability. Learn it by "
            "resample-move, or give ",
            give,
        )
    return model_probabilities(evidence.to_frame().T, shares).iloc[0].rename(None)


def _notes(name: str, posterior: PosteriorData) -> Iterator[str]:
    model = in_double(posterior.model)
    yield from (f"{name}: {problem}" for problem in posterior.problems)
    if IMPLIED in observed_columns(model) and np.isfinite(index := posterior.returns[IMPLIED].iloc[-1]):
        yield f"{name}: the implied volatility observed on the last date, for a month, is {index:.1%}."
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
