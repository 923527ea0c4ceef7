"""Read the columns of a file that a model observes. Loads no torch until a model is used."""

import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING

from torchsej.data.read_options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model


def read_for(model: "Model", source: str, options: ReadOptions) -> "pd.Series | pd.DataFrame":
    """A column that the model names is read as it stands. One that it does not is read as returns."""
    from torchsej.data.prices.frequency import infer_frequency
    from torchsej.filters.inputs import as_series
    from torchsej.models.columns import RETURN, observed_columns

    if model.observed is None:
        returns = read_returns_of_one(source, options)
        if not model.covariates:
            return returns
        table = returns.to_frame(RETURN).join(_named_columns(source, model.covariates, options)[0])
        attrs = returns.attrs
    else:
        table = named_columns(source, (*observed_columns(model), *model.covariates), options)
        periods = options.periods_per_year or infer_frequency(table.index.to_numpy()).periods_per_year
        attrs = table.attrs | {"periods_per_year": periods}
    data = as_series(table, model)
    data.attrs = dict(attrs)
    return data


def named_columns(source: str, names: tuple[str, ...], options: ReadOptions) -> "pd.DataFrame":
    """By date, from `start` to `end`. A blank cell is NaN. Warnings are kept as by `load_returns`."""
    columns, found = _named_columns(source, names, options)
    if found:
        columns.attrs["warnings"] = found
    for message in found:
        warnings.warn(message, stacklevel=2)
    return columns


def _named_columns(
    source: str, names: tuple[str, ...], options: ReadOptions
) -> "tuple[pd.DataFrame, list[str]]":
    import numpy as np
    import pandas as pd

    from torchsej.data.prices.builtin import NAMES
    from torchsej.data.prices.history import date_bounds
    from torchsej.data.table.columns import date_column
    from torchsej.data.table.dates import read_dates
    from torchsej.data.table.numbers import read_numbers
    from torchsej.data.table.sources import read_table
    from torchsej.spelling import require_known

    if source in NAMES:
        raise ValueError(
            f"The model needs the columns {', '.join(names)}, which {source} lacks. Give a file."
        )
    table = read_table(source, options)
    labels = [table.label(index) for index in range(len(table.headers))]
    for name in names:
        require_known(f"column of {source},", name, labels)
    dates = read_dates(table, [date_column(table, options.date_column)], options.date_order).local
    start, end = date_bounds(options)
    wanted = (
        ~np.isnat(dates)
        & (True if start is None else dates >= start)
        & (True if end is None else dates < end)
    )
    if not (rows := np.flatnonzero(wanted).tolist()):
        raise ValueError(f"{source} has no dated rows between --start and --end. Choose other dates.")
    index = pd.DatetimeIndex(dates[rows], name="date")
    index = index.normalize() if index.normalize().is_unique else index
    if not index.is_unique:
        raise ValueError(
            f"{source} has several rows for {index[index.duplicated()][0]}. Keep one row a date."
        )
    columns = {
        name: read_numbers(table, labels.index(name), options.decimal_mark, rows).values for name in names
    }
    return pd.DataFrame(columns, index).sort_index(), table.warnings


def read_returns_of_one(source: str, options: ReadOptions) -> "pd.Series":
    from torchsej.data.table.tickers import require_one
    from torchsej.observations.loading import load_returns

    returns = load_returns(source, **asdict(options))
    if returns.ndim == 1:
        return returns
    require_one(list(returns.columns))
    return returns.iloc[:, 0]
