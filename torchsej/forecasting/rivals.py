"""Name the results that are to be compared, and check that they are from the same data."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchsej.dates import day
from torchsej.inference.posterior import PosteriorData
from torchsej.models.columns import observed_columns
from torchsej.models.measures.measured import unwrapped
from torchsej.observations.kinds import HALF_TICK
from torchsej.spelling import require_known


def named(given: Sequence[Any]) -> dict[str, Any]:
    """The results by name, whether a call gave them one by one, as one list or as one dict."""
    runs = given[0] if len(given) == 1 and isinstance(given[0], Mapping | list | tuple) else given
    if len(runs) == 0:
        raise ValueError("Give at least one result of learn or load_run.")
    if isinstance(runs, Mapping):
        return {str(name): run for name, run in runs.items()}
    found, seen = {}, Counter[str]()
    for run in runs:
        name = run.model.name if isinstance(run, PosteriorData) else "forecasts"
        seen[name] += 1
        found[name if seen[name] == 1 else f"{name} ({seen[name]})"] = run
    return found


def posteriors(given: Sequence[Any]) -> dict[str, PosteriorData]:
    """`named`, checked to be posteriors with the same number of periods a year."""
    runs = named(given)
    for run in runs.values():
        if not isinstance(run, PosteriorData):
            raise ValueError(f"Give results of learn or load_run, not this {type(run).__name__}.")
    if len(periods := {run.model.periods_per_year for run in runs.values()}) > 1:
        raise ValueError(
            f"The runs differ in their periods a year: {sorted(periods)}. Learn again with one value."
        )
    return runs


def forecast_columns(runs: Mapping[str, PosteriorData], column: str | None) -> dict[str, str]:
    """By run, the column to forecast, checked to hold the same data in all.

    That is `column`, or otherwise the run's first. A run that observes one column only may call it anything.
    """
    names = {name: observed_columns(run.model) for name, run in runs.items()}
    if column is not None:
        for name in [name for name in runs if len(names[name]) > 1] or list(runs)[:1]:
            require_known(f"observed column of {name},", column, names[name])
    chosen = {name: column if column in own and column else own[0] for name, own in names.items()}
    require_same_data({name: _observations(run)[chosen[name]] for name, run in runs.items()})
    return chosen


def by_data(runs: Mapping[str, PosteriorData]) -> list[list[str]]:
    """The runs' names in groups that observed the same data. Only within a group do evidences compare.

    An evidence is conditional on the covariates and on any measures of volatility, so those may differ.
    """
    groups: list[list[str]] = []
    data = {
        name: _observations(run)[sorted(observed_columns(unwrapped(run.model)))] for name, run in runs.items()
    }
    for name in runs:
        for group in groups:
            with suppress(ValueError):
                require_same_data({name: data[name], group[0]: data[group[0]]})
                group.append(name)
                break
        else:
            groups.append([name])
    return groups


def no_bayes_factor(runs: Mapping[str, PosteriorData], groups: Sequence[Sequence[str]]) -> str:
    """Why there is none between the `groups` of `by_data`."""
    seen = [f"{' and '.join(x)} observed {', '.join(observed_columns(runs[x[0]].model))}" for x in groups]
    return f"There is no Bayes factor between runs that saw different data: {'; '.join(seen)}."


def _observations(run: PosteriorData) -> pd.DataFrame:
    names = list(observed_columns(run.model))
    return pd.DataFrame(run.returns).iloc[:, : len(names)].set_axis(names, axis=1)


def require_alike_dates(indexes: Iterable[pd.Index], owners: str) -> None:
    """Refuse indexes that cannot be joined in one calendar."""
    if len({(isinstance(x, pd.DatetimeIndex), getattr(x, "tz", None) is None) for x in indexes}) > 1:
        raise ValueError(f"The {owners} must all have dates or none, and all have a time zone or none.")


def require_same_data(returns: Mapping[str, pd.Series | pd.DataFrame]) -> None:
    """Refuse results from different observations, whose evidences and losses cannot be compared."""
    (first, ours), *others = returns.items()
    for name, theirs in others:
        if ours.shape != theirs.shape or not (ours.index == theirs.index).all():
            raise ValueError(
                f"The runs are on different data: {first} has {_span(ours)}, and {name} {_span(theirs)}. "
                "Learn each from the same file and dates, or update the shorter."
            )
        # A move of under half a tick counts as zero, and a stored run may hold it as one.
        tolerance = np.where((ours.to_numpy() == 0) | (theirs.to_numpy() == 0), HALF_TICK, 1e-9)
        same = np.isclose(ours.to_numpy(), theirs.to_numpy(), rtol=0, atol=tolerance, equal_nan=True)
        same = same.reshape(len(ours), -1).all(1)
        if not same.all():
            raise ValueError(
                f"The runs are on different data: the returns of {first} and {name} differ, first on "
                f"{day(ours.index[same.argmin()])}. Learn each from the same file and column."
            )


def _span(returns: pd.Series | pd.DataFrame) -> str:
    return f"{len(returns):,} returns from {day(returns.index[0])} to {day(returns.index[-1])}"
