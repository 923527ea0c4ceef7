"""`value_options`: each contract's price and Greeks, and the book's totals, also under shocks."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.options.contracts import read_contracts
from torchsej.data.options.quotes import read_options
from torchsej.data.table.sources import Source
from torchsej.inference.posterior import PosteriorData
from torchsej.limits import MOST_YEARS
from torchsej.pricing.basis import PricingBasis
from torchsej.pricing.calibration.saved import QuotedMarket, SavedCalibration
from torchsej.pricing.contracts import EXERCISES, numbers, sign_of
from torchsej.pricing.draws import warn_of_held_draws
from torchsej.pricing.european import Accuracy
from torchsej.pricing.revaluation import Options, value
from torchsej.pricing.scenarios import Scenario
from torchsej.progress import progress
from torchsej.spelling import require_known

SPOT_SHOCKS, VOLATILITY_SHOCKS = (-0.1, -0.05, 0.0, 0.05, 0.1), (-0.05, 0.0, 0.05)
_DRAWS, _MOST_NAMED = 64, 10
_CALLER = 4  # frames from a warning in a helper, through `progress`, to the user's line
_BAND = {"q05": 0.05, "q95": 0.95}


@dataclass(frozen=True)
class OptionBook:
    """Options valued on a `date`, at a `spot`, as the mean over so many posterior `draws`.

    Attributes:
        contracts: by line, the terms; one option's `price`, its 5-95% band and its Greeks; and `value`, which
            is the price times the quantity.
        totals: the book's `value`, its band, and its Greeks.
        shocks: by shock to the spot and to the volatility, the book's `value` and its `change`.
        skipped: by line, the `reason` why a contract is in none of these.
    """

    date: pd.Timestamp
    spot: float
    draws: int
    contracts: pd.DataFrame
    totals: pd.Series
    shocks: pd.DataFrame
    skipped: pd.DataFrame


@progress("Valuing the options")
def value_options(
    run: PosteriorData,
    contracts: Source,
    *,
    calibration: SavedCalibration | str | os.PathLike[str] | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    cash_dividends: Mapping[Any, float] | None = None,
    date: Any = None,
    premia: Mapping[str, float] | None = None,
    exercise: str | None = None,
    greeks: bool = True,
    spot_shocks: Sequence[float] = SPOT_SHOCKS,
    volatility_shocks: Sequence[float] = VOLATILITY_SHOCKS,
    extrapolate: bool = False,
    draws: int | None = None,
    paths: int | None = None,
    seed: int | None = None,
    device: Any = "cpu",
    **options: Any,
) -> OptionBook:
    """Value a file or DataFrame of expiry, strike, kind, and optionally exercise, quantity and multiplier.

    A contract that is unreadable, expired or outside the calibrated range is left out, with a warning.

    Args:
        calibration: a result of `calibrate`, or its folder. It supplies whatever is not given of the market,
            the date, the premia, the exercise, the draws and the seed. Without it, a spot is needed.
        cash_dividends: amounts by ex-dividend date.
        exercise: of the contracts that name none.
        spot_shocks, volatility_shocks: shares of the spot, and decimals added to today's volatility.
        extrapolate: also value the contracts outside the calibrated range.
        paths: for each draw, in a simulation. By default the draws share 32,768.
        options: how to read the file, as for `load_quotes`.
    """
    market: dict[str, Any] = {
        "spot": spot,
        "rate": rate,
        "dividend": dividend,
        "cash_dividends": cash_dividends,
    }
    basis = PricingBasis.of(
        run, calibration, _DRAWS, date=date, premia=premia, draws=draws, seed=seed, device=device, **market
    )
    if spot is None and not basis.quoted:
        raise ValueError(
            "The contracts need the underlying's price. Pass spot= or a calibration of this date."
        )
    require_known("exercise", exercise := exercise or basis.exercise, EXERCISES)
    shocks = _shocks(spot_shocks, volatility_shocks)
    table, skipped = _valid_contracts(contracts, basis, exercise, extrapolate, options)

    drawn = basis.draws()
    warn_of_held_draws(basis.model, drawn, basis.premia)
    accuracy = Accuracy.of(paths, len(drawn), basis.run.seed)
    terms = table.maturity, table.strike, sign_of(table.kind), table.exercise == "american"
    dynamics, listed = drawn.dynamics(basis.model, basis.premia), Options(*map(np.asarray, terms))
    found = value(dynamics, basis.curve, listed, accuracy, greeks, shocks)

    quantities, prices = table.quantity.to_numpy(), found.prices.mean(0)
    bands = {f"price_{name}": np.quantile(found.prices, level, 0) for name, level in _BAND.items()}
    table = table.assign(price=prices, **bands, value=prices * quantities, **found.greeks)
    table.insert(0, "expiry", expiry_dates(basis.date, table.maturity))
    totals = {"value": prices @ quantities}
    totals |= {
        f"value_{name}": np.quantile(found.prices @ quantities, level) for name, level in _BAND.items()
    }
    totals |= {name: x @ quantities for name, x in found.greeks.items()}
    grid = pd.DataFrame([(x.spot, x.volatility) for x in shocks], columns=["spot_shock", "volatility_shock"])
    changes = found.changes @ quantities
    grid = grid.assign(value=totals["value"] + changes, change=changes).set_index(list(grid))
    return OptionBook(basis.date, basis.curve.spot, len(drawn), table, pd.Series(totals), grid, skipped)


def expiry_dates(dates: Any, maturities: pd.Series) -> pd.Series:
    return dates + pd.to_timedelta((365 * maturities).round(), "D")


def _shocks(spots: Any, volatilities: Any) -> list[Scenario]:
    lists = []
    for name, given in (("spot_shocks", spots), ("volatility_shocks", volatilities)):
        values = numbers(name, given).reshape(-1)
        if not (values.abs() < 1).all():
            raise ValueError(f"{name} must lie between -1 and 1. Write 5% as 0.05.")
        lists.append(sorted(set(values.tolist())))
    return [Scenario(*pair) for pair in product(*(x or [0.0] for x in lists))] if any(lists) else []


def _valid_contracts(
    source: Source, basis: PricingBasis, exercise: str, extrapolate: bool, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those to value, and the reasons for the others, each by line."""
    read = read_contracts(source, np.datetime64(basis.date, "D"), exercise, read_options(options))
    table, reasons, outside = read.table.set_index("line"), dict(read.unread), {}
    for line, years, strike in zip(table.index, table.maturity, table.strike, strict=True):
        if years <= 0:
            reasons[line] = f"it has expired by the close of {basis.date:%Y-%m-%d}."
        elif years > MOST_YEARS:
            reasons[line] = f"it expires in more than {MOST_YEARS} years."
        elif basis.quoted and (how := _outside(basis.quoted, years, strike)):
            outside[line] = f"it is outside the calibrated range: {how}."
    reasons |= {} if extrapolate else outside
    named = _named(reasons, read.row_word) + "\nPass extrapolate=True to value those outside the range." * (
        bool(outside) and not extrapolate
    )
    if len(table := table.drop(list(reasons), errors="ignore")) == 0:
        raise ValueError(f"No contract can be valued:{named}")
    for message in read.warnings:
        warnings.warn(message, stacklevel=_CALLER)
    if reasons:
        warnings.warn(
            f"Left out {len(reasons):,} of {len(reasons) + len(table):,} contracts:{named}",
            stacklevel=_CALLER,
        )
    if outside and extrapolate:
        warnings.warn(f"Valued by extrapolation:{_named(outside, read.row_word)}", stacklevel=_CALLER)
    return table, pd.DataFrame(sorted(reasons.items()), columns=["line", "reason"]).set_index("line")


def _outside(quoted: QuotedMarket, years: float, strike: float) -> str | None:
    (low, high), days = quoted.strikes, 365 * quoted.longest
    if 365 * years > days + 0.5:
        return f"it expires in {365 * years:,.0f} days, and the last quote in {days:,.0f}"
    return (
        None
        if low <= strike <= high
        else f"its strike is {strike:,g}, and the quotes' are {low:,g} to {high:,g}"
    )


def _named(reasons: Mapping[int, str], row_word: str) -> str:
    lines = [f"\n  {row_word} {line}: {reason}" for line, reason in sorted(reasons.items())]
    rest = ", ".join(map(str, sorted(reasons)[_MOST_NAMED:][:100]))
    more = f"\n  and {row_word}s {rest}{', ...' * (len(lines) > _MOST_NAMED + 100)}" if rest else ""
    return "".join(lines[:_MOST_NAMED]) + more
