"""What a part of a study works with: its series, and its runs, which are learned, resumed or reused."""

import io
import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import torchsej as sej
from experiments.studies.plan import Plan, require_among
from torchsej.cli.main import main as torchsej

_BUILT_IN = ("sp500",)
_COMPARED_OTHERWISE = ("data", "start", "end", "priors", "device")


class SkippedError(Exception):
    """Something that a result needs is not there, and the study goes on without that result."""


@dataclass
class Workspace:
    """`chosen` are the runs that may be used, if not all. `used` and `skipped` are filled for the page."""

    plan: Plan
    out: Path
    data: Path | None = None
    chosen: Sequence[str] | None = None
    used: dict[str, sej.Posterior] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    _made: dict[str, Path] = field(default_factory=dict)

    @contextmanager
    def optional(self) -> Iterator[None]:
        """Leave the block, and note why, if it lacks a file or a run."""
        try:
            yield
        except SkippedError as reason:
            if str(reason) not in self.skipped:
                self.skipped.append(str(reason))

    def file(self, name: str) -> Path:
        """`name.csv` as the study made it, or else in `--data` or one of its subfolders."""
        if name in self._made:
            return self._made[name]
        found = (
            [*self.data.glob(f"{name}.csv"), *sorted(self.data.glob(f"*/{name}.csv"))] if self.data else []
        )
        if not found:
            raise SkippedError(f"all that needs {name}.csv. Put it in a folder, and give that as --data.")
        return found[0]

    def provide(self, name: str, table: pd.DataFrame) -> Path:
        """Write a series that the study makes itself, so that a run can name it as its `data`."""
        (folder := self.out / "data").mkdir(exist_ok=True)
        self._made[name] = folder / f"{name}.csv"
        table.to_csv(self._made[name], index_label="date")
        return self._made[name]

    def returns(self, name: str, start: Any = None, end: Any = None) -> pd.Series:
        start, end = (None if day is None else str(day) for day in (start, end))
        return sej.load_returns(self._source(name), start=start, end=end)

    def sample(self, run: str) -> pd.Series:
        """The returns that a run learns from, whether or not it has been run."""
        settings = self._settings(run)
        return self.returns(settings["data"], settings.get("start"), settings.get("end"))

    def run(self, name: str, replication: int | None = None) -> sej.Posterior:
        """The finished run. A replication has its own folder, seed and series, `<data>-<replication>`."""
        settings = self._settings(name)
        if self.chosen is not None and name not in self.chosen:
            raise SkippedError(f"all that needs the run {name}, which --runs leaves out.")
        if replication is not None:
            name = f"{name}-{replication}"
            settings |= {"data": f"{settings['data']}-{replication}", "seed": settings["seed"] + replication}
        if name not in self.used:
            returns = self.returns(settings["data"], settings.get("start"), settings.get("end"))
            settings["data"] = self._source(settings["data"])
            self.used[name] = _finished(self.folder(name), settings, returns)
        return self.used[name]

    def runs(self, names: Iterable[str]) -> dict[str, sej.Posterior]:
        """Those of the runs that can be had."""
        found = {}
        for name in names:
            with self.optional():
                found[name] = self.run(name)
        return found

    def folder(self, run: str) -> Path:
        return self.out / "runs" / run

    def _settings(self, run: str) -> dict[str, Any]:
        require_among("run", [run], self.plan.runs)
        return dict(self.plan.runs[run])

    def _source(self, name: str) -> str:
        return name if name in _BUILT_IN else str(self.file(name))


def call(*words: Any) -> dict[str, Any]:
    """Run a `torchsej` command, and give what it reports."""
    with redirect_stdout(io.StringIO()) as printed:
        code = torchsej([*map(str, words), "--json"])
    if code == 130:
        raise KeyboardInterrupt
    if code not in (0, 3):  # the page reports a run that has not converged
        raise ValueError(f"`torchsej {words[0]}` failed for the reason above, so the study stops.")
    return json.loads(printed.getvalue())


def _finished(folder: Path, settings: Mapping[str, Any], returns: pd.Series) -> sej.Posterior:
    if (folder / "config.yaml").is_file():
        _require_same(folder, _changed(yaml.safe_load((folder / "config.yaml").read_bytes()), settings))
    if (folder / "checkpoint.pt").is_file():
        call("resume", folder)  # which leaves a finished run as it is
    else:
        with tempfile.TemporaryDirectory() as scratch:
            (config := Path(scratch, "run.yaml")).write_text(yaml.safe_dump(dict(settings)), "utf-8")
            call("learn", "--config", config, "--out", folder)
    posterior = sej.load_run(folder)
    same = posterior.returns.index.equals(returns.index) and np.allclose(
        posterior.returns, returns, atol=1e-9
    )
    _require_same(folder, [] if same else ["returns"])
    return posterior


def _changed(saved: Any, settings: Mapping[str, Any]) -> list[str]:
    """The settings in which a run differs from what is asked for."""
    if not isinstance(saved, dict):
        return ["config.yaml"]
    wanted = {"method": "resample-move", **settings}
    if changed := [k for k, x in wanted.items() if k not in _COMPARED_OTHERWISE and saved.get(k) != x]:
        return changed
    # A prior has many spellings, but only one sample for a given seed.
    old, new = (
        sej.get_model(x["model"], priors=x.get("priors"), **x.get("model_options", {})).sample_prior(
            8, seed=0
        )
        for x in (saved, settings)
    )
    return [f"prior of {name}" for name in new if not np.allclose(old[name], new[name], rtol=1e-4, atol=0)]


def _require_same(folder: Path, changed: Sequence[str]) -> None:
    if changed:
        raise ValueError(
            f"{folder} differs from the config in its {', '.join(changed)}. Move that run away, or choose "
            "another --out."
        )
