"""A model and a series, made to fit each other: the model takes the frequency, and the series its columns."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from torchsej.data.prices.filled_days import filled_days, filled_note
from torchsej.data.read_options import ReadOptions
from torchsej.filters.inputs import as_table
from torchsej.messages import InputError, Option
from torchsej.models.columns import RETURN, observed_columns, return_count, table_columns
from torchsej.models.model import Model
from torchsej.observations.loading import read_named_columns, read_series
from torchsej.observations.series import Observations, clock_times

#: A year is given 250 to 262 trading days, and these are one frequency.
_CONVENTIONS = 1.05


def read_for(model: Model, source: str, options: ReadOptions) -> Observations:
    """A file for a model. A column that the model names is read as it stands, and any other as returns."""
    if model.observed is not None:
        return read_named_columns(source, (*observed_columns(model), *model.covariates), options)
    series = read_series(source, options)
    if not model.covariates:
        return series
    with warnings.catch_warnings(action="ignore"):  # the file's warnings have just been given
        covariates = read_named_columns(source, model.covariates, options).table
    return replace(series, table=series.table.to_frame(RETURN).join(covariates))


def as_observations(data: Any, model: Model) -> Any:
    """`Observations`, if the data have an index. Arrays wait for `observations_for` to name their columns.

    Returns lose the zeros and blanks of a closed market's days, unless their frequency counts those.
    """
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    series = Observations.of(data)
    if not (series.dated and model.plain_returns and series.index.is_monotonic_increasing):
        return series
    table, dates = pd.DataFrame(series.table), clock_times(series.index)
    returns = pd.to_numeric(table.get(RETURN, table.iloc[:, 0]), "coerce")
    stated = model.periods_per_year if model.frequency_given else data.attrs.get("periods_per_year")
    if not model.frequency_given and "periods_by_dates" not in data.attrs and returns.hasnans:
        stated = None  # one asset in a table of several, whose frequency is the highest among them
    filled = filled_days(dates, returns.fillna(0).to_numpy(float), stated)
    if filled.all() or not filled.any():
        return series
    warnings.warn(note := filled_note(dates[filled]), stacklevel=4)
    return Observations.of(data[~filled]).noting(note)


def at_frequency_of(model: Model, data: Any) -> Model:
    """`model` at the frequency of the data, unless they show none. One that was given another is refused."""
    periods = data.periods_per_year if isinstance(data, Observations) else None
    if periods is None or periods == model.periods_per_year:
        return model
    if not model.frequency_given:
        return model.at_frequency(periods)
    if not 1 / _CONVENTIONS < periods / model.periods_per_year < _CONVENTIONS:
        raise InputError(
            f"The model was given {model.periods_per_year:g} periods a year, but the data have {periods:g}. "
            "Build the model without ",
            Option("periods_per_year"),
            ", or give the same to load_returns.",
        )
    return model


def observations_for(model: Model, data: Any) -> Observations:
    """The checked values of the model's own columns, from `Observations`, an array or a tensor."""
    values = as_table(data.table if isinstance(data, Observations) else data, model)[0].detach().cpu().numpy()
    if not isinstance(data, Observations):
        data = Observations(pd.Series(index=pd.RangeIndex(len(values), name="observation")), numbered=True)
    names = list(table_columns(model))
    return replace(
        data,
        table=pd.DataFrame(values, data.index, names, copy=True)
        if names
        else pd.Series(values, data.index, name=RETURN, copy=True),
        periods_per_year=model.periods_per_year,
        observed=return_count(model),
        are_returns=model.plain_returns,
    )
