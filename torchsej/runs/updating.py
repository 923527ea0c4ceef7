"""From a run's checkpoint and new data to the checkpoint that has those data still to learn."""

import os
from dataclasses import replace
from typing import Any

from torchsej.data.read_options import MEASURES, ReadOptions
from torchsej.dates import day
from torchsej.inference.methods.registry import learner_class
from torchsej.models.measures.measured import unwrapped
from torchsej.models.model import Model
from torchsej.observations.continuation import RevisedError, continued, covers
from torchsej.observations.series import Observations, Provenance
from torchsej.runs.checkpoint import Checkpoint
from torchsej.runs.measured_data import with_later_measures
from torchsej.runs.model_data import read_for

#: What an update was told that the next one should know.
_REMEMBERED = "splits", *MEASURES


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
    known = saved.data.first(saved.reached)  # an interrupted update's rest gives way to the new data
    if isinstance(data, str | os.PathLike):
        data = read_for(unwrapped(model), os.fspath(data), _read_options(known, reading))
    given = with_later_measures(model, known, data, measures, revise=revise)
    while True:
        try:
            whole = continued(known, given)
            break
        except RevisedError as revision:
            if not revise:
                raise
            saved = _rewound(saved, model, revision.first, given.index[-1])
            known = known.first(saved.reached)
    if saved.finished and len(whole) == len(known):
        return saved
    return replace(saved, data=replace(whole, source=_source(whole, given)), finished=False)


def _read_options(known: Observations, changes: dict[str, Any]) -> ReadOptions:
    """The run's own options, with no last date, and with the user's `changes`."""
    periods, reading = known.periods_per_year, known.source.reading
    if changes.get("periods_per_year", periods) != periods:
        raise ValueError(f"The run has {periods:g} periods a year, and keeps them.")
    kept = ReadOptions.among(reading | {"end": None, "periods_per_year": periods})
    return kept.changed(changes, last=known.index[-1])


def _source(whole: Observations, given: Observations) -> Provenance:
    """The run's source once the `given` data have made it `whole`. Their files may hold all of it."""
    later = {name: x for name, x in given.source.reading.items() if name in _REMEMBERED}
    reading, files = whole.source.reading | later, given.source.whole
    if not (files and covers(given, whole)):
        return Provenance(reading)
    start, end = (f"{date:%Y-%m-%d}" for date in whole.index[[0, -1]])
    return Provenance(reading, files | {"start": start, "end": end})


def _rewound(saved: Checkpoint, model: Model, changed: Any, end: Any) -> Checkpoint:
    """The run's tables before the date `changed`, with no sampler. The new data have their `end`."""
    posterior = saved.posterior(model)
    assert posterior is not None
    if end < (last := posterior.returns.index[-1]):
        raise ValueError(f"Revised data must reach the run's last date, {day(last)}, not {day(end)}.")
    if not (kept := int((posterior.returns.index < changed).sum())):
        raise ValueError("The run's very first return has changed, so none of it can be kept. Learn again.")
    tables = {x: getattr(posterior, x).iloc[:kept] for x in ("returns", "parameters", "states", "evidence")}
    draws = {name: rows[:kept] for name, rows in posterior.draws_by_date.items()}
    return replace(saved, cache={}, finished=False).holding(replace(posterior, draws_by_date=draws, **tables))
