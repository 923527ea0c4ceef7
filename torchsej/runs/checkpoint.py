"""`checkpoint.pt`: the one file from which all the others of a run can be written again."""

import copy
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
import yaml

from torchsej.filters.results import FilterState
from torchsej.inference.execution.ranks import PeerError
from torchsej.inference.execution.shard import pack, unpack
from torchsej.inference.methods.learner import Learner
from torchsej.inference.methods.registry import learner_class
from torchsej.inference.methods.resumable import plain
from torchsej.inference.options import method_options
from torchsej.inference.posterior import Posterior
from torchsej.models.model import Model
from torchsej.runs.files import atomic_write
from torchsej.runs.settings import MODEL_SETTINGS, model_of

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """A run, finished or not.

    Attributes:
        config: the settings with which it was first learned.
        returns: all of them, of which a sequential method has `reached` the first so many.
        closing: whether the work in hand ends with the method's closing steps.
        weights: the model's own, if it is a network.
        sampler: from `Learner.checkpoint`. A sequential method's posterior is read from it.
        result: the finished posterior of any other method.
    """

    config: dict[str, Any]
    returns: pd.Series
    method: str
    options: dict[str, Any]
    seed: int
    reached: int = 0
    closing: bool = True
    finished: bool = False
    seconds: float = 0.0
    weights: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def before(cls, config: dict[str, Any], returns: pd.Series, method: str, learner: Learner) -> Self:
        """A run in which nothing has been done."""
        weights = copy.deepcopy(dict(learner.model.state_dict()))
        return cls(config, returns, method, asdict(learner.options), learner.seed, weights=weights)

    @classmethod
    def after(cls, config: dict[str, Any], posterior: Posterior, seconds: float) -> Self:
        """The run that ended in `posterior`."""
        learner, weights = posterior._learner, dict(posterior.model.state_dict())
        run = cls(config, posterior.returns, posterior.method, {}, 0, reached=len(posterior.returns))
        run = replace(run, closing=False, finished=True, seconds=seconds, weights=weights)
        if learner is not None and learner.sequential:
            return replace(
                run, options=asdict(learner.options), seed=learner.seed, sampler=learner.checkpoint()
            )
        parts = {part.name: getattr(posterior, part.name) for part in fields(posterior)}
        return replace(run, result={name: _stored(x) for name, x in parts.items() if name not in _KEPT_APART})

    def write(self, path: Path) -> None:
        parts = vars(self) | {"config": yaml.safe_dump(self.config, sort_keys=False)}
        saved = plain({"format_version": FORMAT_VERSION, **parts, "returns": _stored(self.returns)})
        with atomic_write(path) as file:
            try:
                torch.save(saved, file)
            except RuntimeError as error:  # which torch puts in the place of a failed write
                raise error.__context__ or error from None

    @classmethod
    def read(cls, path: Path) -> Self:
        """Tensors and plain values only: a file that holds anything else is refused, not run."""
        with path.open("rb") as file, undamaged(path, Exception):
            if zipfile.ZipFile(file).testzip():  # torch does not look at the checksums
                raise zipfile.BadZipFile
            file.seek(0)
            saved = torch.load(file, map_location="cpu", weights_only=True)
            version = saved.pop("format_version")
        require_format(version, path.parent)
        with undamaged(path, Exception):
            run = cls(
                **saved | {"config": yaml.safe_load(saved["config"]), "returns": _read(saved["returns"])}
            )
            if not run.config.keys() >= {*MODEL_SETTINGS} or (
                run.reached and not (run.sampler or run.result)
            ):
                raise LookupError
            return run

    def model(self, named: Model | str | None) -> Model:
        """See `model_of`."""
        model = model_of(self.config, named)
        if self.weights:
            model = copy.deepcopy(model)
            try:
                model.load_state_dict(self.weights)
            except RuntimeError as error:
                raise ValueError(f"{model.name} is not the network that this run learned. {error}") from None
        return model

    def learner(self, model: Model, device: torch.device) -> Learner:
        """A new one, to which `sampler` can be restored."""
        options = method_options(self.method, self.options)
        return learner_class(self.method)(model, options, self.seed, device)

    def posterior(self, model: Model, device: torch.device) -> Posterior | None:
        """What has been learned so far; None if there is nothing to show yet."""
        if self.result:
            parts = {name: _read(part) for name, part in self.result.items()}
            return Posterior(model, returns=self.returns, **parts)
        if not self.reached:
            return None
        learner = self.learner(model, device)
        learner.restore(self.sampler, self.returns, replay=False)
        return learner.posterior()


_KEPT_APART = "model", "returns", "_learner"


def require_format(version: object, folder: Path) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{folder} has format {version!r}, and this torchsej reads format {FORMAT_VERSION}. "
            "If a newer torchsej wrote it, upgrade: `pip install -U torchsej`."
        )


@contextmanager
def undamaged(path: Path, *signs: type[Exception]) -> Iterator[None]:
    """Give one message for a checkpoint whose parts are not what they should be, and for other `signs`."""
    signs = LookupError, TypeError, AttributeError, RuntimeError, *signs
    try:
        yield
    except (PeerError, MemoryError, torch.OutOfMemoryError):
        raise
    except signs as error:
        if "allocate memory" in str(error):
            raise
        raise ValueError(
            f"{path} is damaged, or holds more than tensors. Restore it from a copy, or learn again."
        ) from error


def _stored(value: Any) -> Any:
    """A table by date, or filters, as arrays."""
    if isinstance(value, FilterState):
        return {"_state": [*pack(value), value.time]}
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    dates = value.index.to_numpy()
    columns = {"_series": value} if isinstance(value, pd.Series) else value
    return {
        "_columns": {name: column.to_numpy() for name, column in columns.items()},
        "dates": dates.astype("int64"),
        "unit": dates.dtype.str,
    }


def _read(value: Any) -> Any:
    if isinstance(value, dict) and "_state" in value:
        return unpack(*value["_state"])
    if not (isinstance(value, dict) and "_columns" in value):
        return value
    dates = pd.DatetimeIndex(value["dates"].numpy().astype(value["unit"]), name="date")
    table = pd.DataFrame({name: column.numpy() for name, column in value["_columns"].items()}, dates)
    return table["_series"].rename("return") if "_series" in table else table
