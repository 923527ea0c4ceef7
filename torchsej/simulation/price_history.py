"""The work of `torchsej simulate`: a dated price history, in the form that the readers take."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchsej.messages import InputError, Option
from torchsej.models.columns import observed_columns
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.simulation.series import require_periods, simulate

_CALENDARS = {252: "B", 365: "D", 52: "W-FRI", 12: "ME", 4: "QE", 1: "YE"}
_LAST_YEAR = 9999  # that a date can be written with


def price_history(
    model: Model,
    params: Mapping[str, float],
    *,
    periods: int,
    start: str,
    spot: float,
    state: Mapping[str, Any],
    covariates: pd.DataFrame | None,
    seed: int,
) -> tuple[pd.DataFrame, int]:
    """The closes, returns and states by date, and the number of returns. Any `covariates` give the dates."""
    if not 0 < spot < math.inf:
        raise InputError(Option("spot"), f" must be a positive price, not {spot:g}.")
    require_periods(periods)
    dates = _dates(start, periods, model) if covariates is None else covariates.index[: periods + 1]
    # Prices begin a date before the first return. Columns that the model names need no such date.
    rows = dates[1:] if model.observed is None else dates[:periods]
    given = None if covariates is None else covariates.loc[rows]
    series = simulate(model, params, len(rows), seed=seed, state=state or None, covariates=given)
    y = series.returns[0].reshape(len(rows), -1).double().numpy()
    states = {name: path[0].numpy() for name, path in State(series.states).components().items()}
    names = ["log_return"] if model.observed is None else list(observed_columns(model))
    table = pd.DataFrame(y, rows, names).assign(**states)
    if model.observed is None:
        table = pd.DataFrame({"close": _closes(spot, y[:, 0])}, dates).join(table)
    return (table if covariates is None else table.join(covariates)).rename_axis("date"), len(rows)


@np.errstate(over="ignore")
def _closes(spot: float, returns: np.ndarray) -> np.ndarray:
    closes = spot * np.exp(np.append(0, returns.cumsum()))
    if not (np.isfinite(closes) & (closes > 0)).all():
        raise ValueError("At these parameters the price overflows or falls to zero. Check their units.")
    return closes


def _dates(start: str, periods: int, model: Model) -> pd.DatetimeIndex:
    per_year: Any = model.periods_per_year
    step = _CALENDARS.get(per_year) or f"{max(1, round(365.25 * 86400 / per_year))}s"
    try:
        first = pd.date_range(start, periods=1, freq=step, unit="s")[0]
    except ValueError:
        raise InputError(Option("start"), f" must be a date such as 2000-01-03, not {start!r}.") from None
    if periods > (most := int((_LAST_YEAR - first.year) * per_year)):
        reason = f" is {most:,} here, since dates end in the year {_LAST_YEAR}."
        raise InputError("The limit on ", Option("periods"), reason)
    return pd.date_range(first, periods=periods + 1, freq=step, unit="s")
