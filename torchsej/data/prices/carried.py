"""The reader's warnings, as the notes that stay with a run."""

from collections.abc import Sequence
from typing import Any

from torchsej.data.prices.diagnostics import LATE_START

#: Opens each such note, and tells it from the notes about the sampler.
ABOUT_THE_DATA = "About the data: "


def data_notes(data: Any, earlier: Sequence[str] = (), known: Any = None) -> list[str]:
    """The notes for the warnings that `load_returns` left on `data`.

    In an update they join the `earlier` notes about the `known` returns. If `data` reach back as far as
    those, their own warnings describe the whole series, and replace the earlier ones.
    """
    found = getattr(data, "attrs", {}).get("warnings", [])
    # A late start concerns the dates that were asked for, and not the returns.
    notes = [ABOUT_THE_DATA + text for text in found if LATE_START not in text]
    if notes and known is not None and data.index.dtype.kind == "M" and known.index[0] in data.index:
        return notes
    return list(dict.fromkeys([*earlier, *notes]))
