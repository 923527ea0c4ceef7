"""DATA as a model reads it: returns, or the columns that a user's own model names."""

from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsej.cli.data_arguments import read_options
from torchsej.cli.model_arguments import chosen_model
from torchsej.filters.reading import read_for, read_returns_of_one

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model


def model_and_data(arguments: Namespace) -> "tuple[Model, pd.Series | pd.DataFrame]":
    """The chosen model, for the data's number of periods a year, and its data."""
    options = read_options(arguments)
    if arguments.data is None or ":" not in arguments.model:  # no need to build a model, nor to load torch
        data = read_returns_of_one(arguments.data, options)
    else:
        data = read_for(chosen_model(arguments, options.periods_per_year or 252), arguments.data, options)
    return chosen_model(arguments, data.attrs["periods_per_year"]), data
