"""A row's date, as messages and reports write it."""

from datetime import datetime
from typing import Any

import numpy as np


def day(label: Any) -> str:
    """The date on the market's clock, with its time only if it has one. A row with no date has its number."""
    if isinstance(label, datetime):
        label = np.datetime64(label.replace(tzinfo=None))
    if not isinstance(label, np.datetime64):
        return f"observation {label}"
    return str(np.datetime_as_string(label, unit="s")).removesuffix("T00:00:00").replace("T", " ")
