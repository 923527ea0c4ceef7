"""A book: a folder with a run folder for each asset, and `book.json`, which lists them."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torchsej.files import write_text

if TYPE_CHECKING:
    from torchsej.models.model import Model
    from torchsej.runs.posterior import Posterior

_LIST, _FORMAT_VERSION = "book.json", 1
#: Names that Windows keeps for devices, and those of the book's own files.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|book\.json|risk-\d+", re.IGNORECASE)


@dataclass(frozen=True)
class BookFolder:
    """`folders` has each asset's run folder, and `reading` the options that its price file was read with."""

    path: Path
    folders: dict[str, Path]
    reading: dict[str, Any]

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self | None:
        """The book in a folder, or None if it holds none."""
        if not (listing := Path(path).expanduser() / _LIST).is_file():
            return None
        try:
            saved = json.loads(listing.read_bytes())
            version, assets, reading = saved["format_version"], dict(saved["assets"]), dict(saved["reading"])
            inside = all(name == _folder_name(name) for name in assets.values())
        except (ValueError, KeyError, TypeError):
            inside = False
        if not inside:
            raise ValueError(f"{listing} is damaged. Restore it from a copy.")
        if version != _FORMAT_VERSION:
            raise ValueError(f"{listing} is from a later release of torchsej. Upgrade to read it.")
        return cls(listing.parent, {asset: listing.parent / name for asset, name in assets.items()}, reading)

    @classmethod
    def for_learning(cls, out: str | None, label: str, reading: Mapping[str, Any]) -> Self:
        """The book that is in `out` already, or a new one there or under `runs/`. Nothing is written yet."""
        path = Path(out or Path("runs", _folder_name(f"{label}-{datetime.now():%Y%m%d-%H%M%S}"))).expanduser()
        if book := cls.at(path):
            return book
        if path.is_file() or (path.exists() and any(path.iterdir())):
            raise ValueError(f"{path} already exists, and is no book. Choose another folder.")
        return cls(path, {}, dict(reading))

    def with_assets(self, assets: Iterable[str]) -> Self:
        """List the assets that are new, each with a folder name that every system allows."""
        folders = dict(self.folders)
        for asset in assets:
            taken, base = {path.name.casefold() for path in folders.values()}, _folder_name(asset)
            choices = (base if number == 1 else f"{base}-{number}" for number in count(1))
            folders.setdefault(asset, self.path / next(x for x in choices if x.casefold() not in taken))
        assets = {asset: path.name for asset, path in folders.items()}
        listing = {"format_version": _FORMAT_VERSION, "assets": assets, "reading": self.reading}
        self.path.mkdir(parents=True, exist_ok=True)
        write_text(self.path / _LIST, json.dumps(listing, indent=2, ensure_ascii=False) + "\n")
        return replace(self, folders=folders)


def load_book(path: str | os.PathLike[str], *, model: "Model | str | None" = None) -> "dict[str, Posterior]":
    """Open the runs from `torchsej learn --ticker all`, by asset. `model` is as for `load_run`."""
    from torchsej.runs.entry import load_run

    if (book := BookFolder.at(path)) is None:
        raise ValueError(f"{path} is not the folder of a book. Make one with `torchsej learn --ticker all`.")
    return {asset: load_run(folder, model=model) for asset, folder in book.folders.items()}


def _folder_name(asset: str) -> str:
    name = re.sub(r"[^\w.-]+", "-", asset)[:60].strip(".-") or "asset"
    return f"_{name}" if _RESERVED.fullmatch(name) else name
