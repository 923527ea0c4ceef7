"""A study's config: the runs that it learns and the sizes of its other work, at full or at quick size."""

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

import yaml

STUDIES = ("fulop-li-yu", "hainaut-moraux", "jacquier-polson-sokolov", "lopes-polson")


@dataclass(frozen=True)
class Plan:
    """`runs` maps a run folder's name to its settings for `torchsej learn`."""

    study: str
    quick: bool
    runs: dict[str, dict[str, Any]]
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: Path, quick: bool) -> Self:
        """A run may extend another `config`. Under `quick`, a run's name may be a pattern such as `*-sv`."""
        config = _mapping(_load(path), str(path))
        require_among(f"key of {path}", config, ("study", "every_run", "runs", "settings", "quick"))
        require_among("study", [config.get("study")], STUDIES)
        runs, settings = {}, _mapping(config.get("settings", {}), "settings")
        for name, run in _mapping(config.get("runs"), "runs").items():
            own = _mapping(run, f"The run {name}")
            base = path.parent / str(own.pop("config")) if "config" in own else None
            inherited = _mapping(_load(base), str(base)) if base else {}
            runs[name] = inherited | _mapping(config.get("every_run", {}), "every_run") | own
        if quick:
            smaller = _mapping(config.get("quick"), "quick")
            require_among("key of quick", smaller, ("runs", "settings"))
            settings |= _mapping(smaller.get("settings", {}), "quick.settings")
            for pattern, changes in _mapping(smaller.get("runs", {}), "quick.runs").items():
                for name in (name for name in runs if fnmatchcase(name, pattern)):
                    runs[name] |= _mapping(changes, f"quick.runs.{pattern}")
        for name, run in runs.items():
            if missing := [key for key in ("data", "model", "seed") if key not in run]:
                raise ValueError(f"The run {name} in {path} needs {' and '.join(missing)}.")
        return cls(config["study"], quick, runs, settings)

    def __getitem__(self, setting: str) -> Any:
        if setting not in self.settings:
            raise ValueError(f"The config lacks {setting} under settings. See configs/{self.study}.yaml.")
        return self.settings[setting]


def is_study(path: Path) -> bool:
    """Any other file is left to `torchsej learn`, which says what is wrong with it."""
    try:
        config = _load(path)
    except ValueError:
        return False
    return isinstance(config, dict) and "study" in config


def require_among(what: str, given: Iterable[Any], known: Iterable[str]) -> None:
    choices = list(known)
    for name in given:
        if name not in choices:
            raise ValueError(f"Unknown {what}: {name!r}. Choose from: {', '.join(choices)}.")


def _load(path: Path) -> Any:
    try:
        return yaml.safe_load(path.read_bytes())
    except (OSError, RecursionError, yaml.YAMLError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _mapping(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{what} must be a mapping of names to values, not {value!r}.")
    return {str(key): item for key, item in value.items()}
