"""The run folder, which every learning method writes in the same form."""

import json
import math
import pickle
import re
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
import yaml

from torchsej import __version__
from torchsej.inference.posterior import Posterior

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunFolder:
    """A directory that belongs to one run."""

    path: Path

    @classmethod
    def create(cls, out: str | None, label: str) -> Self:
        """Claim `out`, which must be new or empty, or else a new folder under `runs/`."""
        if out is not None:
            if folder := cls._claim(Path(out).expanduser()):
                return folder
            raise ValueError(
                f"{out} already exists, and a run never overwrites anything. Choose another --out."
            )
        name = re.sub(r"[^\w.-]+", "-", f"{label}-{datetime.now():%Y%m%d-%H%M%S}")
        paths = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
        return next(filter(None, map(cls._claim, paths)))

    @classmethod
    def open(cls, path: str) -> Self:
        """A finished run."""
        folder = cls(Path(path).expanduser())
        if not (folder.path / "summary.json").is_file():
            raise ValueError(f"{path} is not the folder of a finished run. Make one with `torchsej learn`.")
        if (version := folder.summary().get("format_version")) != FORMAT_VERSION:
            raise ValueError(f"{path} has format {version!r}, and this torchsej reads {FORMAT_VERSION}.")
        return folder

    @classmethod
    def _claim(cls, path: Path) -> Self | None:
        if path.is_file() or (path.exists() and any(path.iterdir())):
            return None
        path.mkdir(parents=True, exist_ok=True)
        try:
            cls(path).tensorboard.mkdir()  # of two processes that want one folder, only one can do this
        except FileExistsError:
            return None
        return cls(path)

    @property
    def tensorboard(self) -> Path:
        return self.path / "tensorboard"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    def write_config(self, config: dict[str, Any]) -> None:
        (self.path / "config.yaml").write_text(
            yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8"
        )

    def write_results(self, posterior: Posterior, seconds: float) -> None:
        """`summary.json` comes last: a folder that has one is complete."""
        posterior.returns.to_csv(self.path / "returns.csv", index_label="date", header=["log_return"])
        for name in ("parameters", "states", "evidence"):
            getattr(posterior, name).to_csv(self.path / f"{name}.csv", index_label="date")
        torch.save(_checkpoint(posterior), self.path / "checkpoint.pt")
        text = json.dumps(_finite(_summary(posterior, seconds)), indent=2, allow_nan=False)
        (self.path / "summary.json").write_text(text + "\n", "utf-8")

    def config(self) -> dict[str, Any]:
        return yaml.safe_load((self.path / "config.yaml").read_text("utf-8"))

    def summary(self) -> dict[str, Any]:
        return json.loads((self.path / "summary.json").read_text("utf-8"))

    def checkpoint(self) -> dict[str, Any]:
        path = self.path / "checkpoint.pt"
        try:
            return torch.load(path, weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError):
            raise ValueError(f"{path} is damaged, or holds more than tensors. Learn again.") from None

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(
            self.path / f"{name}.csv", index_col="date", parse_dates=True, float_precision="round_trip"
        )


def _summary(posterior: Posterior, seconds: float) -> dict[str, Any]:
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
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _checkpoint(posterior: Posterior) -> dict[str, Any]:
    """Tensors and plain values only, so that `torch.load(weights_only=True)` opens it."""

    def own(tensor: torch.Tensor) -> torch.Tensor:
        return (
            tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        )  # a view would save its base

    state = posterior.state
    return {
        "params": {name: own(value) for name, value in posterior.params.items()},
        "weights": own(posterior.weights),
        "state": {name: own(state.values[name]) for name in state.carried},
        "state_log_weights": own(state.log_weights),
        "draws_by_date": {name: own(value) for name, value in posterior.draws_by_date.items()},
    }
