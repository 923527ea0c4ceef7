"""Open the runs of a book, or of several books and run folders, by asset."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

from torchsej.book_risk.book import AssetRuns
from torchsej.messages import InputError, Message
from torchsej.models.model import Model
from torchsej.quoting import command
from torchsej.runs.books.folder import BookFolder
from torchsej.runs.entry import load_run
from torchsej.runs.folder import RunFolder
from torchsej.runs.posterior import Posterior


def load_book(path: str | os.PathLike[str], *, model: Model | str | None = None) -> dict[str, Posterior]:
    """Open the runs from `torchsej learn --ticker all`, by asset. `model` is as for `load_run`.

    Retired assets are left out. A book whose revision was interrupted is refused until it has been resumed.
    """
    book = BookFolder.open(path)
    book.require_whole()
    runs = {asset: _whole_run(folder, model) for asset, folder in book.active.items()}
    return AssetRuns(runs, _retired(book))


def load_assets(paths: Iterable[str], own_models: Collection[str] = ()) -> AssetRuns:
    """The runs in some books, and in run folders that are named after their assets.

    A run that cannot be opened is `unavailable`, so it stops only a caller who needs it.
    """
    found = AssetRuns({}, {})
    for path in map(Path, paths):
        if book := BookFolder.at(path):
            folders = book.active
            found.unavailable |= _retired(book)
        else:
            run = RunFolder.find(path).path
            folders, book = {run.resolve().name: run}, BookFolder.holding(run)
        if book:
            book.require_whole()
        for asset, folder in folders.items():
            if asset in found:
                raise InputError(f"There are two runs of {asset!r}. Give each asset once.")
            try:
                name = RunFolder(folder).config()["model"] if RunFolder(folder).has_results else None
                found[asset] = _whole_run(folder, name if name in own_models else None)
            except ValueError as error:
                found.unavailable[asset] = Message(error)
    return found


def _whole_run(path: Path, model: Model | str | None) -> Posterior:
    folder = RunFolder(path)
    if folder.has_results:
        run = load_run(path, model=model)
        if len(run.returns) >= folder.summary()["observations"]:  # a revision takes a run back in time
            return run
    raise InputError(folder.unfinished)


def _retired(book: BookFolder) -> dict[str, Message]:
    return {
        asset: Message(
            "That asset is retired, so its run is not kept up to date. Take the position out, or bring the "
            f"asset back with `{command('torchsej', 'update', book.path, '--reinstate', asset)}`."
        )
        for asset in book.retired
    }
