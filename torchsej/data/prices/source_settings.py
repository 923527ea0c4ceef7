"""Record which file a run's returns came from. Loads no torch."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchsej.data.read_options import ReadOptions


def source_settings(data: str, options: ReadOptions) -> dict[str, Any]:
    """Where the returns are from, and how they are read, in the form that a config takes."""
    from torchsej.data.prices.builtin import NAMES

    reading = {name: value for name, value in asdict(options).items() if value is not None}
    return {"data": data if data in NAMES else str(Path(data).expanduser().resolve()), **reading}
