"""Tables for the terminal, for a spreadsheet and for `--json`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchsej.plain_text import as_text, json_types

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """The rows in JSON's types, with the index if it has a name."""
    return json_types(table.reset_index(drop=not any(table.index.names)).to_dict("records"))


def shown(table: "pd.DataFrame", columns: Mapping[str, tuple[str, str]]) -> str:
    """Some columns as text: column -> (heading, format). The index leads."""
    import pandas as pd

    leading = {name: (name, "") for name in table.index.names if name}
    table, columns = table.reset_index(drop=not leading), leading | dict(columns)
    cells = [
        [heading, *("-" if pd.isna(x) or x == "" else format(x, form) for x in table[name])]
        for name, (heading, form) in columns.items()
    ]
    return aligned(cells, [pd.api.types.is_numeric_dtype(table[name]) for name in columns])


def aligned(columns: Iterable[Sequence[str]], numeric: Iterable[bool]) -> str:
    """Columns of text side by side, with words to the left and numbers to the right."""
    padded = []
    for cells, pad in zip(columns, (str.rjust if x else str.ljust for x in numeric), strict=True):
        width = max(map(len, cells))
        padded.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def write_csv(table: "pd.DataFrame", path: "Path") -> None:
    """With every name and cell `as_text`."""
    from torchsej.files import write_text

    table = table.reset_index(drop=not any(table.index.names)).rename(columns=as_text)
    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude=["number", "datetime"])}
    write_text(path, table.assign(**texts).to_csv(index=False, lineterminator="\n"))
