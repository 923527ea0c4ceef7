"""The folders that `price` and `calibrate` write, and reading a calibration back."""

import json
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Self

from torchsej.files import write_text
from torchsej.pricing.calibration import Calibration
from torchsej.runs.checkpoint import FORMAT_VERSION
from torchsej.runs.folder import RunFolder

_QUOTE_COLUMNS = "date maturity strike kind line forward discount price model_price implied_volatility"


def require_new(out: str | None) -> None:
    """Check `--out` before the work is done."""
    path = Path(out or "").expanduser()
    if out and (path.is_file() or (path.exists() and any(path.iterdir()))):
        raise ValueError(f"{out} already exists, and is not overwritten. Choose another --out.")


def new_folder(run: RunFolder, out: str | None, label: str) -> Path:
    """`out`, or else `label-1`, `label-2`, ... inside the run."""
    if out:
        require_new(out)
        (path := Path(out).expanduser()).mkdir(parents=True, exist_ok=True)
        return path
    for number in count(1):
        try:
            (path := run.path / f"{label}-{number}").mkdir()
            break
        except FileExistsError:
            continue
    return path


def write_calibration(
    folder: Path, fit: Calibration, dropped: dict[str, int], settings: dict[str, object]
) -> None:
    quotes = fit.quotes[[*_QUOTE_COLUMNS.split(), "model_volatility", "error"]]
    write_text(folder / "quotes.csv", quotes.to_csv(index=False, lineterminator="\n"))
    write_text(folder / "errors.csv", fit.errors().to_csv(lineterminator="\n"))
    summary = {
        "format_version": FORMAT_VERSION,
        **settings,
        "first_date": f"{fit.quotes.date.min():%Y-%m-%d}",
        "last_date": f"{fit.quotes.date.max():%Y-%m-%d}",
        "quotes": len(fit.quotes),
        "dropped": dropped,
        "premia": fit.premia,
        "free": fit.free,
        "rmse": fit.rmse,
        "objective": fit.objective,
        "converged": fit.converged,
        "notes": fit.notes,
    }
    write_text(folder / "calibration.json", json.dumps(summary, indent=2) + "\n")


@dataclass(frozen=True)
class SavedCalibration:
    """What `price` needs of a calibration."""

    model: str
    last_date: str
    premia: dict[str, float]
    free: dict[str, float]

    @classmethod
    def read(cls, given: str) -> Self:
        """From its folder or its `calibration.json`."""
        path = Path(given).expanduser()
        try:
            saved = json.loads((path / "calibration.json" if path.is_dir() else path).read_bytes())
            premia, free = ({name: float(x) for name, x in saved[key].items()} for key in ("premia", "free"))
            return cls(saved["model"], saved["last_date"], premia, free)
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                f"{given} holds no calibration. Give a folder from `torchsej calibrate`."
            ) from None
