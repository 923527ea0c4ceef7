"""Tables for the terminal, for a spreadsheet and for `--json`."""

import json
import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd


def json_text(result: Any) -> str:
    """Strict JSON, in which NaN and the infinities are null."""
    return json.dumps(_plain(result), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return str(value) if isinstance(value, PurePath) else value


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """The rows in JSON's types, with the index if it has a name."""
    return _plain(table.reset_index(drop=not any(table.index.names)).to_dict("records"))


def shown(table: "pd.DataFrame", columns: Mapping[str, tuple[str, str]]) -> str:
    """Some columns as text: column -> (heading, format). The index leads."""
    import pandas as pd

    leading = {name: (name, "") for name in table.index.names if name}
    table, aligned = table.reset_index(drop=not leading), []
    for name, (heading, form) in (leading | dict(columns)).items():
        cells = [heading, *("-" if pd.isna(x) or x == "" else format(x, form) for x in table[name])]
        pad = str.rjust if pd.api.types.is_numeric_dtype(table[name]) else str.ljust
        aligned.append([pad(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))


def write_csv(table: "pd.DataFrame", path: "Path") -> None:
    """With every name and cell `as_text`."""
    from torchsej.files import write_text

    table = table.reset_index(drop=not any(table.index.names)).rename(columns=as_text)
    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude=["number", "datetime"])}
    write_text(path, table.assign(**texts).to_csv(index=False, lineterminator="\n"))


def as_text(cell: Any) -> Any:
    """What a spreadsheet would run as a formula gets an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
