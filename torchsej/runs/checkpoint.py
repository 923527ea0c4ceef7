"""`checkpoint.pt`: the one file from which all the others of a run can be written again.

What a user learned is kept in the stable form of `arrays`. The sampler's working state is only a cache.
"""

import copy
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import torch
import yaml

from torchsej.files import atomic_write
from torchsej.inference.methods.registry import learner_class
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.storage import stored
from torchsej.memory_errors import is_out_of_memory
from torchsej.models.model import Model
from torchsej.nesting import parsed
from torchsej.observations.series import Observations, Provenance
from torchsej.runs.arrays import data_arrays, data_from, posterior_from, result_arrays
from torchsej.runs.compaction import compact_cache, compact_result, save_deflated, whole_cache, whole_result
from torchsej.runs.migrations import format_1, format_2
from torchsej.runs.settings import MODEL_SETTINGS, model_of

FORMAT_VERSION = 3
#: From each earlier format to the next.
_MIGRATIONS = {1: format_1.migrated, 2: format_2.migrated}


@dataclass(frozen=True)
class Checkpoint:
    """A run, finished or not.

    Attributes:
        config: the model's settings, the method with its options, the seed and the device.
        data: the whole series. The posterior has taken in the first `reached` periods.
        weights: the model's own, if it is a network.
        check: whether the work in hand ends with the closing check whatever the options say.
        result: the posterior, as `arrays.result_arrays` gives it. Opening a run reads this alone.
        cache: the learner's own state, as its `saved` gives it, and that state's "version".
    """

    config: dict[str, Any]
    options: dict[str, Any]
    data: Observations
    weights: dict[str, Any] = field(default_factory=dict)
    check: bool = False
    finished: bool = False
    seconds: float = 0.0
    result: dict[str, Any] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def method(self) -> str:
        return self.config["method"]

    @property
    def reached(self) -> int:
        return self.result.get("observations", 0)

    @property
    def sampler(self) -> dict[str, Any]:
        """The learner's state, or nothing if a release with another sampler saved it."""
        return self.cache["state"] if _is_usable(self.cache, self.method) else {}

    def caching(self, state: dict[str, Any]) -> Self:
        version = learner_class(self.method).cache_version()
        return replace(self, cache={"version": version, "state": state} if state else {})

    def holding(self, posterior: PosteriorData | None) -> Self:
        """The same, with this posterior as its result."""
        return self if posterior is None else replace(self, result=result_arrays(posterior))

    def posterior(self, model: Model) -> PosteriorData | None:
        """What has been learned so far; None if there is nothing to show yet."""
        return posterior_from(self.result, model, self.method, self.data) if self.result else None

    def leads_to(self, later: Self) -> bool:
        """Whether `later` is this run at the same date or a later one."""
        keys = *MODEL_SETTINGS, "method", "seed", *later.options
        same = all(self.config.get(key) == later.config.get(key) for key in keys)
        return same and self.data.table.equals(later.data.table.iloc[: len(self.data)])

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
        source = self.data.source
        settings = {
            "run": self.config,
            "options": self.options,
            "reading": source.reading,
            "whole": source.whole,
        }
        parts = {
            "format_version": FORMAT_VERSION,
            "settings": yaml.safe_dump(settings, sort_keys=False),
            "data": data_arrays(self.data),
            "weights": stored(self.weights),
            "progress": {"finished": self.finished, "check": self.check, "seconds": self.seconds},
            "result": compact_result(self.result),
            "cache": compact_cache(self.cache, self.result),
        }
        save_deflated(parts, file)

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
            for earlier in range(version, FORMAT_VERSION):
                saved = _MIGRATIONS[earlier](saved)
            settings, progress = parsed(yaml.safe_load, saved["settings"], path), saved["progress"]
            config, source = settings["run"], Provenance(settings["reading"], settings["whole"])
            if not config.keys() >= {*MODEL_SETTINGS, "method", "seed"} or (
                progress["finished"] and not saved["result"]
            ):
                raise LookupError
            data = data_from(saved["data"], source, config["periods_per_year"])
            result = whole_result(saved["result"])
            return cls(
                config,
                settings["options"],
                data,
                saved["weights"],
                progress["check"],
                progress["finished"],
                progress["seconds"],
                result,
                whole_cache(saved["cache"], result) if _is_usable(saved["cache"], config["method"]) else {},
            )


def _is_usable(cache: dict[str, Any], method: str) -> bool:
    return bool(cache) and cache["version"] == learner_class(method).cache_version()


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
    except signs as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(
            f"{path} is damaged, or holds more than tensors. Restore it from a copy, or learn again."
        ) from error
