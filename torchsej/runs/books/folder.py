"""A book's folder: `book.json`, which lists a run folder for each asset, and the work that is in hand."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, Self, TypeVar

from torchsej.data.table.wide import same_name
from torchsej.files import LOCK_FILES, atomic_write, locked, make_folder, partial_target, write_text
from torchsej.messages import InputError
from torchsej.nesting import parsed
from torchsej.quoting import command

Content = TypeVar("Content")

_LIST, _FORMAT_VERSION = "book.json", 1
_PENDING = Path(".pending", "work.json")
#: Names that Windows keeps for devices, and those of the book's own files.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|book\.json|risk-\d+", re.IGNORECASE)
_ONE_NAME = re.compile(r"\w[\w.-]*")  # which cannot lead out of its folder


@dataclass(frozen=True)
class PendingWork:
    """A learning or an update of some `assets`, as it is recorded before any of their runs is touched.

    Attributes:
        data, reading: the price file, and the options that it is read with.
        keywords: those of `learn` or `update`, for every asset.
        model: for a learning, the model's `name`, `priors` and `options`.
        copy: the name of the book's own copy of `data`, which may be replaced before the work is resumed.
    """

    assets: list[str]
    data: str
    reading: dict[str, Any]
    keywords: dict[str, Any]
    model: dict[str, Any] | None = None
    copy: str | None = None

    @property
    def revises(self) -> bool:
        return bool(self.keywords.get("revise"))


@dataclass(frozen=True)
class BookFolder:
    """`folders` has each asset's run folder, and `reading` the options that its price file was read with."""

    path: Path
    folders: dict[str, Path] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    retired: frozenset[str] = frozenset()

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self | None:
        """The book in a folder, or None if it holds none."""
        if not (listing := Path(path).expanduser() / _LIST).is_file():
            return None
        cure = "Restore it from a copy."
        if _read(listing, lambda saved: saved["format_version"], cure) != _FORMAT_VERSION:
            raise InputError(f"{listing} is from a later release of torchsej. Upgrade to read it.")

        def book(saved: Any) -> Any:
            folders = {asset: _inside(listing.parent, name) for asset, name in dict(saved["assets"]).items()}
            return cls(listing.parent, folders, dict(saved["reading"]), frozenset(saved.get("retired", ())))

        return _read(listing, book, cure)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        if (book := cls.at(path)) is None:
            raise InputError(
                f"{path} is not the folder of a book. Make one with `torchsej learn --ticker all`."
            )
        return book

    @classmethod
    def holding(cls, run: Path) -> Self | None:
        """The book that lists a run's folder, if there is one."""
        run = run if run.name not in ("", "..") else run.resolve()
        return book if (book := cls.at(run.parent)) and run in book.folders.values() else None

    @classmethod
    def create(cls, out: str | None, label: str, reading: Mapping[str, Any]) -> Self:
        """The book that is in `out` already, or an empty one there or under `runs/`."""
        path = Path(out or Path("runs", f"{_folder_name(label)}-{datetime.now():%Y%m%d-%H%M%S}")).expanduser()
        if book := cls.at(path):
            return book
        names = [entry.name for entry in path.iterdir()] if path.is_dir() else []
        if path.is_file() or any(x not in LOCK_FILES and partial_target(x) != _LIST for x in names):
            raise InputError(f"{path} already exists, and is no book. Choose another folder.")
        return cls(make_folder(path), reading=dict(reading))

    @contextmanager
    def held(self) -> Iterator[Self]:
        """The book as it now stands, with every other writer kept out."""
        with locked(self.path):
            yield self.at(self.path) or self

    @property
    def active(self) -> dict[str, Path]:
        """The folders of the assets that are not retired."""
        return {asset: folder for asset, folder in self.folders.items() if asset not in self.retired}

    def summary(self, asset: str) -> dict[str, Any]:
        """That of an asset's run. It is empty if the run has none yet, or a damaged one."""
        try:
            return _read(self.folders[asset] / "summary.json", dict, "")
        except (ValueError, OSError):  # the work on that asset says what is wrong, and stops no other
            return {}

    def assets_named(self, names: Iterable[str]) -> list[str]:
        """The assets that a user means, perhaps in another letter case."""
        found = {name: same_name(name, self.folders) for name in names}
        if unknown := [name for name, asset in found.items() if asset is None]:
            adding = command("torchsej", "learn", "FILE", "--ticker", unknown[0], "--out", self.path)
            raise InputError(f"The book has no asset {unknown[0]!r}. `{adding}` adds it.")
        return list(dict.fromkeys(filter(None, found.values())))

    def with_assets(self, assets: Iterable[str]) -> Self:
        """Each new asset gets a folder name that every system allows, and tells from the others."""
        folders = dict(self.folders)
        for asset in assets:
            taken, base = {path.name.casefold() for path in folders.values()}, _folder_name(asset)
            choices = (_unreserved(base if number == 1 else f"{base}-{number}") for number in count(1))
            name = next(x for x in choices if x.casefold() not in taken)
            folders.setdefault(asset, self.path / name)
        return replace(self, folders=folders)

    def write(self) -> None:
        assets = {asset: path.name for asset, path in self.folders.items()}
        listing = {"assets": assets, "retired": sorted(self.retired), "reading": self.reading}
        _write(self.path / _LIST, {"format_version": _FORMAT_VERSION, **listing})

    @property
    def resume_command(self) -> str:
        return f"`{command('torchsej', 'resume', self.path)}`"

    def pending(self) -> PendingWork | None:
        """The work that was begun and has not ended."""
        if not (path := self.path / _PENDING).is_file():
            return None
        return _read(
            path, lambda saved: PendingWork(**saved), "Delete it, and repeat the command that it is of."
        )

    def pending_data(self, work: PendingWork) -> str:
        """The price file, as it was when the work began."""
        return str(_inside(self.path / _PENDING.parent, work.copy)) if work.copy else work.data

    def require_whole(self, revising: Iterable[str] = ()) -> None:
        """Refuse a half-revised book, unless a new revision is of all the assets that the last one was of."""
        if (work := self.pending()) and work.revises and (self.active.keys() - revising) & {*work.assets}:
            raise InputError(
                f"A revision of {self.path} has not ended. Finish it with {self.resume_command}."
            )

    def begin(self, work: PendingWork) -> None:
        """Record the work in place of any earlier one. Only for the holder of the lock."""
        self.require_whole(work.assets if work.revises else ())
        folder, source = make_folder(self.path / _PENDING.parent), Path(work.data)
        if source.is_absolute() and source.is_file():
            work = replace(work, copy=_folder_name(f"{secrets.token_hex(4)}{''.join(source.suffixes[-2:])}"))
            with source.open("rb") as prices, atomic_write(folder / str(work.copy)) as copy:
                shutil.copyfileobj(prices, copy)
        self.write()
        _write(self.path / _PENDING, asdict(work))

    def end(self, but: Collection[str]) -> None:
        """Strike the work off, `but` for some assets."""
        if (work := self.pending()) and (left := [asset for asset in work.assets if asset in but]):
            return _write(self.path / _PENDING, asdict(replace(work, assets=left)))
        (self.path / _PENDING).unlink(missing_ok=True)
        return shutil.rmtree(self.path / _PENDING.parent, ignore_errors=True)


def _read(path: Path, build: Callable[[Any], Content], cure: str) -> Content:
    try:
        return build(parsed(json.loads, path.read_bytes(), path))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is damaged. {cure}") from None


def _write(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")


def _inside(folder: Path, name: str) -> Path:
    if not _ONE_NAME.fullmatch(name):
        raise ValueError(name)
    return folder / name


def _folder_name(asset: str) -> str:
    return re.sub(r"[^\w.-]+", "-", asset)[:60].strip(".-") or "asset"


def _unreserved(name: str) -> str:
    return f"_{name}" if _RESERVED.fullmatch(name) else name
