"""DATA as a model reads it: returns with any further series, or the columns that a user's own model names."""

from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsej.cli.arguments.data import given_measures, read_options
from torchsej.cli.arguments.model import chosen_model

if TYPE_CHECKING:
    from torchsej.models.model import Model
    from torchsej.observations.series import Observations


def model_and_data(arguments: Namespace) -> "tuple[Model, Observations, dict[str, str]]":
    """The chosen model at the data's frequency, those data, and the source of each further series."""
    from torchsej.observations.loading import read_series

    options, measures = read_options(arguments), given_measures(arguments)
    base, *named = arguments.model.split("+")
    measures = {name: name for name in named} | measures  # by default, the column of that name
    arguments.model = "+".join([base, *sorted(measures)])
    if arguments.data is None or ":" not in arguments.model:  # no need to build a model, nor to load torch
        data = read_series(arguments.data, options)
    else:
        from torchsej.models.measures.measured import unwrapped
        from torchsej.runs.model_data import read_for

        data = read_for(unwrapped(chosen_model(arguments, None)), arguments.data, options)
    return chosen_model(arguments, data.periods_per_year), data, measures
