"""What a risk figure is asked for: its levels, and the position that it is of."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchsej.messages import InputError, Option

#: The tail probabilities that every table of risk has, by the suffix of their columns.
RISK_LEVELS = {"01": 0.01, "05": 0.05}
#: With t errors a price has no mean, so a short position's expected shortfall would be infinite. A log return
#: that is more than this above the one at the value at risk therefore counts as only this much more.
LARGEST_EXCESS = math.log(10)

_LEAST_LEVEL = 1e-4


def risk_levels(levels: Any = None) -> dict[str, float]:
    """`RISK_LEVELS` and those given, in order, by suffix: "025" for 0.025 and "10" for 0.1."""
    found = dict(RISK_LEVELS)
    for level in np.ravel(np.array([] if levels is None else levels, object)):
        if not (isinstance(level, Real) and _LEAST_LEVEL <= float(level) <= 0.5):
            raise ValueError(
                f"A level is the chance of a larger loss, from {_LEAST_LEVEL:g} to 0.5, not {level!r}. "
                "For 97.5%, give 0.025."
            )
        digits = f"{float(level):.8f}"[2:].rstrip("0").ljust(2, "0")
        found[digits] = float(f"0.{digits}")
    return dict(sorted(found.items()))


def levels_in(table: pd.DataFrame) -> dict[str, float]:
    """The levels of a table's columns of value at risk, as from `risk_levels`."""
    matches = (re.fullmatch(r"value_at_risk_(\d+)", str(column)) for column in table.columns)
    return dict(sorted((match[1], float(f"0.{match[1]}")) for match in matches if match))


def checked_position(position: Any) -> float | None:
    if position is None:
        return None
    if isinstance(position, bool) or not (isinstance(position, Real) and 0 < abs(float(position)) < math.inf):
        raise InputError(
            Option("position"), f" must be an amount of money, negative if short, and not {position!r}."
        )
    return float(position)


def losses(returns: Any, position: float | None) -> Any:
    """Of log returns: in money for a position, and otherwise in log return."""
    return -returns if position is None else -position * np.expm1(returns)


def money_format(position: float) -> str:
    """A format with enough decimals for the losses of a position of this size."""
    return f",.{max(4 - math.floor(math.log10(abs(position))), 0)}f"
