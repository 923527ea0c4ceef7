"""Writes that a crash or a full disk cannot leave half done, and tables that are safe in a spreadsheet."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as arrow
from pyarrow import compute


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


def csv_text(table: pd.DataFrame) -> str:
    """A table of numbers by date. A name that a spreadsheet would run as a formula gets an apostrophe."""
    names = [f"'{name}" if str(name).lstrip()[:1] in tuple("=+-@") else name for name in table.columns]
    header = table.iloc[:0].set_axis(names, axis=1).to_csv(index_label="date", lineterminator="\n")
    columns = [arrow.array(table.index.astype(str), arrow.string()), *(_cells(x) for _, x in table.items())]
    rows = compute.binary_join_element_wise(*columns, ",", null_handling="replace")
    return header + "".join(f"{row}\n" for row in rows.to_pylist())


def _cells(column: pd.Series) -> arrow.Array:
    """The shortest text that reads back exactly. With `to_csv`, this would be a sixth of a day's update."""
    cells = arrow.array(column).cast(arrow.string())
    if column.dtype.kind == "f" and (column == column.round()).any():  # else it might read back as integers
        return compute.replace_substring_regex(cells, r"^(-?\d+)$", r"\1.0")
    return cells
