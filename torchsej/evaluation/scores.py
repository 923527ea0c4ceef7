"""`evaluate`: how good the one-step forecasts were (Fulop, Li and Yu, 4.1 and 4.2)."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchsej.data.prices.measures import cleaned
from torchsej.dates import day
from torchsej.evaluation import statistics
from torchsej.evaluation.backtest import backtest
from torchsej.forecasting.horizons import burn_in, rows_between
from torchsej.forecasting.levels import RISK_LEVELS, levels_in, risk_levels
from torchsej.forecasting.predictions import predictions
from torchsej.forecasting.rivals import forecast_columns, named, require_alike_dates, require_same_data
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.observations.kinds import HALF_TICK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDED = [
    "return",
    "variance",
    "volatility",
    "log_score",
    "pit",
    *(f"value_at_risk_{x}" for x in RISK_LEVELS),
]
_BOUNDS = Option("start"), " and ", Option("end")


class Evaluation(pd.DataFrame):
    """One row per run: the log score, the backtests of value at risk, and the calibration.

    A table of your own needs `return`, `variance`, `volatility`, `log_score`, `pit`, `value_at_risk_01` and
    `value_at_risk_05`. The tests of `accuracy` have Newey-West errors, over one month or for the last target
    two. The targets are the realised volatility of the `trailing` month, which rewards any average of past
    squares; the squared return of the `next_day`; and the realised volatility of the `next_month`.

    Columns:
        log_score: the mean log predictive density of the returns whose price is not stale; higher is better.
        breach_rate_*, kupiec_p_*: how often the value at risk was breached, and the test of that rate.
        independence_p_*, christoffersen_p_*: the test that breaches do not cluster, and both tests together.
        shortfall_ratio_*: the mean of a breach's loss over its expected shortfall; 1 is right.
        shortfall_z_*, shortfall_p_*: test 2 of Acerbi and Székely (2014), with exponential excesses.
        traffic_light, recent_breaches: Basel's zone, by the 1% breaches of the last 250 dates. With fewer
            dates the light is empty.
        uniformity_p, berkowitz_p: Kolmogorov-Smirnov on the transforms, and Berkowitz on their normal scores.
        rmse, qlike: in `accuracy`; lower is better. QLIKE is `log(f) + x / f`, for yearly variances.
        mz_*: the Mincer-Zarnowitz regression of outcome on forecast; `mz_p` tests intercept 0 and slope 1.
        dm_*: Diebold-Mariano against the first run; above 2 is better. `dm_mz` is on those residuals.
        premium, variance_premium, over_realised: in `premium`, the mean of the implied volatility less the
            one-period forecast, the same in variances, and less the next month's realised volatility.

    Attributes:
        accuracy: by target and run, the losses and tests of the volatility forecasts.
        components: by run, the mean volatility and its parts, per year. The whole also includes the
            uncertainty of the mean return.
        premium: by run, the mean volatility risk premium; empty without `implied`.
        forecasts: name -> the rows of predictions that were judged.
        implied: the implied volatility in decimals, on the dates that it shares with them, or None.
    """

    _metadata = ["accuracy", "components", "premium", "forecasts", "implied"]  # noqa: RUF012

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Volatility against the implied one, the running log score, and the transforms."""
        from torchsej.forecasting.charts import evaluation_chart

        return evaluation_chart(self, figure)


def evaluate(
    *runs: Any,
    start: Any = None,
    end: Any = None,
    case: str = "I",
    implied: pd.Series | None = None,
    column: str | None = None,
    levels: float | Sequence[float] | None = None,
) -> Evaluation:
    """Judge each run's one-step forecasts. The first run is the benchmark of the Diebold-Mariano tests.

    The dates on which every run has a return and a forecast are judged, and `observations` counts them.

    Args:
        runs: posteriors, or tables like that of `predictions`: one by one, as a list, or as a dict by name.
        start, end: the first and last date to judge; row numbers if the returns have no dates. Otherwise
            all but the first year, or the first fifth of a short series.
        case: of `predictions`, for the runs that are posteriors.
        implied: a dated implied volatility such as the VIX, per year, in percent or in decimals. It is
            checked and cleaned as for `learn`.
        column: for runs that observed several, the one to judge; otherwise the first. Their other columns
            may differ.
        levels: tail probabilities to backtest beside 0.01 and 0.05.
    """
    found = named(runs)
    learned = {name: run for name, run in found.items() if isinstance(run, PosteriorData)}
    # A run that has seen more of the judged column would have an advantage that no table shows.
    columns = forecast_columns(learned, column) if learned else {}
    tables = _on_one_index(
        {name: _table(name, run, case, columns.get(name), levels) for name, run in found.items()}
    )
    first = next(iter(tables.values()))
    periods = round(float((first.volatility**2 / first.variance).median()), 6)
    window, rows = max(round(periods / 12), 2), _common_rows(tables, start, end, periods)
    judged = {name: table.iloc[rows] for name, table in tables.items()}

    traded = ~np.logical_or.reduce([_stale(table) for table in judged.values()])
    benchmark = next(iter(judged.values())).log_score.to_numpy()[traded]
    scores = {
        name: {
            "observations": len(table),
            "log_score": table.log_score[traded].mean(skipna=False),
            "dm_log_score": statistics.diebold_mariano(
                -benchmark, -table.log_score.to_numpy()[traded], window
            ).statistic,
            **backtest(table),
        }
        for name, table in judged.items()
    }
    result = Evaluation(_by_run(scores))
    result.forecasts = judged
    result.components = _by_run({name: _components(table, periods) for name, table in judged.items()})
    returns = reduce(pd.Series.fillna, (table["return"] for table in tables.values()))
    realised = _realised(returns, periods, window)
    accuracy = dict(_accuracy(judged, realised.iloc[rows], window))
    result.accuracy = pd.DataFrame.from_dict(accuracy, "index").rename_axis(["target", "run"])
    result.implied = None if implied is None else _implied_on(first.index[rows], implied, returns, periods)
    result.premium = _by_run(
        {
            name: _premium(table, realised, result.implied)
            for name, table in tables.items()
            if implied is not None
        }
    )
    return result


def _by_run(rows: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, "index").rename_axis("run")


def _table(name: str, run: Any, case: str, column: str | None, levels: Any) -> pd.DataFrame:
    table = (
        run if isinstance(run, pd.DataFrame) else predictions(run, case=case, column=column, levels=levels)
    )
    needed = dict.fromkeys([*_NEEDED, *(f"value_at_risk_{x}" for x in risk_levels(levels))])
    if missing := [column for column in needed if column not in table]:
        raise ValueError(f"The forecasts {name!r} lack the columns {', '.join(missing)}. See predictions().")
    if "profit" in table:
        raise ValueError(f"The forecasts {name!r} are in money. Give predictions without a position.")
    optional = ["diffusion_variance", "jump_variance", *(f"expected_shortfall_{x}" for x in levels_in(table))]
    return table.assign(**{column: math.nan for column in optional if column not in table})


def _on_one_index(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each table with a row, of NaN if need be, for every date of the others."""
    indexes = [table.index for table in tables.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return tables
    require_alike_dates(indexes, "forecasts")
    for name, table in tables.items():
        if not table.index.is_unique:
            raise ValueError(
                f"The forecasts {name!r} have {day(table.index[table.index.duplicated()][0])} twice."
            )
    every = reduce(pd.Index.union, indexes).sort_values()
    return {name: table.reindex(every) for name, table in tables.items()}


def _stale(table: pd.DataFrame) -> pd.Series:
    """The dates without a trade, which have a value at risk but no transform and no log score."""
    return (table["return"].abs() < HALF_TICK) & table.pit.isna()


def _common_rows(tables: Mapping[str, pd.DataFrame], start: Any, end: Any, periods: float) -> np.ndarray:
    """The positions to judge. A column that a table leaves empty throughout rules out no date."""
    needed = (
        x[_NEEDED].assign(pit=x.pit.mask(_stale(x) & x.pit.notna().any(), 0.0)) for x in tables.values()
    )
    complete = [x["return"].notna() & x.dropna(axis=1, how="all").notna().all(axis=1) for x in needed]
    common, index = np.logical_and.reduce(complete), complete[0].index
    if not common.any():
        raise ValueError(
            f"There is no date on which {' and '.join(tables)} can be judged. Check their dates."
        )
    require_same_data({name: table["return"][common] for name, table in tables.items()})
    span = np.arange(common.argmax(), len(common) - common[::-1].argmax())
    asked = span[_rows(index[span], start, end, periods)]
    if not len(rows := asked[common[asked]]):
        raise InputError("Every date between ", *_BOUNDS, " lacks a return or a forecast. Choose others.")
    if left_out := len(asked) - len(rows) + len(index) - len(span):
        warnings.warn(
            f"The forecasts are judged on {len(rows):,} common dates. On {left_out:,} others a return or a "
            "forecast is missing.",
            stacklevel=3,
        )
    return rows


def _rows(index: pd.Index, start: Any, end: Any, periods: float) -> slice:
    first, stop, _ = rows_between(index, start, end).indices(len(index))
    first = burn_in(stop, periods) if start is None else first
    if not 0 <= first < stop:
        raise InputError(
            "No forecasts lie between ", *_BOUNDS, f": they run from {day(index[0])} to {day(index[-1])}."
        )
    return slice(first, stop)


def _components(table: pd.DataFrame, periods: float) -> dict[str, float]:
    """The paper's Table 2."""
    return {
        "volatility": table.volatility.mean(),
        "diffusion_volatility": np.sqrt(table.diffusion_variance * periods).mean(),
        "jump_volatility": np.sqrt(table.jump_variance * periods).mean(),
        "jump_share": (table.jump_variance / table.variance).mean(),
    }


def _realised(returns: pd.Series, periods: float, window: int) -> pd.DataFrame:
    """Yearly variances to set against each row's forecast: before its return, of it, and from it on."""
    squares = periods * returns**2
    month = squares.rolling(window).mean().clip(lower=0)
    return pd.DataFrame(
        {"trailing": month.shift(1), "next_day": squares, "next_month": month.shift(1 - window)}
    )


def _accuracy(
    tables: Mapping[str, pd.DataFrame], realised: pd.DataFrame, window: int
) -> Iterator[tuple[tuple[str, str], dict[str, float]]]:
    for target, column in realised.items():
        known = column.notna().to_numpy()
        if not known.any():
            continue
        # One absolute return is a biased measure of volatility, so a single day is judged as a variance.
        outcome, power = column.to_numpy()[known], 1 if target == "next_day" else 0.5
        lags, benchmark = window * (2 if target == "next_month" else 1), None
        for name, table in tables.items():
            variance = table.volatility.to_numpy()[known] ** 2
            fit = statistics.mincer_zarnowitz(outcome**power, variance**power, lags)
            losses = {
                "squared": (outcome**power - variance**power) ** 2,
                "qlike": statistics.qlike(outcome, variance),
                "mz": fit.residuals**2,
            }
            benchmark = benchmark or losses
            row = {"rmse": math.sqrt(losses["squared"].mean()), "qlike": losses["qlike"].mean()}
            row |= {f"mz_{key}": getattr(fit, key) for key in ("intercept", "slope", "slope_error", "r2")}
            row["mz_p"] = fit.unbiased.p
            for key, loss in losses.items():
                row[f"dm_{key}"] = statistics.diebold_mariano(benchmark[key], loss, lags).statistic
            yield (target, name), row


def _implied_on(dates: pd.Index, implied: Any, returns: pd.Series, periods: float) -> pd.Series:
    """In decimals, on those of `dates` that have a sound value."""
    if not (isinstance(implied, pd.Series) and isinstance(implied.index, pd.DatetimeIndex)):
        raise InputError(Option("implied"), " must be a Series of volatilities with dates.")
    if not isinstance(dates, pd.DatetimeIndex):
        raise ValueError("An implied volatility needs returns with dates.")
    closes = implied.groupby(implied.index.tz_localize(None).normalize()).last()
    measure = cleaned("implied", closes, dates[~dates.normalize().duplicated(keep="last")], returns, periods)
    for note in measure.notes:
        warnings.warn(note, stacklevel=3)
    if (shared := measure.values.dropna()).empty:
        raise ValueError(
            f"The implied volatility has no date from {day(dates[0])} to {day(dates[-1])}, where the "
            "forecasts are judged. Give a series that covers some of them."
        )
    return shared


def _premium(table: pd.DataFrame, realised: pd.DataFrame, implied: pd.Series) -> dict[str, float]:
    """A close's implied volatility belongs with the forecast made at that close, which is the next row."""
    filtered = table.volatility.shift(-1).reindex(implied.index)
    ahead = np.sqrt(realised.next_month.shift(-1).reindex(implied.index))
    implied = implied[filtered.notna()]
    return {
        "dates": len(implied),
        "implied": implied.mean(),
        "filtered": filtered.mean(),
        "premium": (implied - filtered).mean(),
        "variance_premium": (implied**2 - filtered**2).mean(),
        "correlation": implied.corr(filtered) if len(implied) > 2 else math.nan,
        "over_realised": (implied - ahead).mean(),
    }
