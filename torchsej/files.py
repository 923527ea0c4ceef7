"""Folders and their locks, writes that a crash cannot leave half done, and tables safe in a spreadsheet."""

import errno
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as arrow
from filelock import AcquireReturnProxy, FileLock, SoftFileLease, Timeout
from pyarrow import compute

from torchsej.messages import InputError, Option
from torchsej.plain_text import as_text

#: A folder's lock, and the lease that stands in for it on a file system with no `flock`.
LOCK_FILES = ".lock", ".lease"
_LEASE_SECONDS = 15.0
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_POWERS = np.array([float(10**n) for n in range(23)])
_READ_ONLY = errno.EACCES, errno.EPERM, errno.EROFS


def make_folder(path: Path, *, exist_ok: bool = True) -> Path:
    """Make a folder for results, with its parents."""
    try:
        path.mkdir(parents=True, exist_ok=exist_ok)
    except OSError as error:
        if error.errno not in _READ_ONLY:
            raise
        cure = "Choose a folder that you may write in, with ", Option("out", ...), "."
        raise InputError(f"Cannot make {path}: {error.strerror}. ", *cure) from None
    return path


def first_new_folder(name_of: Callable[[int], Path]) -> Path:
    """Make the first of `name_of(1)`, `name_of(2)`, ... that does not exist."""
    for path in map(name_of, count(1)):
        with suppress(FileExistsError):
            make_folder(path, exist_ok=False)
            break
    return path


def locked(folder: Path) -> AcquireReturnProxy:
    """Keep every other writer out of a folder during a `with` block. The lock ends with its process.

    A lease ends once its holder has stopped renewing it, which another machine can tell too. The marker file
    that filelock would use in its place stays for ever after a crash on another machine.
    """
    lock, lease = (folder / name for name in LOCK_FILES)
    try:
        try:
            return FileLock(lock, fallback_to_soft=False).acquire(blocking=False)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            return SoftFileLease(lease, lease_duration=_LEASE_SECONDS).acquire(1.2 * _LEASE_SECONDS)
    except Timeout:
        raise InputError(f"Another process is working on {folder}. Wait for it to end.") from None
    except OSError as error:
        if error.errno not in _READ_ONLY:
            raise
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Work on a copy of it.") from None


def partial_target(name: str) -> str | None:
    """The file that `atomic_write` was writing under this name, or None if it is not such a name."""
    return (match := re.fullmatch(r"\.(.+)\.\d+\.partial", name)) and match[1]


@contextmanager
def named_failure(path: Path) -> Iterator[None]:
    """Say which file could not be written, as the system's own error for a full disk does not."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from error


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended and the bytes are on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with named_failure(path):
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a directory
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def write_text(path: Path, text: str) -> None:
    """Write the text atomically, in UTF-8."""
    with atomic_write(path) as file:
        file.write(text.encode())


def csv_text(table: pd.DataFrame, digits: int | None = None) -> str:
    """A table of numbers by date. A name that a spreadsheet would run as a formula gets an apostrophe.

    The numbers read back exactly, unless they are rounded to some significant `digits`. A `return` never is.
    """
    header = table.iloc[:0].rename(columns=as_text).to_csv(index_label="date", lineterminator="\n")
    columns = [_cells(x.to_numpy(), None if name == "return" else digits) for name, x in table.items()]
    dates = arrow.array(table.index.astype(str), arrow.string())
    rows = compute.binary_join_element_wise(dates, *columns, ",", null_handling="replace")
    return header + "".join(f"{row}\n" for row in rows.to_pylist())


def extend_csv(
    path: Path, rows_from: Callable[[int], pd.DataFrame], most_kept: int, digits: int | None
) -> None:
    """Write the table `rows_from(0)` atomically, as `csv_text` does.

    A file of up to `most_kept` rows is only added to, if its header and its last row are the table's.
    """
    old = path.read_bytes() if most_kept and path.is_file() else b""
    if old.endswith(b"\n") and 0 < (kept := old.count(b"\n") - 1) <= most_kept:
        header, last, *new = csv_text(rows_from(kept - 1), digits).encode().splitlines(True)
        if old.startswith(header) and _same_row(old[old.rindex(b"\n", 0, -1) + 1 :], last):
            with atomic_write(path) as file:
                return file.writelines([old, *new])
    return write_text(path, csv_text(rows_from(0), digits))


def _same_row(*lines: bytes) -> bool:
    """To seven digits, since one of the two may have been rounded."""
    (date, *cells), (other_date, *others) = (line.strip().split(b",") for line in lines)
    with suppress(ValueError):
        ours, theirs = ([float(cell or "nan") for cell in row] for row in (cells, others))
        return date == other_date and np.allclose(ours, theirs, rtol=1e-7, atol=0, equal_nan=True)
    return False


def _cells(column: np.ndarray, digits: int | None) -> arrow.Array:
    """The shortest text of each number, many times as fast as from `to_csv`."""
    if column.dtype.kind != "f":
        return arrow.array(column, from_pandas=True).cast(arrow.string())
    column = column if digits is None else _rounded(column, digits)
    cells = arrow.array(column, from_pandas=True).cast(arrow.string())
    if (column == column.round()).any():  # else it might read back as integers
        return compute.replace_substring_regex(cells, r"^(-?\d+)$", r"\1.0")
    return cells


@np.errstate(all="ignore")
def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """To significant `digits`, wherever a float has the exact power of ten to do that with."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    possible = (places >= 0) & (places < len(_POWERS))
    power = _POWERS[np.where(possible, places, 0).astype(int)]
    return np.where(possible, np.rint(values * power) / power, values)
