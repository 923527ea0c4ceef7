"""The run folder, which every learning method writes in the same form."""

import json
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, Self

import pandas as pd
import yaml

from torchsej import __version__
from torchsej.files import (
    LOCK_FILES,
    csv_text,
    extend_csv,
    first_new_folder,
    make_folder,
    partial_target,
    write_text,
)
from torchsej.forecasting.one_step import next_risk
from torchsej.forecasting.predictions import predictions
from torchsej.inference.posterior import PosteriorData
from torchsej.nesting import parsed
from torchsej.plain_text import json_text
from torchsej.quoting import command
from torchsej.runs.books.folder import BookFolder
from torchsej.runs.checkpoint import FORMAT_VERSION, Checkpoint, require_format
from torchsej.runs.settings import repeating

_MARK, _SMOOTHED = ".publishing", ".smoothed"
#: Of the tables that are Monte Carlo estimates. The checkpoint has them in full.
_DIGITS = 8
#: The files of every finished run, but for its checkpoint, and those that only some have.
_RESULTS = (
    "config.yaml",
    "returns.csv",
    "parameters.csv",
    "states.csv",
    "evidence.csv",
    "summary.json",
    "report.html",
)
_OURS = (*_RESULTS, "checkpoint.pt", "forecasts.csv", _MARK, _SMOOTHED)


@dataclass(frozen=True)
class RunFolder:
    """A directory that belongs to one run."""

    path: Path

    @classmethod
    def create(cls, out: str | os.PathLike[str] | None, label: str) -> Self:
        """Make `out`, which must be new or empty, or else a new folder under `runs/`."""
        if out is not None:
            folder = cls(Path(out).expanduser())
            folder.require_empty()
            make_folder(folder.path)
            return folder
        name = re.sub(r"[^\w.-]+", "-", f"{label}-{datetime.now():%Y%m%d-%H%M%S}")
        return cls(first_new_folder(lambda number: Path("runs", name if number == 1 else f"{name}-{number}")))

    @classmethod
    def find(cls, path: str | os.PathLike[str]) -> Self:
        """A run, finished or not, in a format that this version reads."""
        folder = cls(Path(path).expanduser())
        if folder.has_results:
            require_format(folder.summary().get("format_version"), folder.path)
            if not folder.checkpoint_path.is_file():
                raise ValueError(
                    f"{folder.checkpoint_path} is missing. Restore it from a copy, or learn again."
                )
        elif not folder.checkpoint_path.is_file():
            raise ValueError(f"{path} is not the folder of a finished run. Make one with `torchsej learn`.")
        return folder

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """A run that has its results."""
        folder = cls.find(path)
        if not folder.has_results:
            raise ValueError(folder.unfinished)
        return folder

    @property
    def has_results(self) -> bool:
        """Whether the first learning has finished, though an update may have been interrupted since."""
        return (self.path / "summary.json").is_file()

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def checkpoint_path(self) -> Path:
        return self.path / "checkpoint.pt"

    @property
    def resume_command(self) -> str:
        """A run of a book is resumed with the book, whose other runs may be waiting for the same work."""
        return f"`{command('torchsej', 'resume', (BookFolder.holding(self.path) or self).path)}`"

    @property
    def unfinished(self) -> str:
        return f"{self.path} is an unfinished run. Finish it with {self.resume_command}."

    def require_empty(self) -> None:
        """Refuse a folder that holds anything but our lock and our own half-written files."""
        names = [entry.name for entry in self.path.iterdir()] if self.path.is_dir() else []
        if self.path.is_file() or any(
            name not in LOCK_FILES and partial_target(name) not in _OURS for name in names
        ):
            raise ValueError(
                f"{self.path} already exists, and a run never overwrites anything. Choose another folder."
            )

    @property
    def published(self) -> bool:
        """Whether the files are all there, and are those of the last finished checkpoint."""
        return not (self.path / _MARK).exists() and all((self.path / name).exists() for name in _RESULTS)

    def publish(self, saved: Checkpoint, posterior: PosteriorData) -> None:
        """Write every file of a finished run, one by one under a mark. Only for the holder of the lock."""
        from torchsej.report.page import report_page

        for entry in self.path.iterdir():  # what a process left that was killed as it wrote
            if partial_target(entry.name) in _OURS:
                entry.unlink()
        write_text(self.path / _MARK, "")
        self.write_config(saved)
        saved.write(self.checkpoint_path)
        self._write_tables(posterior)
        write_text(self.path / "summary.json", json_text(_summary(posterior, saved.seconds)) + "\n")
        zone = posterior.returns.index.tz
        forecasts = self.table("forecasts", zone) if (self.path / "forecasts.csv").is_file() else None
        page = report_page(posterior, self.summary(), self.config(), forecasts, self.path / _SMOOTHED)
        write_text(self.report, page)
        (self.path / _MARK).unlink()

    def write_config(self, saved: Checkpoint) -> None:
        config = repeating(saved.config, saved.data.source, self.path / "returns.csv")
        write_text(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    def _write_tables(self, posterior: PosteriorData) -> None:
        """`returns.csv` comes last, so that it tells which returns the other tables' old rows are of."""
        returns, column = posterior.returns, posterior.model.observed or "log_return"
        text = csv_text(returns if isinstance(returns, pd.DataFrame) else returns.to_frame(column))
        path = self.path / "returns.csv"
        same_past = path.is_file() and text.encode().startswith(path.read_bytes())

        def write(name: str, rows_from: Callable[[int], pd.DataFrame], digits: int | None) -> None:
            extend_csv(self.path / f"{name}.csv", rows_from, len(returns) * same_past, digits)

        write("parameters", lambda start: posterior.parameters.iloc[start:], _DIGITS)
        write("states", lambda start: posterior.states.iloc[start:], _DIGITS)
        write("evidence", lambda start: posterior.evidence.iloc[start:], None)
        if posterior.draws_by_date:
            try:
                write("forecasts", lambda start: predictions(posterior, start=start), _DIGITS)
            except (ValueError, NotImplementedError) as error:
                warnings.warn(f"There is no forecasts.csv for this model: {error}", stacklevel=1)
        write_text(path, text)

    def config(self) -> dict[str, Any]:
        return self._mapping("config.yaml", yaml.safe_load)

    def summary(self) -> dict[str, Any]:
        return self._mapping("summary.json", json.loads)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint.read(self.checkpoint_path)

    def table(self, name: str, zone: tzinfo | None = None) -> pd.DataFrame:
        """A table by date. The file has offsets from UTC, which do not tell the run's time `zone`."""
        table = pd.read_csv(self.path / f"{name}.csv", index_col="date")
        return table.set_axis(pd.to_datetime(table.index, utc=True, format="ISO8601").tz_convert(zone))

    def _mapping(self, name: str, parse: Any) -> dict[str, Any]:
        with suppress(ValueError, yaml.YAMLError):
            if isinstance(content := parsed(parse, (self.path / name).read_bytes(), name), dict):
                return content
        raise ValueError(
            f"{self.path / name} is damaged. Delete it, and {self.resume_command} writes it again."
        )


def require_dates(returns: pd.Series) -> None:
    if not isinstance(returns.index, pd.DatetimeIndex):
        raise ValueError(
            "A run folder needs dated returns. Give a Series with dates, or pickle the posterior."
        )


def _summary(posterior: PosteriorData, seconds: float) -> dict[str, Any]:
    dates = posterior.returns.index
    return {
        "format_version": FORMAT_VERSION,
        "torchsej_version": __version__,
        "model": posterior.model.name,
        "method": posterior.method,
        "observations": len(dates),
        "first_date": f"{dates[0]:%Y-%m-%d}",
        "last_date": f"{dates[-1]:%Y-%m-%d}",
        "periods_per_year": posterior.model.periods_per_year,
        "log_evidence": posterior.log_evidence,
        "sequential_log_evidence": posterior.sequential_log_evidence,
        "converged": posterior.converged,
        "problems": posterior.problems,
        "notes": posterior.notes,
        "particle_steps": posterior.particle_steps,
        "seconds": round(seconds, 1),
        "diagnostics": posterior.diagnostics,
        "parameters": posterior.summary().to_dict("index"),
        "next_risk": next_risk(posterior),
    }
