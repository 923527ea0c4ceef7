"""From quotes as they were read to those that a model can be fitted to."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr

from torchsej.messages import InputError, Option
from torchsej.pricing.arguments import numbers, sign_of
from torchsej.pricing.black_scholes import implied_sd, intrinsic
from torchsej.pricing.calibration.parity import implied_curve
from torchsej.pricing.curves import Cash, Curve, Expiries, checked_cash
from torchsej.pricing.lattice import early_exercise_premia
from torchsej.pricing.trading_time import SESSION, Clock

# Early-exercise premia have settled once they move by this share of a strike.
_MOST_ROUNDS, _SETTLED = 30, 2e-6
_WILDEST = 5.0  # volatility: a higher one is junk, and would overflow the tree


@dataclass(frozen=True)
class Screen:
    """Which quotes to keep: by calendar days to expiry, and by the delta of the out-of-the-money side."""

    min_days: float = 5
    max_days: float = math.inf
    min_delta: float = 0.01


@dataclass(frozen=True)
class Chains:
    """The usable `quotes`, how many were `dropped` for each reason, and each date's curve and expiries.

    The quotes gain trading_years, forward, discount, k and their early_exercise premium. Their time_value and
    implied volatilities are net of that premium.
    """

    quotes: pd.DataFrame
    dropped: dict[str, int]
    curves: dict[pd.Timestamp, Curve]
    expiries: dict[pd.Timestamp, Expiries]


def usable_quotes(
    quotes: pd.DataFrame,
    dates: pd.DatetimeIndex,
    screen: Screen,
    clock: Clock,
    exercise: str = "european",
    dividends: Mapping[pd.Timestamp, float] | None = None,
) -> Chains:
    """Screen a frame from `load_quotes`, for a run over `dates`. A bid and an ask give their mid.

    `dividends` are in cash, by ex-dividend date.
    """
    quotes = quotes.reset_index(drop=True)
    if quotes.date.isna().any():
        raise InputError("The quotes have no date. Add a column 'date', or give ", Option("date", ...), ".")
    span, dropped = f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}", {}
    outside = ~quotes.date.between(dates[0].normalize(), dates[-1])
    if outside.all():
        raise ValueError(
            f"The quotes are dated {quotes.date.min():%Y-%m-%d} to {quotes.date.max():%Y-%m-%d}, outside the "
            f"run, which covers {span}. Learn from prices that reach those dates."
        )
    q = quotes.assign(price=((quotes.bid + quotes.ask) / 2).fillna(quotes.price), early_exercise=0.0)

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
    q = q.assign(maturity=q.maturity - SESSION * (q.get("settlement") == "open"))
    q = q.assign(trading_years=clock(q.date, q.maturity))
    q = drop("with no trading before they expire", q.trading_years <= 0)
    q = drop("with a zero bid", q.bid <= 0)
    q = drop("with the bid above the ask", q.bid > q.ask)
    q = drop("with no positive price", ~(q.price > 0))
    clocks = q.groupby(["date", "maturity"]).trading_years.first()
    if exercise == "american":
        q = q.assign(early_exercise=_early_exercise(q, dividends or {}))
    q = _with_forwards(q, curves := _curves(q, dividends or {}))
    q = drop("with no forward: give a spot and --rate, or calls and puts at one strike", ~(q.forward > 0))
    q = _with_volatilities(q)
    out = (q.kind == "call") == (q.k >= 0)
    twinned = (out & (q.implied_volatility > 0)).groupby([q.date, q.maturity, q.strike]).transform("any")
    q = drop("in the money, where the strike has a quote out of it", twinned & ~out)
    q = drop("outside the no-arbitrage bounds", ~(q.implied_volatility > 0))
    q = drop("with the bid at or under intrinsic value", q.bid.notna() & ~(q.bid_volatility > 0))
    sd = q.implied_volatility * np.sqrt(q.maturity)
    delta = ndtr(np.where(q.k >= 0, 1, -1) * (sd / 2 - q.k / sd))
    q = drop(f"with a delta under {screen.min_delta:g}", pd.Series(delta < screen.min_delta, q.index))
    expiries = {date: x.at(x.years, clocks[date].loc[list(x.years)]) for date, x in curves.items()}
    return Chains(q.sort_values(["date", "maturity", "strike"], ignore_index=True), dropped, curves, expiries)


def _curves(q: pd.DataFrame, dividends: Mapping[pd.Timestamp, float]) -> dict[pd.Timestamp, Curve]:
    european = q.assign(price=q.price - q.early_exercise)
    curves = {date: implied_curve(x, cash_after(date, dividends)) for date, x in european.groupby("date")}
    return {date: curve for date, curve in curves.items() if curve}


def cash_after(date: pd.Timestamp, dividends: Mapping[pd.Timestamp, float]) -> Cash:
    """The dividends that are still to come on a date, from their amounts by ex-dividend date."""
    return checked_cash({(day - date).days / 365: x for day, x in dividends.items() if day > date})


def _terms(q: pd.DataFrame, curves: Mapping[pd.Timestamp, Curve]) -> Iterator[tuple[Expiries, np.ndarray]]:
    """By date, the market to the expiry of each quote that has a forward, with those quotes' positions."""
    years = q.maturity.to_numpy()
    for date, rows in q.groupby("date").indices.items():
        if date in curves:
            rows = rows[np.isin(years[rows], curves[date].years)]
            yield curves[date].at(years[rows]), rows


def _with_forwards(q: pd.DataFrame, curves: Mapping[pd.Timestamp, Curve]) -> pd.DataFrame:
    terms = np.full((len(q), 2), math.nan)
    for expiry, rows in _terms(q, curves):
        terms[rows] = torch.stack([expiry.forward, expiry.discount], 1)
    return q.assign(forward=terms[:, 0], discount=terms[:, 1])


def _early_exercise(q: pd.DataFrame, dividends: Mapping[pd.Timestamp, float]) -> np.ndarray:
    """The premium in each American quote, at the volatility of its strike's quote out of the money.

    The premia need the forwards and the volatilities, which need the premia, so the three are iterated.
    """
    premia, signs = np.zeros(len(q)), sign_of(q.kind)
    for _ in range(_MOST_ROUNDS):
        curves = _curves(q := q.assign(early_exercise=premia), dividends)
        q = _with_volatilities(_with_forwards(q, curves))
        outside = q.implied_volatility.where((q.kind == "call") == (q.k >= 0))
        twins = outside.groupby([q.date, q.maturity, q.strike]).transform("mean")
        volatilities = twins.fillna(q.implied_volatility).fillna(0).clip(upper=_WILDEST).to_numpy()
        before, premia = premia, np.zeros(len(q))
        for expiry, rows in _terms(q, curves):
            strikes, sds = (
                numbers("strike", q.strike)[rows],
                torch.tensor(volatilities[rows]) * expiry.years.sqrt(),
            )
            premia[rows] = early_exercise_premia(expiry, strikes, signs[rows], sds)
        if np.quantile(np.abs(premia - before) / q.strike, 0.9) < _SETTLED:
            break
    return premia


def _with_volatilities(q: pd.DataFrame) -> pd.DataFrame:
    k = torch.log(numbers("strike", q.strike / q.forward))
    floor, root = intrinsic(k, sign_of(q.kind)), numbers("maturity", q.maturity).sqrt()
    columns = {"k": k}
    for side, name in (("price", "implied"), ("bid", "bid"), ("ask", "ask")):
        value = numbers(side, (q[side] - q.early_exercise) / (q.discount * q.forward)) - floor
        columns.setdefault("time_value", value)
        columns[f"{name}_volatility"] = implied_sd(value, k) / root
    return q.assign(**{name: x.numpy() for name, x in columns.items()})
