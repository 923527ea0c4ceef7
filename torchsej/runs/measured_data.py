"""A model and its series, with the implied volatility or realised variance that a user adds."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from torchsej.data.prices.measure_sources import PriceFile, read_measure
from torchsej.data.prices.measures import cleaned
from torchsej.data.read_options import ReadOptions
from torchsej.messages import DataNote, InputError, Option
from torchsej.models.columns import RETURN
from torchsej.models.measures.measured import Measured, unwrapped
from torchsej.models.model import Model
from torchsej.observations.continuation import placed_after
from torchsej.observations.series import Observations, Provenance
from torchsej.runs.model_data import as_observations, at_frequency_of, observations_for


def with_measures(model: Model, data: Any, given: Mapping[str, Any]) -> tuple[Model, Observations]:
    """`model` at the frequency of the data and observing the measures that are `given`, and its series."""
    given = {name: source for name, source in given.items() if source is not None}
    data = as_observations(data, model)
    model = at_frequency_of(model, data)
    if model.own_tensors():  # training may go on, and must not change a finished run
        model = copy.deepcopy(model)
    if not isinstance(model, Measured):
        if not given:
            return model, observations_for(model, data)
        model = Measured(model, list(given))
    if given and model.deterministic:
        warnings.warn(
            f"The volatility of {model.inner.name} follows from the returns alone, so no further series can "
            "move it. To forecast with that series, use a model such as svlt.",
            stacklevel=3,
        )
    data, sources = _split(model, data, given, {})
    data = _joined(model, observations_for(model.inner, data), sources, None)
    for name in model.measures:
        if (missing := int(data.table[name].isna().sum())) == len(data):
            raise ValueError(f"The {name} series has no value on any date of the returns. Check its dates.")
        if missing:
            note = f"The {name} series has no value on {missing:,} of the {len(data):,} dates first learned."
            data = data.noting(DataNote(note))
    return model, data


def with_later_measures(
    model: Model, known: Observations, data: Any, given: Mapping[str, Any], *, revise: bool
) -> Observations:
    """The data of an update, placed after the `known` series, with the run's measures.

    A measure that is not `given` is read from where the run had it. On a date that is known, a value that was
    missing stays so, unless `revise` is set.
    """
    given = {name: source for name, source in given.items() if source is not None}
    data, sources = as_observations(data, model), dict[str, Any]()
    if isinstance(model, Measured):
        data, sources = _split(model, data, given, known.source.reading)
    elif given:
        raise ValueError(f"This run has no {next(iter(given))} series. To add one, learn again.")
    data = placed_after(known, observations_for(unwrapped(model), data))
    if not (isinstance(model, Measured) and len(data)):
        return data
    data = _joined(model, data, sources, known)
    table, old = data.table, data.index.intersection(known.index)
    for name in model.measures:
        ours, theirs = known.table.loc[old, name], table.loc[old, name]
        if name not in data.source.whole or not ours.isna().equals(theirs.isna()):
            data = replace(data, source=replace(data.source, whole={}))
        table.loc[old, name] = theirs.fillna(ours).where(revise | ours.notna())
        if len(new := table[name][data.index > known.index[-1]]) and pd.isna(new.iloc[-1]):
            warnings.warn(
                f"The {name} series has no value for the last return, and none for {new.isna().sum():,} of "
                f"the {len(new):,} new ones in all. These dates are learned without it.",
                stacklevel=4,
            )
    return data


def _split(
    model: Measured, data: Any, given: Mapping[str, Any], remembered: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The wrapped model's own data, and the source of each measure. A table may hold both."""
    if unknown := [name for name in given if name not in model.measures]:
        raise ValueError(f"{model.name} does not observe the {unknown[0]} series. Leave it out.")
    sources = {name: remembered.get(name) for name in model.measures}
    if isinstance(data, Observations) and isinstance(data.table, pd.DataFrame):
        columns = {name: data.table[name] for name in model.measures if name in data.table}
        sources |= {name: x if data.dated else x.to_numpy() for name, x in columns.items()}
        data = replace(data, table=data.table.drop(columns=list(columns)))
    sources |= given
    if missing := [name for name, source in sources.items() if source is None]:
        raise InputError(
            f"{model.name} needs the {missing[0]} series too. Give it with ",
            Option(missing[0], ...),
            ". Its value may be missing on some dates.",
        )
    return data, sources


def _joined(
    model: Measured, data: Observations, sources: Mapping[str, Any], known: Observations | None
) -> Observations:
    """`data` with the measures. Their units and faults are judged with what is `known` before them."""
    table, prices, files, forms = pd.DataFrame(data.table).copy(), _price_file(data), dict[str, str](), {}
    returns = table[RETURN] if known is None else table[RETURN].combine_first(known.table[RETURN])
    for position, name in enumerate(model.measures, 1):
        values, text = read_measure(name, sources[name], prices)
        earlier = None if known is None else known.table[name]
        form = None if known is None else known.source.reading.get(f"{name}_form")
        found = cleaned(name, values, table.index, returns, model.periods_per_year, earlier, form)
        table.insert(position, name, found.values)
        data, forms[f"{name}_form"] = data.noting(*found.notes), found.form
        files |= {name: text} if text else {}
    reading, whole = data.source.reading, data.source.whole
    return replace(data, table=table, source=Provenance(reading | files | forms, whole and whole | files))


def _price_file(data: Observations) -> PriceFile:
    if "data" not in (reading := data.source.reading):
        return PriceFile.of_builtin(data.table)
    return PriceFile(reading["data"], ReadOptions.among(reading))
