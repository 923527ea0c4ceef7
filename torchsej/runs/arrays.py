"""A run's data and results in their stable form: tensors and plain values, under the manual's keys.

No class's or field's name reaches the file but through the keys that are spelled out here.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsej.filters.results import FilterState
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.storage import stored
from torchsej.messages import DataNote
from torchsej.models.columns import RETURN
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.observations.series import Observations, Provenance

_TABLES = "parameters", "states", "evidence"
#: The keys of a result that hold the posterior's field of the same name as it is.
_PLAIN = (
    *("params", "weights", "draws_by_date", "log_evidence", "sequential_log_evidence"),
    *("problems", "diagnostics", "particle_steps", "asymptotic"),
)


def data_arrays(data: Observations) -> dict[str, Any]:
    zone = getattr(data.index, "tz", None)
    labels = (data.index.tz_convert(None) if zone else data.index).to_numpy()
    return stored(
        {
            "index": labels.astype("int64"),
            "index_type": labels.dtype.str,
            "zone": zone and str(zone),
            "values": data.table.to_numpy(),
            "columns": list(getattr(data.table, "columns", [])),
            "notes": data.notes,
        }
    )


def data_from(saved: dict[str, Any], source: Provenance, periods_per_year: float) -> Observations:
    index = pd.Index(saved["index"].numpy().astype(saved["index_type"]), name="date")
    index = index.tz_localize("UTC").tz_convert(saved["zone"]) if saved["zone"] else index
    values, columns = saved["values"].numpy(), saved["columns"]
    table = pd.DataFrame(values, index, columns) if columns else pd.Series(values, index, name=RETURN)
    return Observations(table, periods_per_year, source, tuple(map(DataNote, saved["notes"])))


def result_arrays(posterior: PosteriorData) -> dict[str, Any]:
    state = posterior.state
    return stored(
        {
            "observations": len(posterior.returns),
            **{name: getattr(posterior, name) for name in _PLAIN},
            **{name: {k: x.to_numpy() for k, x in getattr(posterior, name).items()} for name in _TABLES},
            "notes": [note for note in posterior.notes if not isinstance(note, DataNote)],
            "particles": dict(state.values),
            "particle_log_weights": state.log_weights,
            "carried": list(state.carried),
        }
    )


def posterior_from(saved: dict[str, Any], model: Model, method: str, data: Observations) -> PosteriorData:
    returns, log_weights = data.table.iloc[: saved["observations"]], saved["particle_log_weights"]
    own_parents = torch.arange(log_weights.shape[1]).expand(len(log_weights), -1)
    state = FilterState(
        State(saved["particles"]), log_weights, own_parents, tuple(saved["carried"]), len(returns)
    )
    parts: dict[str, Any] = {name: saved[name] for name in _PLAIN} | {"problems": list(saved["problems"])}
    for name in _TABLES:
        parts[name] = pd.DataFrame({k: np.asarray(x) for k, x in saved[name].items()}, returns.index)
    notes = [*saved["notes"], *notes_about(data)]
    return PosteriorData(model, method, returns, state=state, notes=notes, **parts)


def notes_about(data: Observations) -> list[DataNote]:
    """The data's notes, as they stand among a posterior's."""
    return [DataNote("About the data: ", note) for note in data.notes]
