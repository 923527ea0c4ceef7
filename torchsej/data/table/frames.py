"""pandas objects and Parquet files, whose columns are already named."""

from numbers import Real
from pathlib import Path

import pandas as pd

from torchsej.data.table.cells import Cell, Origin, Table, check_size


def read_frame(data: pd.DataFrame | pd.Series, description: str) -> Table:
    """A table of the index, unless it only counts rows, and the columns. Rows are numbered from 1."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise ValueError(f"Cannot read a {type(data).__name__}. Give a path, a DataFrame or a dated Series.")
    frame = (
        data.to_frame(name="value" if data.name is None else data.name)
        if isinstance(data, pd.Series)
        else data
    )
    check_size(rows=len(frame), cells=frame.size)
    if frame.empty:
        raise ValueError(f"The {description} is empty.")
    levels = [] if isinstance(frame.index, pd.RangeIndex) else range(frame.index.nlevels)
    indices = [frame.index.get_level_values(level).to_series() for level in levels]
    names = [index.name or "index" for index in indices] + list(frame.columns)
    columns = indices + [column for _, column in frame.items()]
    headers = [tuple(map(str, name)) if isinstance(name, tuple) else (str(name),) for name in names]
    rows = list(zip(*map(_cells, columns), strict=True))
    return Table(rows, range(1, len(rows) + 1), Origin(description), headers)


def read_parquet(path: Path) -> Table:
    """The table in a Parquet file, which is measured before it is read."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            about = file.metadata
            size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            check_size(size=size, rows=about.num_rows, cells=about.num_rows * about.num_columns)
            frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Download or save it again.") from None
    return read_frame(frame, "Parquet file")


def _cells(column: pd.Series) -> list[Cell]:
    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=float, na_value=float("nan")).tolist()
    if column.dtype.kind == "M":
        column = column.astype(str)
    return [
        ""
        if missing
        else float(value)
        if isinstance(value, Real) and not isinstance(value, bool)
        else str(value)
        for value, missing in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]
