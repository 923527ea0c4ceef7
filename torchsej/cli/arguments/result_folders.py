"""The folders in which commands leave their results."""

from pathlib import Path

from torchsej.files import first_new_folder, make_folder
from torchsej.runs.folder import RunFolder


def require_new(out: str | None) -> None:
    """Check `--out` before the work is done."""
    path = Path(out or "").expanduser()
    if out and (path.is_file() or (path.exists() and any(path.iterdir()))):
        raise ValueError(f"{out} already exists, and is not overwritten. Choose another --out.")


def new_folder(run: RunFolder, out: str | None, label: str) -> Path:
    """`out`, or else `label-1`, `label-2`, ... inside the run."""
    require_new(out)
    if out:
        return make_folder(Path(out).expanduser())
    return first_new_folder(lambda number: run.path / f"{label}-{number}")
