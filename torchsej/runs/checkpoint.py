"""`checkpoint.pt`: the one file from which all the others of a run can be written again."""

import copy
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import pandas as pd
import torch
import yaml

from torchsej.files import atomic_write
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.storage import restored, stored
from torchsej.models.model import Model
from torchsej.runs.settings import MODEL_SETTINGS, model_of

FORMAT_VERSION = 2
_KEPT_APART = "model", "returns"


@dataclass(frozen=True)
class Checkpoint:
    """A run, finished or not.

    Attributes:
        config: the settings with which it was first learned, and under "updated" where its later data are.
        returns: the whole series. The posterior has taken in the first `reached` of them.
        check: whether the work in hand ends with the closing check whatever the options say.
        data_notes: the reader's warnings, which join the notes of the finished posterior.
        weights: the model's own, if it is a network.
        result: the posterior's fields, as `storage.stored` gives them. Opening a run reads these alone.
        sampler: the learner's private state, from which an interrupted run or an update goes on.
    """

    config: dict[str, Any]
    returns: pd.Series
    method: str
    options: dict[str, Any]
    seed: int
    reached: int = 0
    check: bool = False
    finished: bool = False
    seconds: float = 0.0
    data_notes: list[str] = field(default_factory=list)
    weights: dict[str, Any] = field(default_factory=dict)
    result: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    @classmethod
    def before(
        cls,
        config: dict[str, Any],
        returns: pd.Series,
        method: str,
        options: dict[str, Any],
        seed: int,
        model: Model,
    ) -> Self:
        """A run in which nothing has been done."""
        return cls(config, returns, method, options, seed, weights=copy.deepcopy(dict(model.state_dict())))

    def holding(self, posterior: PosteriorData | None) -> Self:
        """The same, with this posterior as its result."""
        if posterior is None:
            return self
        names = [part.name for part in fields(PosteriorData) if part.name not in _KEPT_APART]
        return replace(
            self, reached=len(posterior.returns), result={x: stored(getattr(posterior, x)) for x in names}
        )

    def posterior(self, model: Model) -> PosteriorData | None:
        """What has been learned so far; None if there is nothing to show yet."""
        if not self.result:
            return None
        parts, returns = restored(self.result), self.returns.iloc[: self.reached]
        for name in ("parameters", "states", "evidence"):
            parts[name].index = returns.index
        return PosteriorData(model, returns=returns, **parts)

    def leads_to(self, later: Self) -> bool:
        """Whether `later` is this run at the same date or a later one."""
        same = all(
            self.config.get(key) == later.config.get(key)
            for key in (*MODEL_SETTINGS, "method", "seed", *later.options)
        )
        return same and self.returns.equals(later.returns.iloc[: len(self.returns)])

    def model(self, named: Model | str | None) -> Model:
        """The run's model, with its saved weights. `named` is the user's own model, or its name."""
        model = model_of(self.config, named)
        if self.weights:
            model = copy.deepcopy(model)
            try:
                model.load_state_dict(self.weights)
            except RuntimeError as error:
                raise ValueError(f"{model.name} is not the network that this run learned. {error}") from None
        return model

    def write(self, path: Path) -> None:
        with atomic_write(path) as file:
            self._dump(file)

    def to_bytes(self) -> bytes:
        self._dump(buffer := io.BytesIO())
        return buffer.getvalue()

    def _dump(self, file: BinaryIO) -> None:
        parts = vars(self) | {"config": yaml.safe_dump(self.config, sort_keys=False)}
        try:
            torch.save(stored(parts), file)
        except RuntimeError as error:  # which torch puts in the place of a failed write
            raise error.__context__ or error from None

    @classmethod
    def read(cls, path: Path) -> Self:
        with path.open("rb") as file:
            return cls._load(file, path)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls._load(io.BytesIO(data), Path("checkpoint.pt"))

    @classmethod
    def _load(cls, file: BinaryIO, path: Path) -> Self:
        """Tensors and plain values only: a file that holds anything else is refused, not run."""
        with undamaged(path, Exception):
            if zipfile.ZipFile(file).testzip():  # torch does not look at the checksums
                raise zipfile.BadZipFile
            file.seek(0)
            saved = torch.load(file, map_location="cpu", weights_only=True)
            version = saved["format_version"]
        require_format(version, path.parent)
        with undamaged(path, Exception):
            if version == 1:
                del saved["closing"]  # the options now say whether there is a closing check
            run = cls(
                **saved | {"config": yaml.safe_load(saved["config"]), "returns": restored(saved["returns"])}
            )
            if not run.config.keys() >= {*MODEL_SETTINGS} or (
                run.reached and not (run.result or (version == 1 and run.sampler))
            ):
                raise LookupError
            return run


def require_format(version: object, folder: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{folder} has format {version!r}, and this torchsej reads formats 1 to {FORMAT_VERSION}. "
            "If a newer torchsej wrote it, open it with that release."
        )


@contextmanager
def undamaged(path: Path | str, *signs: type[Exception]) -> Iterator[None]:
    """Give one message for a checkpoint whose parts are not what they should be, and for other `signs`."""
    signs = LookupError, TypeError, AttributeError, RuntimeError, *signs
    try:
        yield
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except signs as error:
        if "allocate memory" in str(error):
            raise
        raise ValueError(
            f"{path} is damaged, or holds more than tensors. Restore it from a copy, or learn again."
        ) from error
