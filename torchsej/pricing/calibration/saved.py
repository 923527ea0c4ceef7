"""What pricing needs of a calibration, and its form in `calibration.json`."""

import json
import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from torchsej.nesting import parsed
from torchsej.pricing.curves import Curve
from torchsej.pricing.trading_time import EVERY_DAY


@dataclass(frozen=True)
class QuotedMarket:
    """One date's `curve`, with the range of `strikes` and the `shortest` and `longest` maturity fitted.

    `states` are those that a panel fitted on this date.
    """

    curve: Curve
    strikes: tuple[float, float]
    shortest: float
    longest: float
    states: dict[str, float] = field(default_factory=dict)

    def excess(self, years: float, strike: float) -> str | None:
        """How a contract lies outside the calibrated range, if it does."""
        (low, high), days, first, last = self.strikes, 365 * years, 365 * self.shortest, 365 * self.longest
        if not first - 0.5 <= days <= last + 0.5:
            quote = f"last quote in {last:,.0f}" if days > last else f"first quote in {first:,.0f}"
            return f"it expires in {days:,.0f} days, and the {quote}."
        if strike < low or strike > high:
            return f"its strike is {strike:,g}, and the quotes' are {low:,g} to {high:,g}."
        return None


@dataclass(frozen=True, repr=False)
class SavedCalibration:
    """The fitted values, how the draws were made, and the `markets` by date. A file may hold no markets.

    `calendar` gave the quotes their trading time. It is "24/7" if they were fitted on calendar time.
    """

    model: str
    premia: dict[str, float]
    free: dict[str, float]
    case: str
    draws: int
    seed: int
    exercise: str
    calendar: str
    first_date: pd.Timestamp
    last_date: pd.Timestamp
    markets: dict[pd.Timestamp, QuotedMarket]

    def as_json(self) -> dict[str, Any]:
        names = ("model", "case", "draws", "seed", "exercise", "calendar", "premia", "free")
        dates = {name: f"{getattr(self, name):%Y-%m-%d}" for name in ("first_date", "last_date")}
        markets = {f"{date:%Y-%m-%d}": asdict(market) for date, market in self.markets.items()}
        return {name: getattr(self, name) for name in names} | dates | {"markets": markets}


def read_calibration(given: str | os.PathLike[str]) -> SavedCalibration:
    """From its folder or its `calibration.json`."""
    try:
        path = Path(given).expanduser()
        saved: Any = parsed(
            json.loads, (path / "calibration.json" if path.is_dir() else path).read_bytes(), path
        )
        premia, free = ({name: float(x) for name, x in saved[key].items()} for key in ("premia", "free"))
        if not all(map(math.isfinite, (premia | free).values())):
            raise ValueError
        last = pd.Timestamp(saved["last_date"])
        return SavedCalibration(
            str(saved["model"]),
            premia,
            free,
            str(saved.get("case", "I")),
            int(saved.get("draws", 1)),
            int(saved.get("seed", 0)),
            str(saved.get("exercise", "european")),
            str(saved.get("calendar", EVERY_DAY)),
            pd.Timestamp(saved.get("first_date", last)),
            last,
            {pd.Timestamp(date): _market(x) for date, x in saved.get("markets", {}).items()},
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise ValueError(f"{given} holds no calibration. Give a folder from `torchsej calibrate`.") from None


def _market(saved: dict[str, Any]) -> QuotedMarket:
    """A file that has no shortest maturity gives that of its curve's first forward."""
    curve, (low, high) = Curve.from_json(saved["curve"]), map(float, saved["strikes"])
    states = {name: float(x) for name, x in saved.get("states", {}).items()}
    return QuotedMarket(
        curve, (low, high), float(saved.get("shortest", curve.years[0])), float(saved["longest"]), states
    )
