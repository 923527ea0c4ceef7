"""A model and its table of returns, with the implied volatility or realised variance that a user adds."""

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchsej.data.prices.measure_sources import PriceFile, read_measure
from torchsej.data.prices.measures import aligned, in_decimals
from torchsej.filters.inputs import as_series
from torchsej.models.columns import RETURN
from torchsej.models.measures.measured import Measured
from torchsej.models.model import Model


def with_measures(model: Model, returns: Any, given: Mapping[str, Any]) -> tuple[Model, Any]:
    """`model`, wrapped so that it observes the measures that are `given`, and its table.

    With no measure, both come back as they are. The table's `attrs["source"]` names any files that were read.
    """
    given = {name: source for name, source in given.items() if source is not None}
    if not isinstance(model, Measured):
        if not given:
            return model, returns
        model = Measured(model, list(given))
    if given and model.deterministic:
        warnings.warn(
            f"The volatility of {model.inner.name} follows from the returns alone, so no further series can "
            "move it. To forecast with that series, use a model such as svlt.",
            stacklevel=3,
        )
    plain, sources = _split(model, returns, given)
    table = as_series(plain, model.inner)
    table, settings = _joined(model, table, table, sources, PriceFile.of(plain))
    for name in model.measures:
        if table[name].isna().all():
            raise ValueError(f"The {name} series has no value on any date of the returns. Check its dates.")
    table.attrs = _attrs(returns, model, table) | {"source": _attrs(returns).get("source", {}) | settings}
    return model, table


def with_later_measures(
    model: Model,
    known: pd.DataFrame,
    returns: Any,
    given: Mapping[str, Any],
    config: Mapping[str, Any],
    prices: PriceFile | None,
    *,
    revise: bool,
) -> tuple[Any, dict[str, str] | None]:
    """The table for an update, and the settings that read all of its measures again, if any do.

    A measure that is not `given` is read from where the run's `config` says. On a date that is `known`, a
    value that was missing stays so, unless `revise` is set.
    """
    given = {name: source for name, source in given.items() if source is not None}
    if not isinstance(model, Measured):
        if given:
            raise ValueError(f"This run has no {next(iter(given))} series. To add one, learn again.")
        return returns, {}
    plain, sources = _split(model, returns, given, {**config, **config.get("updated", {})})
    dated = isinstance(known.index, pd.DatetimeIndex) and hasattr(getattr(plain, "index", None), "tz")
    table = as_series(plain, model.inner, after=None if dated else known[RETURN])
    history = pd.DataFrame(table)[RETURN]
    if history.index.tz == known.index.tz if dated else True:  # other zones are refused later
        history = history.combine_first(known[RETURN])
    table, settings = _joined(model, table, history, sources, prices or PriceFile.of(plain))
    whole, old = True, table.index.intersection(known.index)
    for name in model.measures:
        ours, theirs = known.loc[old, name], table.loc[old, name]
        whole &= name in settings and ours.isna().equals(theirs.isna())
        table.loc[old, name] = theirs.fillna(ours).where(revise | ours.notna())
        if len(new := table[name].drop(old)) and pd.isna(new.iloc[-1]):
            warnings.warn(
                f"The {name} series has no value for the last return, and none for {new.isna().sum():,} of "
                f"the {len(new):,} new ones in all. These dates are learned without it.",
                stacklevel=4,
            )
    table.attrs = _attrs(returns)
    return table, settings if whole else None


def _split(
    model: Measured, returns: Any, given: Mapping[str, Any], remembered: Mapping[str, Any] | None = None
) -> tuple[Any, dict[str, Any]]:
    """The wrapped model's own data, and the source of each measure. A table may hold both."""
    if unknown := [name for name in given if name not in model.measures]:
        raise ValueError(f"{model.name} does not observe the {unknown[0]} series. Leave it out.")
    sources = {name: (remembered or {}).get(name) for name in model.measures}
    if isinstance(returns, pd.DataFrame):
        sources |= {name: returns[name] for name in model.measures if name in returns}
        returns = returns.drop(columns=list(model.measures), errors="ignore")
    sources |= given
    if missing := [name for name, source in sources.items() if source is None]:
        raise ValueError(
            f"{model.name} needs the {missing[0]} series too. Give it with {missing[0]}=, or --{missing[0]}. "
            "Its value may be missing on some dates."
        )
    return returns, sources


def _joined(
    model: Measured, data: Any, history: Any, sources: Mapping[str, Any], prices: PriceFile
) -> tuple[pd.DataFrame, dict[str, str]]:
    """`data` with the measures, whose units are judged by the returns in `history`; and their files."""
    table, settings = pd.DataFrame(data).copy(), dict[str, str]()
    for position, name in enumerate(model.measures, 1):
        values, text = read_measure(name, sources[name], prices)
        series = aligned(name, values, table.index)
        table.insert(
            position, name, in_decimals(series, pd.DataFrame(history)[RETURN], model.periods_per_year)
        )
        settings |= {name: text} if text else {}
    return table, settings


def _attrs(returns: Any, model: Measured | None = None, table: Any = None) -> dict[str, Any]:
    """What the reader noted on `returns`, and with a `model`, how much of each measure is missing."""
    attrs = dict(getattr(returns, "attrs", {}))
    for name in model.measures if model else ():
        if missing := int(table[name].isna().sum()):
            note = f"The {name} series has no value on {missing:,} of the {len(table):,} dates first learned."
            attrs["warnings"] = [*attrs.get("warnings", []), note]
    return attrs
