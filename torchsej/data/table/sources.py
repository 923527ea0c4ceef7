"""Turn any source into a table. A file's kind is told by its first bytes, not by its name."""

import gzip
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from torchsej.data.read_options import ReadOptions
from torchsej.data.table.cells import MAX_BYTES, CellGrid, Table, check_size
from torchsej.data.table.layout import find_table
from torchsej.data.table.text import read_text
from torchsej.data.table.tickers import one_asset
from torchsej.data.table.workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series"

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"%PDF": "a PDF document",
    **{bytes([0x80, protocol]): "a pickle, which can run code when opened" for protocol in range(2, 6)},
}


def read_table(source: Source, options: ReadOptions) -> Table:
    """The rows of one asset in a file or a pandas object."""
    return one_asset(read_whole_table(source, options), options)


def read_whole_table(
    source: Source, options: ReadOptions, find: Callable[[CellGrid], Table] = find_table
) -> Table:
    """The table in a file or a pandas object. `find` picks it out of a text or a sheet."""
    if not isinstance(source, str | os.PathLike):
        from torchsej.data.table.frames import read_frame  # Only this and Parquet need pandas.

        return read_frame(source, f"pandas {type(source).__name__}")
    if "://" in str(source):
        raise ValueError(f"{source} is an address. Download the file and give its path.")
    path = Path(os.path.expanduser(source))
    try:
        if path.is_dir():
            raise ValueError(f"{str(source)!r} is a folder. Give the path of a file.")
        return _read_file(path, options, find)
    except FileNotFoundError:
        raise ValueError(f"There is no file {str(source)!r}. Check the path.") from None
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(
            f"{path.name} is damaged or incomplete ({error}). Download or save it again."
        ) from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from None


def _read_file(path: Path, options: ReadOptions, find: Callable[[CellGrid], Table]) -> Table:
    check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        magic = file.peek(4)[:4]
        for start, kind in _REFUSED.items():
            if magic.startswith(start):
                raise ValueError(f"{path.name} is {kind}. Save the data as CSV, xlsx or Parquet.")
        if magic == b"PAR1":
            from torchsej.data.table.frames import read_parquet

            return read_parquet(path)
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(file) as archive:
                # zipfile never unpacks more than a member declares.
                check_size(size=sum(member.file_size for member in archive.infolist()))
                if any(name.startswith("xl/") for name in archive.namelist()):
                    return read_workbook(file, options.sheet, find)
                data = _only_member(archive)
        else:
            data = (gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)
    check_size(size=len(data))
    return find(read_text(data, options.encoding, options.separator))


def _only_member(archive: zipfile.ZipFile) -> bytes:
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise ValueError(
            "This is neither an xlsx workbook nor a zip of one text file without a password. "
            "Unpack it, or save the data as CSV or xlsx."
        )
    return archive.read(members[0])
