"""One asset's part in the work on a book. Each gives the asset's row: its summary and `update_figures`.

torch is loaded only when a part begins, so a process that shares the parts out is spared it.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsej.data.read_options import MEASURES
from torchsej.messages import DataNote, InputError
from torchsej.observations.series import Observations

if TYPE_CHECKING:
    from torchsej.models.model import Model
    from torchsej.runs.update_figures import BeforeUpdate

_models: "dict[str, Model]" = {}


def require_learnable(model: dict[str, Any], keywords: dict[str, Any]) -> None:
    """Refuse once what every asset would refuse."""
    from torchsej.inference.options import method_options
    from torchsej.models.registry import configured_model

    others = "method", "seed", *MEASURES
    method_options(keywords["method"], {name: x for name, x in keywords.items() if name not in others})
    if (built := configured_model(**model, periods_per_year=252)).observed is not None or built.covariates:
        raise InputError(f"A book takes a model of returns alone, and {built.name} reads other columns.")


def learn(
    folder: Path, series: Observations, model: dict[str, Any], keywords: dict[str, Any], how: dict[str, Any]
) -> dict[str, Any]:
    from torchsej.models.registry import configured_model
    from torchsej.runs import entry
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.settings import config_of

    if RunFolder(folder).checkpoint_path.is_file():
        return resume(folder, model["name"] if ":" in model["name"] else None, how)
    built = configured_model(**model, periods_per_year=series.periods_per_year)
    shared = _shared(config_of(built), model["name"])
    return _row(folder, entry.learn(shared, series, out=folder, progress=False, **keywords, **how))


def resume(folder: Path, model: str | None, how: dict[str, Any]) -> dict[str, Any]:
    from torchsej.runs import entry

    if not folder.is_dir():
        raise InputError("It has no run. Repeat the `torchsej learn` that added it to the book.")
    return _row(folder, entry.resume(folder, model=model, progress=False, **how))


def update(
    folder: Path, series: Observations, model: str | None, keywords: dict[str, Any], how: dict[str, Any]
) -> dict[str, Any]:
    from torchsej.runs import entry
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.update_figures import before_update

    run = RunFolder.open(folder)
    summary, shared = run.summary(), _shared(run.config(), model)
    before = before_update(folder)
    posterior = entry.update(folder, series, model=shared, progress=False, **keywords, **how)
    for note in posterior.notes:
        if isinstance(note, DataNote) and note not in summary["notes"]:
            warnings.warn(note, stacklevel=1)
    return _row(folder, posterior, before) | {"added": len(posterior.returns) - summary["observations"]}


def _shared(config: dict[str, Any], named: str | None) -> "Model":
    """Assets with the same settings share a model, and with it whatever that has worked out and kept."""
    from torchsej.runs.settings import MODEL_SETTINGS, model_of

    key = repr([named, *(config[name] for name in MODEL_SETTINGS)])
    if key not in _models:
        _models[key] = model_of(config, named)
    return _models[key]


def _row(folder: Path, posterior: Any, before: "BeforeUpdate | None" = None) -> dict[str, Any]:
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.update_figures import update_figures

    summary = RunFolder(folder).summary()
    return {"run": str(folder), **summary, **update_figures(posterior, summary, before)}
