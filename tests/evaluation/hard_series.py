"""Series that are hard to learn from, each with the true 1% value at risk of the period after its last."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

_SIZE = 250


@dataclass(frozen=True)
class Series:
    returns: np.ndarray
    value_at_risk: float
    periods_per_year: float = 252


def _student(scale, degrees, size=_SIZE, periods_per_year=252, seed=0):
    returns = scale * np.random.default_rng(seed).standard_t(degrees, size)
    return Series(returns, scale * stats.t.ppf(0.99, degrees), periods_per_year)


def peg():
    return _student(0.00015, 5)


def _broken(after):
    return Series(np.concatenate([peg().returns[:199], [-0.17], after.returns]), after.value_at_risk)


def peg_reset():
    """It breaks by 17%, and is pegged again at the new rate."""
    return _broken(_student(0.00015, 5, 50, seed=1))


def peg_floated():
    """It breaks by 17%, and then floats."""
    return _broken(_student(0.006, 5, 50, seed=1))


def coin():
    return _student(0.03, 3, periods_per_year=365)


def illiquid(zeros=0.4):
    random = np.random.default_rng(0)
    returns = np.where(random.random(_SIZE) < zeros, 0.0, random.normal(0, 0.025, _SIZE))
    return Series(returns, -0.025 * stats.norm.ppf(0.01 / (1 - zeros)))


def hardly_traded():
    return illiquid(0.95)


def short():
    return _student(0.01, 8, 30)


def monthly():
    return _student(0.04, 6, 120, periods_per_year=12)


HARD_SERIES = peg, peg_reset, peg_floated, coin, illiquid, hardly_traded, short, monthly
