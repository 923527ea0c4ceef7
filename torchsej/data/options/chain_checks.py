"""Check an option chain as a whole, and put its strikes and premiums in the units of the spot.

Single quotes are often stale or wrong, so only what most of a chain shows counts here. The checks need no
model: strikes lie around the spot, call minus put falls one for one with the strike (put-call parity), and
a premium lies between the intrinsic value and the value of what the option delivers.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchsej.data.table.cells import Table, list_lines
from torchsej.messages import InputError, Option

PREMIUMS = ["price", "bid", "ask"]
_STRIKE_UNITS = {1000: "thousandths", 100: "hundredths"}
_FARTHEST_STRIKES = 8  # The median strike of a real chain is well within this factor of the spot.
_PARITY_SLOPES = (0.2, 3.0)  # Around the discount factor, with room for stale quotes.
_FEWEST_PAIRS = 3
_SLACK, _SLACK_A_YEAR = 0.02, 0.15  # Shares of the spot that spreads, interest and dividends can explain.
_NOTABLE_SHARE = 0.1
_DEAR_UNDERLYING = 200  # Above this price, a chain in money nearly always has a premium above 1.


@dataclass(frozen=True)
class _Chain:
    """The quotes that have a premium. `forward` and `slope` come from parity, and are NaN without it."""

    strike: np.ndarray
    premium: np.ndarray
    is_call: np.ndarray
    years: np.ndarray
    spot: np.ndarray
    forward: np.ndarray
    slope: np.ndarray
    line: np.ndarray

    def scaled(self, strike_unit: int, premium_unit: np.ndarray | float) -> "_Chain":
        return replace(
            self,
            strike=self.strike / strike_unit,
            forward=self.forward / strike_unit,
            premium=self.premium * premium_unit,
            slope=self.slope * strike_unit * premium_unit,
        )

    @property
    def slack(self) -> np.ndarray:
        return _SLACK + _SLACK_A_YEAR * self.years

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether each quote has a lower bound above zero, and whether it is far outside its bounds."""
        level = np.where(self.forward > 0, self.forward, self.spot)
        intrinsic = np.where(self.is_call, level - self.strike, self.strike - level)
        lowest = intrinsic - self.slack * np.maximum(level, self.strike)
        highest = np.where(self.is_call, level, self.strike) * (1 + self.slack)
        return lowest > 0, (self.premium < lowest) | (self.premium > highest)


def checked_chain(table: Table, quotes: pd.DataFrame, *, crypto: bool) -> pd.DataFrame:
    """The quotes in the units in which they are consistent. `crypto`: they are from a crypto exchange.

    Conversions and doubts go to `table.warnings`. A chain that no known units make consistent is an error.
    """
    with np.errstate(all="ignore"):  # Absurd numbers overflow, and then fail the checks.
        chain = _chain(quotes)
        if not len(chain.strike):
            return quotes
        fault = _fault(table, chain)
        # Far from the money, the bounds cannot show that premiums are shares. Their size and source can.
        small = chain.premium.max() < 1 and _median(chain.spot) > _DEAR_UNDERLYING
        if (fault or (small and crypto)) and _are_shares(table, chain):
            if quotes.spot.isna().any():
                raise InputError(
                    "The premiums look like shares of the underlying's price, as on a crypto exchange. Pass ",
                    Option("spot", ...),
                    ", or give every row a 'spot', so that they can be turned into money.",
                )
            chain = chain.scaled(1, chain.spot)
            quotes = quotes.assign(**{name: quotes[name] * quotes.spot for name in PREMIUMS})
            table.warnings.append(
                "The premiums are shares of the underlying, and were multiplied by the spot."
            )
        elif fault:
            unit = _strike_unit(table, chain, fault)
            chain, quotes = chain.scaled(unit, 1), quotes.assign(strike=quotes.strike / unit)
            table.warnings.append(
                f"The strikes are in {_STRIKE_UNITS[unit]}, and were divided by {unit:,}: they run from "
                f"{quotes.strike.min():,.10g} to {quotes.strike.max():,.10g}."
            )
        elif small:
            table.warnings.append(
                f"Every premium is below 1, on a spot of {_median(chain.spot):,.6g}. If they are shares of "
                "the underlying, multiply them by the spot."
            )
        table.warnings.extend(_doubts(table, chain))
    return quotes


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan


def _chain(quotes: pd.DataFrame) -> _Chain:
    mid = (quotes.bid + quotes.ask) / 2
    q = quotes.assign(premium=mid.where(mid > 0, quotes.price))
    q = q[(q.premium > 0) & (q.maturity >= 0)]
    strike, premium, is_call = q.strike.to_numpy(), q.premium.to_numpy(), (q.kind == "call").to_numpy()
    forward, slope = np.full((2, len(q)), np.nan)
    day = q.date.to_numpy().astype(np.int64)
    for rows in q.groupby([day, q.maturity]).indices.values():
        forward[rows], slope[rows] = _parity(strike[rows], premium[rows], is_call[rows])
    years, spot, line = (q[name].to_numpy() for name in ("maturity", "spot", "line"))
    return _Chain(strike, premium, is_call, years, spot, forward, slope, line)


def _parity(strike: np.ndarray, premium: np.ndarray, is_call: np.ndarray) -> tuple[float, float]:
    """For one expiry, the strike at which put minus call is zero, and its slope in the strike."""
    strikes, calls, puts = np.intersect1d(strike[is_call], strike[~is_call], return_indices=True)
    if len(strikes) < _FEWEST_PAIRS:
        return np.nan, np.nan
    gaps, half = premium[~is_call][puts] - premium[is_call][calls], len(strikes) // 2
    slope = _median((gaps[half:] - gaps[:-half]) / (strikes[half:] - strikes[:-half]))
    return _median(strikes - gaps / slope), slope


def _fault(table: Table, chain: _Chain) -> str | None:
    """Why these cannot be the strikes and premiums of options on this spot, if they cannot."""
    ratio, slope = _median(chain.strike / chain.spot), _median(chain.slope)
    if ratio > _FARTHEST_STRIKES or ratio < 1 / _FARTHEST_STRIKES:
        return (
            f"The strikes, {chain.strike.min():,.10g} to {chain.strike.max():,.10g}, are far from the spot, "
            f"{_median(chain.spot):,.10g}. Check the spot, and give both in the same units."
        )
    if slope <= -_PARITY_SLOPES[0]:
        return (
            "Calls gain on puts as the strike rises, which breaks the no-arbitrage bounds. Check whether "
            "calls and puts are swapped."
        )
    if slope < _PARITY_SLOPES[0] or slope > _PARITY_SLOPES[1]:
        return (
            f"The premiums break put-call parity, a no-arbitrage condition: put minus call rises by "
            f"{slope:.3g} for each unit of strike, not by about 1. Give premiums and strikes in the same "
            "units, for one unit of the underlying."
        )
    bounded, outside = chain.bounds()
    if outside.sum() > max(1, (bounded | outside).sum() / 2, _NOTABLE_SHARE * len(outside)):
        return (
            f"{_outside(table, chain)} Check the spot and which quotes are calls, and give premiums in the "
            "units of the strikes, for one unit of the underlying."
        )
    return None


def _outside(table: Table, chain: _Chain) -> str:
    outside = chain.bounds()[1]
    where = list_lines(table.origin, np.unique(chain.line[outside]).tolist())
    return f"{outside.sum():,} of {len(outside):,} premiums are far outside the no-arbitrage bounds: {where}."


def _are_shares(table: Table, chain: _Chain) -> bool:
    """Whether the premiums are consistent as shares of the underlying's price."""
    if _median(chain.premium) > 1:
        return False
    level = np.where(np.isnan(chain.spot), chain.forward, chain.spot)
    return _median(level) > 0 and not _fault(table, chain.scaled(1, level))


def _strike_unit(table: Table, chain: _Chain, fault: str) -> int:
    """The divisor that makes the strikes consistent. Units are ten times apart, so it must fit closely."""
    for unit in _STRIKE_UNITS:
        scaled = chain.scaled(unit, 1)
        ratios = [x for x in (_median(scaled.strike / scaled.spot), _median(scaled.slope)) if not np.isnan(x)]
        if ratios and all(1 / 3 < ratio < 3 for ratio in ratios) and not _fault(table, scaled):
            return unit
    raise ValueError(fault)


def _doubts(table: Table, chain: _Chain) -> list[str]:
    found = []
    if chain.bounds()[1].mean() > _NOTABLE_SHARE:
        found.append(f"{_outside(table, chain)} Check that all quotes are of one underlying and in one unit.")
    apart = np.abs(np.log(chain.forward / chain.spot)) > 2 * chain.slack
    if apart.mean() > 0.5:
        found.append(
            f"The spot is {_median(chain.spot[apart]):,.6g}, but put-call parity puts the forward at "
            f"{_median(chain.forward[apart]):,.6g}. Check the spot."
        )
    return found
