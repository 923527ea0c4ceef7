"""`learn` and `update` of a book: the file is read once, and the assets are shared among processes."""

import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchsej.cli import work
from torchsej.cli.arguments.data import read_options
from torchsej.cli.arguments.model import chosen_model, chosen_seed
from torchsej.cli.output import evening
from torchsej.cli.output.tables import shown
from torchsej.cli.pool import completed
from torchsej.data.prices.source_settings import source_settings
from torchsej.data.read_options import ALL_TICKERS, ReadOptions
from torchsej.quoting import command
from torchsej.runs.cluster import Cluster

if TYPE_CHECKING:
    import pandas as pd

    from torchsej.models.model import Model
    from torchsej.runs.book import BookFolder

_models: "dict[str, Model]" = {}
_COLUMNS = {
    "observations": ("returns", ",.0f"),
    "last_date": ("to", ""),
    "added": ("new", ",.0f"),
    "return": ("last return", "+.2%"),
    "its_value_at_risk": ("its VaR 1%", ".2%"),
    "verdict": ("breached", ""),
    **{name: (f"next {heading}", ".2%") for name, heading in list(evening.NEXT.items())[:2]},
}


def learn_book(arguments: Namespace, options: dict[str, Any]) -> dict[str, Any] | None:
    """Learn each asset by the method's `options`. None if DATA and --ticker are of one asset."""
    reading = read_options(arguments)
    if not reading.several_tickers or len(assets := _read(arguments.data, reading, say=True)) < 2:
        return None

    from torchsej.inference.options import method_options
    from torchsej.runs.book import BookFolder

    _require_plain(arguments)
    method_options(arguments.method, options)
    model, seed = chosen_model(arguments, 252), chosen_seed(arguments)
    if model.observed is not None or model.covariates:
        raise ValueError(f"A book takes a model of returns alone, and {model.name} reads other columns.")
    kept = {name: x for name, x in asdict(reading).items() if x is not None and name not in ("ticker", "end")}
    label = f"{model.name}-{Path(arguments.data).stem}"
    book = BookFolder.for_learning(arguments.out, label, kept).with_assets(assets)
    again = f"If it is interrupted, repeat the command with {command('--out', book.path)}."
    print(f"Learning {model.name} for {len(assets):,} assets. {again}", file=sys.stderr)
    settings = {name: arguments[name] for name in ("model", "model_options", "priors", "method")}
    how = {"device": arguments.device, "checkpoint_every": arguments.checkpoint_every}
    jobs = {
        asset: partial(_learned, book.folders[asset], returns, settings, how, options | {"seed": seed})
        for asset, returns in assets.items()
    }
    return _reported(book, jobs, arguments.devices)


def update_book(arguments: Namespace) -> dict[str, Any] | None:
    """Update every asset, or those of --ticker. None if RUN is no book."""
    from torchsej.data.table.wide import same_name
    from torchsej.runs.book import BookFolder

    if (book := BookFolder.at(arguments.run)) is None:
        return None
    if arguments.data is None:
        raise ValueError("Give the new data: a file with the prices of the book's assets.")
    _require_plain(arguments)
    changes = {x.name: arguments[x.name] for x in fields(ReadOptions) if arguments[x.name] is not None}
    asked = changes.pop("ticker", ALL_TICKERS)
    asked = list(book.folders) if asked == ALL_TICKERS else [asked] if isinstance(asked, str) else asked
    names = {name: same_name(name, book.folders) for name in asked}
    if unknown := [name for name, asset in names.items() if asset is None]:
        raise ValueError(
            f"The book has no asset {unknown[0]!r}. Add it with `torchsej learn --out {book.path}`."
        )
    kept = {x.name: book.reading[x.name] for x in fields(ReadOptions) if x.name in book.reading}
    assets = {}
    with suppress(ValueError):  # each run then reads its own part, so that one asset's fault stops no other
        assets = _read(arguments.data, ReadOptions(**kept | changes, ticker=ALL_TICKERS), say=False)
    how = {name: arguments[name] for name in ("check", "revise", "model", "device", "checkpoint_every")}
    jobs = {
        asset: partial(_updated, book.folders[asset], assets.get(asset), arguments.data, changes, how)
        for asset in filter(None, names.values())
    }
    return _reported(book, jobs, arguments.devices)


def _require_plain(arguments: Namespace) -> None:
    cluster = Cluster.of(arguments.devices, arguments.num_nodes)
    if cluster.nodes > 1 or cluster.elastic:
        raise ValueError("A book's assets are shared among one machine's processes. Use --devices alone.")
    if given := [name for name in ("implied", "realised") if arguments.get(name)]:
        raise ValueError(
            f"--{given[0]} is of one asset. Learn that asset alone, and give its run to `risk` too."
        )


def _read(data: str, options: ReadOptions, *, say: bool) -> "dict[str, pd.Series]":
    """Each asset's returns, as if it had been read alone. `say` gives the warnings if there are several."""
    import pandas as pd

    from torchsej.data.prices.returns import read_returns

    readings, found = read_returns(data, options)
    assets = {}
    for asset, reading in readings.items():
        assets[asset] = pd.Series(
            reading.returns, pd.DatetimeIndex(reading.dates, name="date"), name="log_return"
        )
        assets[asset].attrs = {
            "periods_per_year": reading.periods_per_year,
            "warnings": reading.warnings,
            "source": source_settings(data, replace(options, ticker=asset)),
        }
    for message in found if say and len(assets) > 1 else ():
        warnings.warn(message, stacklevel=1)
    return assets


def _learned(
    folder: Path, returns: "pd.Series", settings: dict[str, Any], how: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    from torchsej import ConvergenceWarning, learn, resume
    from torchsej.runs.folder import RunFolder
    from torchsej.runs.settings import config_of

    warnings.simplefilter("ignore", ConvergenceWarning)  # the result has them
    if RunFolder(folder).checkpoint_path.is_file():
        if work.is_finished(str(folder))[0]:
            warnings.warn("The book has its run already, which is kept as it is.", stacklevel=1)
        own = settings["model"] if ":" in settings["model"] else None
        return _row(resume(folder, model=own, progress=False, **how))
    model = chosen_model(Namespace(**settings), returns.attrs["periods_per_year"])
    model = _model(config_of(model), settings["model"])
    return _row(
        learn(model, returns, method=settings["method"], out=folder, progress=False, **how, **options)
    )


def _updated(
    folder: Path, returns: "pd.Series | None", data: str, reading: dict[str, Any], how: dict[str, Any]
) -> dict[str, Any]:
    from torchsej import ConvergenceWarning, update
    from torchsej.runs.folder import RunFolder

    warnings.simplefilter("ignore", ConvergenceWarning)
    summary = RunFolder.open(folder).summary()
    how = how | {"model": _model(RunFolder(folder).config(), how["model"])}
    known = evening.known_returns(folder, how["model"])
    # A file that begins on the run's last date shows by its first price that no day is missing.
    if returns is None or f"{returns.index[0]:%Y-%m-%d}" > summary["last_date"]:
        posterior = update(folder, data, reading=reading, progress=False, **how)
    else:
        posterior = update(folder, returns[summary["first_date"] :], progress=False, **how)
    added = len(posterior.returns) - summary["observations"]
    for message in returns.attrs["warnings"] if returns is not None and added else ():
        if not any(note.endswith(message) for note in summary["notes"]):
            warnings.warn(message, stacklevel=1)
    return _row(posterior, known) | {"added": added}


def _model(config: dict[str, Any], named: str | None) -> "Model":
    """Assets with the same settings share a model, and with it whatever that has worked out and kept."""
    from torchsej.runs.settings import MODEL_SETTINGS, model_of

    key = repr([named, *(config[name] for name in MODEL_SETTINGS)])
    if key not in _models:
        _models[key] = model_of(config, named)
    return _models[key]


def _row(posterior: Any, known: evening.Known | None = None) -> dict[str, Any]:
    from torchsej.runs.folder import RunFolder

    summary = RunFolder(posterior.run_folder).summary()
    return {"run": str(posterior.run_folder), **summary, **evening.figures(posterior, summary, known)}


def _reported(
    book: "BookFolder", jobs: Mapping[str, Callable[[], Any]], processes: int | None
) -> dict[str, Any]:
    """Do the jobs and print a row for each asset. One that fails stops no other, and is named at the end."""
    from torchsej.data.table.cells import list_names

    rows, faults = {}, dict[str, list[str]]()
    for number, (asset, done) in enumerate(completed(jobs, processes), 1):
        print(f"{number} of {len(jobs)}: {asset}{' failed' * bool(done.error)}", file=sys.stderr)
        for message in (*done.warnings, *(done.result["problems"] if done.result else ())):
            warnings.warn(f"For {asset!r}: {message}", stacklevel=1)
        if done.error:
            faults.setdefault(done.error, []).append(asset)
        else:
            rows[asset] = done.result
    if rows := {asset: rows[asset] for asset in jobs if asset in rows}:
        print(f"{_table(rows)}\n\nNext: {command('torchsej', 'risk', book.path, '--positions', 'FILE')}")
    if faults:
        causes = "".join(f"\nFor {list_names(assets)}: {error}" for error, assets in faults.items())
        raise ValueError(f"{len(jobs) - len(rows)} of {len(jobs)} assets failed.{causes}")
    return {"book": str(book.path), "converged": all(x["converged"] for x in rows.values()), "assets": rows}


def _table(rows: Mapping[str, dict[str, Any]]) -> str:
    import pandas as pd

    flat, remarks = {}, []
    for asset, row in rows.items():
        flat[asset] = row | (row["next_risk"] or {})
        if new := row["new_returns"]:
            last = new[-1]
            flat[asset] |= {"return": last["return"], "its_value_at_risk": last["value_at_risk_01"]}
            flat[asset]["verdict"] = evening.verdict(last["breached"])
        if row["revised_from"]:
            remarks.append(f"{asset} was revised, and learned again from {row['revised_from']}.")
        if earlier := [day["date"] for day in new[:-1] if day["breached"]]:
            remarks.append(f"{asset} breached its VaR 1% on {', '.join(earlier)}.")
    table = pd.DataFrame.from_dict(flat, "index").rename_axis("asset")
    if behind := list(table.index[table.last_date < table.last_date.max()]):
        remarks.append(f"No return on {table.last_date.max()}: {', '.join(behind)}.")
    return "\n".join([shown(table, {name: x for name, x in _COLUMNS.items() if name in table}), *remarks])
