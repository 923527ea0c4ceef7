"""DATA as a model reads it: returns with any further series, or the columns that a user's own model names."""

from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsej.cli.arguments.data import given_measures, read_options
from torchsej.cli.arguments.model import chosen_model
from torchsej.runs.reading import read_for, read_returns_of_one

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model


def model_and_data(arguments: Namespace) -> "tuple[Model, pd.Series | pd.DataFrame]":
    """The chosen model, for the data's number of periods a year, and its data."""
    options, measures = read_options(arguments), given_measures(arguments)
    base, *named = arguments.model.split("+")
    measures = {name: name for name in named} | measures  # by default, the column of that name
    arguments.model = "+".join([base, *sorted(measures)])
    if arguments.data is None or ":" not in arguments.model:  # no need to build a model, nor to load torch
        data = read_returns_of_one(arguments.data, options)
    else:
        from torchsej.models.measures.measured import unwrapped

        model = chosen_model(arguments, options.periods_per_year or 252)
        data = read_for(unwrapped(model), arguments.data, options)

    from torchsej.runs.measured_data import with_measures

    return with_measures(chosen_model(arguments, data.attrs["periods_per_year"]), data, measures)
