"""Days on which the market was closed, and that a file fills with the last price.

Their zero returns would pass for a market that trades on 365 days a year, and inflate its volatility.
"""

import numpy as np

from torchsej.data.prices.holidays import filled_holidays
from torchsej.dates import day
from torchsej.messages import DataNote

_MOST_TRADING_DAYS = 300  # In a year, for a market that closes at weekends.
_CHANCE = 0.05


def filled_days(dates: np.ndarray, returns: np.ndarray, periods_per_year: float | None = None) -> np.ndarray:
    """Which of the returns [T], at increasing dates, belong to filled weekends and holidays.

    A day of the weekend is closed if the price all but never moves on it. Only a series with such days is
    searched for holidays. A given `periods_per_year` above 300 says that the market never closes.
    """
    days, moved = dates.astype("M8[D]"), returns != 0
    filled = np.zeros(len(days), bool)
    steps = np.diff(days).astype(int)
    daily = steps.min() > 0 and np.median(steps) == 1 if steps.size else (periods_per_year or 0) > 200
    if not daily or (periods_per_year or 0) > _MOST_TRADING_DAYS:
        return filled
    midweek = moved[np.is_busday(days, weekmask="Mon Tue Wed Thu")]
    # The share of open days on which the price moves. A stated frequency needs no such evidence.
    active = 1.0 if periods_per_year or not midweek.size else midweek.mean()

    def closed(weekmask: str) -> np.ndarray:
        these = np.is_busday(days, weekmask=weekmask)
        still = moved[these].sum() <= 0.1 * active * these.sum() and (1 - active) ** these.sum() < _CHANCE
        return these & ~moved & still

    filled = closed("Sat Sun") | closed("Sat") | closed("Sun")
    if not filled.any():
        return filled
    if (moved & np.is_busday(days, weekmask="Sun")).any():  # The Gulf's weekend is Friday and Saturday.
        return filled | closed("Fri")
    if not moved[~filled].all():
        filled[~filled] = filled_holidays(days[~filled], moved[~filled])
    return filled


def filled_note(dropped: np.ndarray) -> DataNote:
    """Says that the rows of these dates were dropped."""
    return DataNote(
        f"Dropped {len(dropped):,} weekend days and holidays that repeat the last price, the first on "
        f"{day(dropped[0])}. If the market was open on them, pass --periods-per-year 365."
    )
