"""From a run's checkpoint and new data to the checkpoint that has those data still to learn."""

import os
import warnings
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from torchsej.data.prices.builtin import NAMES
from torchsej.data.prices.carried import data_notes
from torchsej.data.prices.history import read_history
from torchsej.data.prices.measure_sources import PriceFile
from torchsej.data.prices.source_settings import source_settings
from torchsej.data.read_options import ReadOptions
from torchsej.data.table.sources import read_table
from torchsej.inference.methods.registry import learner_class
from torchsej.models.measures.measured import unwrapped
from torchsej.models.model import Model
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.continuation import OVERLAP_CURE, RevisedError, later_returns
from torchsej.runs.measured_data import with_later_measures
from torchsej.runs.reading import read_for


def require_sequential(method: str, what: str) -> None:
    if not learner_class(method).sequential:
        raise ValueError(f"A {method} {what} cannot be updated. Learn again, or use resample-move.")


def with_new_data(
    saved: Checkpoint,
    model: Model,
    data: Any,
    measures: dict[str, Any],
    reading: dict[str, Any],
    *,
    revise: bool,
) -> Checkpoint:
    """`sej.update` describes the arguments. A finished run with nothing new comes back as it is."""
    path = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    plain, prices = unwrapped(model), None
    if path is not None:
        options = _read_options(saved.config, reading)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data begin on")
            data, prices = read_for(plain, path, options), PriceFile(path, options)
    data, files = with_later_measures(
        model, saved.returns.iloc[: saved.reached], data, measures, saved.config, prices, revise=revise
    )
    while True:
        known = saved.returns.iloc[: saved.reached]  # an interrupted update's rest gives way to the new data
        try:
            joined = data if path is None else _joined_on(known, data, path, options, plain)
            later = later_returns(known, joined, model)
            break
        except RevisedError as revision:
            if not revise:
                raise
            saved = _rewound(saved, model, revision.first, data.index[-1])
    if saved.finished and not len(later):
        return saved
    returns, source = pd.concat([known, later]) if len(later) else known, {}
    if path is not None and data.index[0] <= known.index[0] and files is not None:  # the files have it all
        start, end = (f"{date:%Y-%m-%d}" for date in returns.index[[0, -1]])
        source = source_settings(path, replace(options, start=start, end=end)) | files
    config, notes = saved.config | {"updated": source}, data_notes(data, saved.data_notes, known)
    return replace(saved, config=config, returns=returns, finished=False, data_notes=notes)


def _read_options(config: dict[str, Any], changes: dict[str, Any]) -> ReadOptions:
    if changes.get("periods_per_year", config["periods_per_year"]) != config["periods_per_year"]:
        raise ValueError(f"The run has {config['periods_per_year']:g} periods a year, and keeps them.")
    kept: dict[str, Any] = {x.name: config[x.name] for x in fields(ReadOptions) if x.name in config}
    kept["end"] = None
    return ReadOptions(**kept | changes)


def _joined_on(
    known: pd.Series, given: pd.Series, path: str, options: ReadOptions, model: Model
) -> pd.Series:
    """A file's first price has no return, but shows for certain whether its first return follows `known`."""
    from_prices = model.observed is None and options.kind == "prices" and path.lower() not in NAMES
    if given.index[0] <= known.index[-1] or not from_prices:
        return given
    dates = pd.DatetimeIndex(read_history(read_table(path, options), options).dates)
    if (before := dates[dates < given.index[0]][-1]) != known.index[-1]:
        raise ValueError(
            f"Days are missing: the run ends on {known.index[-1]:%Y-%m-%d}, but the first return in "
            f"{path} is from {before:%Y-%m-%d} to {given.index[0]:%Y-%m-%d}. {OVERLAP_CURE}"
        )
    return pd.concat([known[-1:], given])


def _rewound(saved: Checkpoint, model: Model, changed: pd.Timestamp, end: pd.Timestamp) -> Checkpoint:
    """The run's tables before the date `changed`, with no sampler. The new data have their `end`."""
    posterior = saved.posterior(model)
    assert posterior is not None
    if end < (last := posterior.returns.index[-1]):
        raise ValueError(f"Revised data must reach the run's last date, {last:%Y-%m-%d}, not {end:%Y-%m-%d}.")
    if not (kept := int((posterior.returns.index < changed).sum())):
        raise ValueError("The run's very first return has changed, so none of it can be kept. Learn again.")
    tables = {x: getattr(posterior, x).iloc[:kept] for x in ("returns", "parameters", "states", "evidence")}
    draws = {name: rows[:kept] for name, rows in posterior.draws_by_date.items()}
    return replace(saved, sampler={"rewound": True}, finished=False).holding(
        replace(posterior, draws_by_date=draws, **tables)
    )
