"""One date's curve from its quotes, by put-call parity: call - put = discount * (forward - strike)."""

import math

import numpy as np
import pandas as pd

from torchsej.pricing.calibration.outliers import repeated_median, robust_sd
from torchsej.pricing.curves import Cash, Curve

_NEAREST_PAIRS = 10  # give the forward: their spreads are the narrowest
_PLAUSIBLE_RATES = (-0.03, 0.3)
_BEND_YEARS = 1.0  # the time scale of the Nelson-Siegel curve
_PRIOR_SDS = (0.05, 0.005, 0.005)  # of its level, slope and hump, which settle what the quotes leave open
_SHORT_YEARS = 0.25  # the expiries up to this show where the forwards start from


def implied_curve(quotes: pd.DataFrame, cash: Cash) -> Curve | None:
    """With a maturity for each expiry whose forward is known, or None if there is none.

    A rate and a dividend yield beside the quotes come first. Parity supplies whichever is missing.
    """
    terms = quotes.groupby("maturity")[["spot", "rate", "dividend"]].median()
    unknown = quotes[quotes.maturity.isin(terms.index[terms.isna().any(axis=1)])]
    sides = (
        unknown.groupby(["maturity", "strike", "kind"])
        .price.mean()
        .unstack()
        .reindex(columns=["call", "put"])
    )
    every = (sides.call - sides.put).dropna().sort_values(key=np.abs, kind="stable")
    # By expiry, call less put by strike, from the money outwards.
    gaps = {years: x.droplevel("maturity") for years, x in every.groupby("maturity")}
    if unrated := {years: x for years, x in gaps.items() if math.isnan(terms.rate[years])}:
        terms.loc[list(unrated), "rate"] = _smooth_rates(unrated)
    years, rates = terms.index.to_numpy(), terms.rate.to_numpy()
    escrow = sum((x * np.exp(-rates * when) * (when <= years) for when, x in cash), np.zeros_like(years))
    forwards = (terms.spot - escrow) * np.exp((rates - terms.dividend.fillna(0)) * years)
    for t, gap in gaps.items():
        nearest = gap.iloc[:_NEAREST_PAIRS]
        forwards[t] = np.median(nearest.index.to_numpy() + nearest.to_numpy() * math.exp(terms.rate[t] * t))
    if not (known := (forwards > 0).to_numpy()).any():
        return None
    prepaid = forwards.to_numpy()[known] * np.exp(-rates * years)[known]
    years, rates, escrow, spots = years[known], rates[known], escrow[known], terms.spot[known].dropna()
    short = np.isin(years, list(gaps)) & (years <= _SHORT_YEARS)
    start = spots.median() if len(spots) else prepaid[0] + escrow[0]
    if short.sum() >= 3:
        start = math.exp(repeated_median(years[short], np.log(prepaid + escrow)[short])[1])
    if (escrow >= start).any():
        raise ValueError("The cash dividends are worth more than the spot. Give each for one share.")
    spot, yields = float(spots.median() if len(spots) else start), np.log((start - escrow) / prepaid) / years
    knots = (tuple(x.tolist()) for x in (years, rates, yields))
    return Curve(spot, *knots, cash=cash, basis=math.log(start / spot))  # type: ignore[misc, arg-type]


def _smooth_rates(gaps: dict[float, pd.Series]) -> np.ndarray:
    """By expiry, from one curve of Nelson and Siegel (1987) through the slopes of the gaps in the strike.

    Spreads hide a few days' interest, and blur each slope about equally. So the curve is fitted to the logs
    of the discount factors, where the long expiries outweigh the short ones.
    """
    years = np.array(list(gaps))
    logs, errors = np.array([_log_discount(x) for x in gaps.values()]).T
    if not (seen := np.isfinite(logs)).any():
        return np.zeros_like(years)
    x = years / _BEND_YEARS
    shapes = np.column_stack([np.ones_like(x), -np.expm1(-x) / x, -np.expm1(-x) / x - np.exp(-x)])
    design, logs = -(shapes * years[:, None])[seen], logs[seen]
    errors = np.hypot(errors[seen], max(np.median(errors[seen]), 1e-9))
    weights = 1 / errors
    for _ in range(10):  # Cauchy weights, against an expiry whose quotes are stale
        system = np.vstack([design * weights[:, None], np.diag(np.reciprocal(_PRIOR_SDS))])
        coefficients = np.linalg.lstsq(system, np.append(logs * weights, np.zeros(3)))[0]
        misses = np.abs(design @ coefficients - logs) / errors
        weights = 1 / errors / np.hypot(1, misses / max(1, 3 * np.median(misses)))
    return np.clip(shapes @ coefficients, *_PLAUSIBLE_RATES)


def _log_discount(gaps: pd.Series) -> tuple[float, float]:
    """From a slope that junk quotes cannot tilt, with its standard error. NaN if there is no such slope."""
    strikes, values = gaps.index.to_numpy(), gaps.to_numpy()
    if len(gaps) < 2 or (slope := float(repeated_median(strikes, values)[0])) >= 0:
        return math.nan, math.nan
    spread = robust_sd((misses := values - slope * strikes) - np.median(misses))
    return math.log(-slope), spread / (strikes.std() * math.sqrt(len(gaps)))
