"""`Observations`: a series with all that is known of it, from the reader to the run."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from torchsej.data.prices.frequency import ANOTHER_SPACING, SHOWS_SPACING, infer_frequency
from torchsej.data.table.date_spellings import is_date
from torchsej.data.table.dates import read_dates
from torchsej.data.table.frames import read_frame
from torchsej.messages import DataNote
from torchsej.observations.kinds import kinds_of

#: So many periods show on which days and at what hours a market trades.
SHOWS_HABITS = 20


@dataclass(frozen=True)
class Provenance:
    """Where a series came from, in the settings that a config takes.

    Attributes:
        reading: the file and the options that it was read with. Later files are read in the same way.
        whole: settings that give this very series again, or none if no file is known to hold it.
    """

    reading: dict[str, Any] = field(default_factory=dict)
    whole: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Observations:
    """A series, and what a pandas object would lose of it.

    Attributes:
        table: the values, as a Series, or a DataFrame if there are several columns. Its index holds
            increasing dates or whole numbers.
        periods_per_year: the frequency, or None if nothing shows it.
        notes: what a user of any result should know about these data.
        numbered: whether the values came with no index, so that `table` only counts them.
        opening: the date of the price from which the first return runs, if that is known.
        observed: how many of the leading columns a period needs in order to be complete.
        are_returns: whether those columns are returns, whose price can be stale.
    """

    table: Any
    periods_per_year: float | None = None
    source: Provenance = field(default_factory=Provenance)
    notes: tuple[DataNote, ...] = ()
    numbered: bool = False
    opening: pd.Timestamp | None = None
    observed: int = 1
    are_returns: bool = True

    @classmethod
    def of(cls, data: "Observations | pd.Series | pd.DataFrame") -> "Observations":
        """From a user's pandas object, with what `load_returns` noted on it.

        pandas copies those notes to whatever is computed from the object, so the noted file is not taken to
        hold these very values, and the noted frequency counts only until the dates show a lower one.
        """
        if isinstance(data, Observations):
            return data
        noted, index = data.attrs, _own_index(data.index)
        table = data.set_axis(pd.RangeIndex(len(data), name="observation") if index is None else index)
        table.attrs = {}
        periods = noted.get("periods_per_year")
        if isinstance(index, pd.DatetimeIndex) and len(index) > 1 and index.is_monotonic_increasing:
            shown = infer_frequency(clock_times(index)).periods_per_year
            as_read = noted.get("periods_by_dates", periods)
            days = index.normalize().nunique()
            margin = 1 if days >= SHOWS_HABITS else ANOTHER_SPACING if days >= SHOWS_SPACING else np.inf
            if periods is None or margin * shown < as_read:
                periods = shown
        reading = {name: x for name, x in noted.get("file", {}).items() if x is not None}
        notes = tuple(x for x in noted.get("warnings", ()) if isinstance(x, DataNote))
        return cls(table, periods, Provenance(reading), notes, numbered=index is None)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def dated(self) -> bool:
        return isinstance(self.index, pd.DatetimeIndex)

    @cached_property
    def kinds(self) -> np.ndarray:
        """uint8 `[T]`: each period's kind, such as `kinds.STALE`."""
        values = pd.DataFrame(self.table).to_numpy(float)[:, : self.observed]
        return kinds_of(values, are_returns=self.are_returns)

    def first(self, count: int) -> Self:
        """The first periods alone."""
        return self if count == len(self) else replace(self, table=self.table.iloc[:count])

    def noting(self, *notes: DataNote) -> Self:
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))


def clock_times(index: pd.DatetimeIndex) -> np.ndarray:
    """The times as the market's clock shows them."""
    return index.tz_localize(None).to_numpy()


def _own_index(index: pd.Index) -> pd.Index | None:
    """Dates in any of pandas' forms, or increasing whole numbers. Other labels say nothing about time."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        starts = index.to_timestamp()
        return index.to_timestamp(how="end").normalize() if starts.is_normalized else starts
    if index.inferred_type in ("date", "datetime", "string"):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601")
    counts = index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    if len(index) and not isinstance(index, pd.RangeIndex) and _spells_dates(index):
        with suppress(ValueError):
            return pd.DatetimeIndex(read_dates(read_frame(index.to_series(), "index"), [0], None).local)
    return index if counts else None


def _spells_dates(index: pd.Index) -> bool:
    """As 01/31/2020 does, or 20200131 and 202001. A year alone may as well be a count."""
    return all(is_date(x) or re.fullmatch(r"(19|20)\d\d[01]\d([0-3]\d)?", x) for x in map(str, index))
