"""From quotes as they were read to those that a model can be fitted to."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchsej.pricing.black_scholes import implied_sd, intrinsic
from torchsej.pricing.contracts import numbers, sign_of

_NEAREST_PAIRS, _PAIRS_FOR_RATE = 10, 60
_PLAUSIBLE_RATES = (-0.03, 0.3)


@dataclass(frozen=True)
class Screen:
    """Which quotes to keep: by calendar days to expiry, and by the delta of the out-of-the-money side."""

    min_days: float = 5
    max_days: float = math.inf
    min_delta: float = 0.01


@dataclass(frozen=True)
class Chains:
    """`quotes` gain forward, discount, k, time_value and implied volatilities. `dropped` counts by reason."""

    quotes: pd.DataFrame
    dropped: dict[str, int]


def usable_quotes(quotes: pd.DataFrame, dates: pd.DatetimeIndex, screen: Screen) -> Chains:
    """Screen a frame from `load_quotes`, for a run over `dates`. A bid and an ask give their mid."""
    if quotes.date.isna().any():
        raise ValueError("The quotes have no date. Add a column 'date', or give --date.")
    span, dropped = f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}", {}
    outside = ~quotes.date.between(dates[0].normalize(), dates[-1])
    if outside.all():
        raise ValueError(
            f"The quotes are dated {quotes.date.min():%Y-%m-%d} to {quotes.date.max():%Y-%m-%d}, outside the "
            f"run, which covers {span}. Learn from prices that reach those dates."
        )
    q = quotes.assign(price=((quotes.bid + quotes.ask) / 2).fillna(quotes.price))

    def drop(reason: str, wrong: pd.Series) -> pd.DataFrame:
        if wrong.any():
            dropped[reason] = int(wrong.sum())
        if wrong.all():
            counts = "; ".join(f"{count:,} {why}" for why, count in dropped.items())
            raise ValueError(f"None of the {len(quotes):,} quotes is usable: {counts}.")
        return q[~wrong]

    q = drop(f"dated outside the run, {span}", outside)
    q = drop("expired, or expiring that day", q.maturity <= 0)
    q = drop(f"under {screen.min_days:g} days to expiry", q.maturity * 365 < screen.min_days - 1e-9)
    q = drop(f"over {screen.max_days:g} days to expiry", q.maturity * 365 > screen.max_days + 1e-9)
    q = drop("with a zero bid", q.bid <= 0)
    q = drop("with the bid above the ask", q.bid > q.ask)
    q = drop("with no positive price", ~(q.price > 0))
    q = pd.concat([_with_forward(x) for _, x in q.groupby(["date", "maturity"])], ignore_index=True)
    q = drop("with no forward: give a spot and --rate, or calls and puts at one strike", ~(q.forward > 0))
    q = _with_volatilities(q)
    out = (q.kind == "call") == (q.k >= 0)
    twinned = (out & (q.implied_volatility > 0)).groupby([q.date, q.maturity, q.strike]).transform("any")
    q = drop("in the money, where the strike has a quote out of it", twinned & ~out)
    q = drop("outside the no-arbitrage bounds", ~(q.implied_volatility > 0))
    q = drop("with the bid at or under intrinsic value", q.bid.notna() & ~(q.bid_volatility > 0))
    sd = q.implied_volatility * np.sqrt(q.maturity)
    delta = stats.norm.cdf(np.where(q.k >= 0, 1, -1) * (sd / 2 - q.k / sd))
    q = drop(f"with a delta under {screen.min_delta:g}", pd.Series(delta < screen.min_delta, q.index))
    return Chains(q.sort_values(["date", "maturity", "strike"], ignore_index=True), dropped)


def _with_forward(expiry: pd.DataFrame) -> pd.DataFrame:
    """From the rate and the dividend yield, or where either is missing from call - put = D (F - K)."""
    years = expiry.maturity.iloc[0]
    spot, rate, dividend = (_median(expiry[name]) for name in ("spot", "rate", "dividend"))
    discount, forward = math.exp(-rate * years), spot * math.exp((rate - np.nan_to_num(dividend)) * years)
    if math.isnan(forward + dividend):
        calls, puts = (expiry[expiry.kind == kind].groupby("strike").price.mean() for kind in ("call", "put"))
        gaps = (calls - puts).dropna().sort_values(key=np.abs)
        if len(gaps):
            discount = _implied_discount(gaps.iloc[:_PAIRS_FOR_RATE], years) if math.isnan(rate) else discount
            nearest = gaps.iloc[:_NEAREST_PAIRS]
            forward = float(np.median(nearest.index + nearest / discount))
    return expiry.assign(forward=forward, discount=discount)


def _median(column: pd.Series) -> float:
    return column.median() if column.notna().any() else math.nan


def _implied_discount(gaps: pd.Series, years: float) -> float:
    """By a slope that stale quotes cannot tilt, within limits: spreads hide a few days' interest."""
    if len(gaps) < 2:
        return 1.0
    slope = stats.theilslopes(gaps.to_numpy(), gaps.index.to_numpy()).slope
    highest, lowest = (math.exp(-rate * years) for rate in _PLAUSIBLE_RATES)
    return float(np.clip(-slope, lowest, highest))


def _with_volatilities(q: pd.DataFrame) -> pd.DataFrame:
    k = torch.log(numbers("strike", q.strike / q.forward))
    floor, root = intrinsic(k, sign_of(q.kind)), numbers("maturity", q.maturity).sqrt()
    columns = {"k": k}
    for side, name in (("price", "implied"), ("bid", "bid"), ("ask", "ask")):
        value = numbers(side, q[side] / (q.discount * q.forward)) - floor
        columns.setdefault("time_value", value)
        columns[f"{name}_volatility"] = implied_sd(value, k) / root
    return q.assign(**{name: x.numpy() for name, x in columns.items()})
