"""`predictions`: the forecast of each return from the day before."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.results import quantile_label
from torchsej.forecasting.by_date import EarlierDraws, draws_before_each_return
from torchsej.forecasting.levels import checked_position, losses, risk_levels
from torchsej.forecasting.one_step import log_scores
from torchsej.forecasting.outcome import Outcome
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.tables import LEVELS
from torchsej.models.fields import Params
from torchsej.models.model import Model
from torchsej.threads import torch_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Predictions(pd.DataFrame):
    """By date: the `return`, and what had been forecast of it. Only the volatilities are per year.

    A row is a mixture over the day before's 64 joint draws, each with 16 quasi-random shocks. An observation
    that is neither normal nor t is sampled and smoothed. The skewness, kurtosis and long-run quantiles rest
    on few of those draws, so read their level over a month. Where prices have been stale, the moments and the
    risk allow for the chance of no trade, while `pit` and `log_score` are given that the price moves. On a
    stale date those two are NaN and zero.

    Columns:
        mean, variance, skewness, kurtosis, volatility: of the predictive law. A normal has kurtosis 3.
        diffusion_variance, jump_variance: the variance's parts. The rest is from the uncertain drift.
        value_at_risk_01, expected_shortfall_01, ...: as positive losses.
        pit: the probability integral transform, which is the chance of a lower return than the one that came.
        log_score: the log predictive density of the return.
        long_run_<name>_q05, _q50, _q95: the volatilities and the intensity at their stationary means.
        explosive: the share of the posterior that has no finite long-run volatility.
        left_tail_index_*, right_tail_index_*: the rate at which the density of jump sizes decays.
    """

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The returns with their value at risk, and the volatility."""
        from torchsej.forecasting.charts import predictions_chart

        return predictions_chart(self, figure)


@torch.no_grad()
def predictions(
    posterior: PosteriorData,
    *,
    case: str = "I",
    start: int = 0,
    column: str | None = None,
    levels: float | Sequence[float] | None = None,
    position: float | None = None,
) -> Predictions:
    """For each date, the law of its return given the earlier ones: moments, risk, and where the return fell.

    Args:
        case: "I" uses the earlier returns alone. "II" has the whole sample's posterior of the parameters, and
            "III" their posterior means, so these two have hindsight.
        start: the first row to give. The rows do not depend on it.
        column: for a model that observes several, the one to forecast; otherwise its first. A date's forecast
            uses none of that date's observations, but it does use that date's covariates.
        levels: tail probabilities beside 0.01 and 0.05, as in `forecast`.
        position: an amount of money, negative if short, that is held anew on each date. The value at risk and
            the expected shortfall are then in money, and so is the date's `profit`.
    """
    outcome = Outcome.of(posterior, column)
    returns, asked, position = outcome.values, risk_levels(levels), checked_position(position)
    if not (isinstance(start, int) and 0 <= start <= len(returns)):
        raise ValueError(f"start must be a row number from 0 to {len(returns)}, not {start!r}.")
    first = min(start, len(returns) - 1)
    with torch_threads(1):
        parts = list(_columns(outcome, draws_before_each_return(posterior, case, first), asked, position))
    columns = {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}
    table = pd.DataFrame(columns, returns.index[first:])
    if position is not None:
        table.insert(1, "profit", -losses(table["return"], position))
    return Predictions(table.iloc[start - first :])


def _columns(
    outcome: Outcome, before: EarlierDraws, levels: Mapping[str, float], position: float | None
) -> Iterator[dict[str, Tensor]]:
    """The table's columns, some rows at a time."""
    model, returns = outcome.model, torch.tensor(outcome.values.to_numpy())
    for block in before.blocks(outcome):
        rows, y = block.rows, returns[block.rows.start : block.rows.stop]
        if outcome.among_several:  # the filter's own score is that of all the columns together
            score = log_scores(outcome, block.params, block.state, rows, block.points)
        else:
            score = torch.tensor(before.log_score[rows.start - before.first : rows.stop - before.first])
        pit = block.coming.law.cdf(y).masked_fill(torch.from_numpy(outcome.stale[rows]), math.nan)
        figures = block.coming.figures(model.periods_per_year, levels, position)
        figures |= {"pit": pit, "log_score": score}
        yield {"return": y, **figures, **_long_run(model, block.params, len(rows))}


def _long_run(model: Model, p: Params, rows: int) -> dict[str, Tensor]:
    """Quantiles, since a mean is infinite if a single draw is explosive."""
    columns = {}
    for name, values in model.long_run_figures(p).items():
        ordered = torch.where(values.isnan(), math.inf, values).reshape(rows, -1).numpy()
        ordered.sort()  # numpy's is many times faster than torch's
        for level in LEVELS:
            columns[f"{name}_{quantile_label(level)}"] = ordered[:, int(level * ordered.shape[1])]
        if name == "long_run_volatility":
            columns["explosive"] = (ordered == math.inf).mean(1)
    return {name: torch.tensor(column) for name, column in columns.items()}
