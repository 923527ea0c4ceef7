"""Learn, update and resume a book. The file is read once, and the assets are shared among processes.

The work is recorded in the book before it begins. Each asset's part can be repeated from wherever it was
stopped, so resuming is doing the recorded work again.
"""

import logging
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchsej.data.prices.builtin import located
from torchsej.data.prices.returns import Reading, read_each, read_returns
from torchsej.data.read_options import ALL_TICKERS, MEASURES, ReadOptions
from torchsej.data.table.cells import NoReturnsError, list_names
from torchsej.data.table.wide import same_name
from torchsej.messages import InputError, Message, Option
from torchsej.observations.loading import observations_of
from torchsej.quoting import command
from torchsej.runs.books import asset_work
from torchsej.runs.books.folder import BookFolder, PendingWork
from torchsej.runs.books.pool import completed
from torchsej.runs.cluster import Cluster

_LOG = logging.getLogger("torchsej")

Readings = Mapping[str, Reading | ValueError]


@dataclass(frozen=True)
class BookOutcome:
    """By asset: the `rows` that describe the runs which were worked on, and why the others failed."""

    book: BookFolder
    rows: dict[str, dict[str, Any]]
    faults: dict[str, Message]

    def not_converged(self) -> list[str]:
        """Among all the assets that are not retired."""
        return [asset for asset in self.book.active if self.book.summary(asset).get("converged") is False]


def learn_book(
    data: str,
    reading: ReadOptions,
    model: dict[str, Any],
    out: str | None,
    keywords: dict[str, Any],
    **how: Any,
) -> BookOutcome | None:
    """Learn a run for each asset that the book in `out` lacks. None for one asset, unless `out` is a book.

    Args:
        model: its `name`, `priors` and `options`.
        keywords: those of `learn` that settle the result, such as `method`, `seed` and `draws`.
        how: `devices`, `num_nodes`, `device` and `checkpoint_every`. The processes share the assets.
    """
    adding = out is not None and BookFolder.at(out) is not None
    if not (adding or reading.several_tickers):
        return None
    readings, found = read_returns(data, reading)
    for column in filter(None, map(keywords.get, MEASURES)) if reading.ticker == ALL_TICKERS else ():
        readings.pop(same_name(column, readings) or "", None)
    if len(readings) < 2 and not adding:
        return None
    for message in found:
        warnings.warn(message, stacklevel=2)
    devices = _processes(how)
    asset_work.require_learnable(model, keywords)
    book = BookFolder.create(out, f"{model['name']}-{Path(data).stem}", _lasting(reading))
    with book.held() as book:
        book = _read_as_before(book.with_assets(readings), {"splits": reading.splits})[0]
        assets = [asset for asset in readings if asset in book.active]
        if kept := [asset for asset in assets if book.summary(asset)]:
            warnings.warn(
                f"The book has a run for {list_names(kept)} already, which is kept as it is.", stacklevel=2
            )
        work = PendingWork(assets, located(data), asdict(reading), keywords, model)
        book.begin(work)
        return _done(book, _jobs(book, work, readings, None, how), devices)


def update_book(
    book: BookFolder,
    data: str,
    reading: Mapping[str, Any],
    keywords: dict[str, Any],
    model: str | None,
    **how: Any,
) -> BookOutcome:
    """Update the assets that `reading` names as its `ticker`, or else all that are not retired.

    Args:
        reading: options of `load_returns`, where they differ from the book's.
        keywords: those of `update` that settle the result, such as `revise`.
        model, how: as for `resume_book`.
    """
    devices = _processes(how)
    with book.held() as book:
        changes = dict(reading)
        asked = changes.pop("ticker", ALL_TICKERS)
        names = book.active if asked == ALL_TICKERS else [asked] if isinstance(asked, str) else asked
        assets = book.assets_named(names)
        if retired := [asset for asset in assets if asset in book.retired]:
            raise InputError(f"{retired[0]!r} is retired. Bring it back with ", Option("reinstate", ...), ".")
        book, options = _read_as_before(book, changes)
        try:
            readings = _readings(book, assets, data, options)
        except ValueError as error:
            return BookOutcome(book, {}, dict.fromkeys(assets, Message(error)))
        work = PendingWork(assets, located(data), asdict(options), keywords)
        owed = earlier.assets if (earlier := book.pending()) and earlier.revises else []
        book.begin(work)
        return _done(book, _jobs(book, work, readings, model, how), devices, owed)


def resume_book(book: BookFolder, model: str | None, **how: Any) -> BookOutcome:
    """Finish the learning or the update that was interrupted, and every unfinished run.

    Args:
        model: for a book of your own model, its name as `package.module:Class`.
        how: `devices`, `num_nodes`, `device` and `checkpoint_every`. The processes share the assets.
    """
    devices = _processes(how)
    with book.held() as book:
        jobs = {asset: partial(asset_work.resume, path, model, how) for asset, path in book.active.items()}
        readings: Readings = {}
        if work := book.pending():
            if work.model and ":" in (name := work.model["name"]) and model != name:
                cure = "If you trust that code, name it again with ", Option("model", ...), "."
                raise InputError(f"The book is of the model {name!r}, which is not built in. ", *cure)
            work = replace(work, assets=[asset for asset in work.assets if asset in book.active])
            readings = _readings(book, work.assets, book.pending_data(work), ReadOptions(**work.reading))
            jobs |= _jobs(book, work, readings, model, how)
        return _done(book, jobs, devices, [x for x, own in readings.items() if isinstance(own, Reading)])


def retire_assets(book: BookFolder, retire: Iterable[str], reinstate: Iterable[str]) -> BookFolder:
    """Mark the assets that updates and risk pass over. Their runs are kept as they are."""
    with book.held() as book:
        retired = book.retired.union(book.assets_named(retire)).difference(book.assets_named(reinstate))
        (book := replace(book, retired=retired)).write()
        return book


def _processes(how: dict[str, Any]) -> int | None:
    """Take the processes out of `how`, since each asset has one."""
    cluster = Cluster.of(devices := how.pop("devices"), how.pop("num_nodes"))
    if cluster.nodes > 1 or cluster.elastic:
        raise InputError(
            "A book's assets are shared among one machine's processes. Use ", Option("devices"), " alone."
        )
    return devices


def _lasting(options: ReadOptions) -> dict[str, Any]:
    """The options that hold for later files too."""
    return {name: x for name, x in options.given().items() if name not in ("ticker", "end")}


def _read_as_before(book: BookFolder, changes: Mapping[str, Any]) -> tuple[BookFolder, ReadOptions]:
    """The book's own options with `changes`, and the book once it has noted the splits among them."""
    last = max(filter(None, (book.summary(asset).get("last_date") for asset in book.active)), default=None)
    options = ReadOptions.among(book.reading | {"ticker": ALL_TICKERS}).changed(changes, last=last)
    return replace(book, reading=book.reading | {"splits": options.splits}), options


def _readings(book: BookFolder, assets: list[str], data: str, options: ReadOptions) -> Readings:
    """Each asset's returns, or its own fault."""
    found = read_each(data, options)[0]
    others = [name for name in found if name not in book.folders]  # ABpC must not stand in for ABPC
    readings = {x: found[name] for x in assets if (name := x if x in found else same_name(x, others))}
    if others and (absent := [asset for asset in assets if asset not in readings]):
        with suppress(ValueError):  # a file with permanent identifiers shows an asset under its last ticker
            readings |= zip(absent, read_each(data, replace(options, ticker=absent))[0].values(), strict=True)
    lacking = InputError(
        f"{data} has no return for it, which takes two prices. If it is no longer listed, retire it with "
        f"`{command('torchsej', 'update', book.path, '--retire', 'ASSET')}`."
    )
    return {
        x: lacking if isinstance(own := readings.get(x, lacking), NoReturnsError) else own for x in assets
    }


def _jobs(
    book: BookFolder, work: PendingWork, readings: Readings, model: str | None, how: dict[str, Any]
) -> dict[str, Any]:
    jobs: dict[str, Any] = {}
    for asset in work.assets:
        folder, own = book.folders[asset], readings[asset]
        if isinstance(own, ValueError):
            jobs[asset] = partial(_refuse, Message(own))
            continue
        series = observations_of(own, work.data, replace(ReadOptions(**work.reading), ticker=asset))
        if work.model:
            jobs[asset] = partial(asset_work.learn, folder, series, work.model, work.keywords, how)
        else:
            jobs[asset] = partial(asset_work.update, folder, series, model, work.keywords, how)
    return jobs


def _refuse(reason: Message) -> None:
    raise InputError(reason)


def _done(
    book: BookFolder, jobs: Mapping[str, Callable[[], Any]], processes: int | None, owed: Collection[str] = ()
) -> BookOutcome:
    """An asset that fails stops no other.

    Its work stays in hand after a fault of the system, such as a full disk. So does work that is `owed` from
    an earlier command, which a mistake in this one must not cancel.
    """
    _LOG.info(f"Working on {len(jobs):,} assets. If that is interrupted, go on with {book.resume_command}.")
    ended = {}
    for number, (asset, job) in enumerate(completed(jobs, processes), 1):
        _LOG.info(f"{number} of {len(jobs)}: {asset}{' failed' * bool(job.error)}")
        for message in job.warnings:
            warnings.warn(Message(f"For {asset!r}: ", message), stacklevel=1)
        ended[asset] = job
    errors = {asset: error for asset in jobs if (error := ended[asset].error)}
    book.end(but=[asset for asset, error in errors.items() if asset in owed or isinstance(error, OSError)])
    rows = {asset: ended[asset].result for asset in jobs if asset not in errors}
    return BookOutcome(book, rows, {asset: Message(error) for asset, error in errors.items()})
