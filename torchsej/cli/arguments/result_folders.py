"""The folders in which commands leave their results."""

from itertools import count
from pathlib import Path

from torchsej.runs.folder import RunFolder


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
