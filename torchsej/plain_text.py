"""Results as other programs read them: strict JSON, and cells that stay text in a spreadsheet."""

import json
import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import PurePath
from typing import Any


def json_text(result: Any) -> str:
    """Strict JSON, in which NaN and the infinities are null."""
    return json.dumps(json_types(result), indent=2, allow_nan=False)


def json_types(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_types, value))
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return json_types(value.tolist())
    return str(value) if isinstance(value, PurePath) else value


def as_text(cell: Any) -> Any:
    """What a spreadsheet would run as a formula gets an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
