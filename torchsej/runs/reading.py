"""A file as a model reads it, and the part of it that follows a run. Loads no torch until a model is used."""

import warnings
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsej.data.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model


def read_for(model: "Model", source: str, options: ReadOptions) -> "pd.Series | pd.DataFrame":
    """A column that the model names is read as it stands. One that it does not is read as returns."""
    from torchsej.data.frequency import infer_frequency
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

    from torchsej.data.builtin import NAMES
    from torchsej.data.columns import date_column
    from torchsej.data.dates import read_dates
    from torchsej.data.history import date_bounds
    from torchsej.data.numbers import read_numbers
    from torchsej.data.sources import read_table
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
    from torchsej.data.returns import load_returns
    from torchsej.data.tickers import require_one

    returns = load_returns(source, **asdict(options))
    if returns.ndim == 1:
        return returns
    require_one(list(returns.columns))
    return returns.iloc[:, 0]


def source_settings(data: str, options: ReadOptions) -> dict[str, Any]:
    """Where the returns are from, and how they are read, in the form that a config takes."""
    from torchsej.data.builtin import NAMES

    reading = {name: value for name, value in asdict(options).items() if value is not None}
    return {"data": data if data in NAMES else str(Path(data).expanduser().resolve()), **reading}


def read_later(
    known: "pd.Series", data: str, config: dict[str, Any], changes: dict[str, Any], model: "Model"
) -> tuple["pd.Series", dict[str, Any], "pd.Series"]:
    """The returns in `data` that follow a run's, read with its own options but for any `changes`.

    Also gives the settings that read the whole longer series from `data`, or none if it is not all there,
    and all that was read.
    """
    if changes.get("periods_per_year", config["periods_per_year"]) != config["periods_per_year"]:
        raise ValueError(f"The run has {config['periods_per_year']:g} periods a year, and keeps them.")
    kept: dict[str, Any] = {
        option.name: config.get(option.name) for option in fields(ReadOptions) if option.name != "end"
    }
    options = ReadOptions(**kept | changes)
    later, given = _later(known, data, options, model)
    first, last = known.index[0], (later if len(later) else known).index[-1]
    options = replace(options, start=f"{first:%Y-%m-%d}", end=f"{last:%Y-%m-%d}")
    return later, source_settings(data, options) if given.index[0] <= first else {}, given


def _later(
    known: "pd.Series", data: str, options: ReadOptions, model: "Model"
) -> tuple["pd.Series", "pd.Series"]:
    """The returns that follow the run's, and all those in `data`."""
    import pandas as pd

    from torchsej.data.builtin import NAMES
    from torchsej.data.history import read_history
    from torchsej.data.sources import read_table
    from torchsej.inference.continuation import OVERLAP_CURE, later_returns

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data begin on")
        given = read_for(model, data, options)
    # A file's first price has no return, but shows for certain whether the first return follows the run's.
    from_prices = model.observed is None and options.kind == "prices" and str(data).lower() not in NAMES
    if given.index[0] > known.index[-1] and from_prices:
        dates = pd.DatetimeIndex(read_history(read_table(data, options), options).dates)
        if (before := dates[dates < given.index[0]][-1]) != known.index[-1]:
            raise ValueError(
                f"Days are missing: the run ends on {known.index[-1]:%Y-%m-%d}, but the first return in "
                f"{data} is from {before:%Y-%m-%d} to {given.index[0]:%Y-%m-%d}. {OVERLAP_CURE}"
            )
        return later_returns(known, pd.concat([known[-1:], given]), model), given
    return later_returns(known, given, model), given
