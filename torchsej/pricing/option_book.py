"""`value_options`: each contract's price and Greeks, and the book's totals, also under shocks."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.options.quotes import read_options
from torchsej.data.positions.reader import read_positions
from torchsej.data.positions.result import Positions
from torchsej.data.table.sources import Source
from torchsej.inference.posterior import PosteriorData
from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Option
from torchsej.pricing.basis import Assumptions, PricingBasis
from torchsej.pricing.calibration.saved import SavedCalibration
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
_TRADING_DAY = 6.5 / 24  # from the open to the close, in days, on American exchanges
_BAND = {"q05": 0.05, "q95": 0.95}


@dataclass(frozen=True)
class OptionBook(Assumptions):
    """Options valued on a `date`, at a `spot`, as the mean over so many posterior `draws`.

    It also names the `rate`, `dividend`, `cash_dividends` and `premia`, and has the run's data `notes`.

    Attributes:
        contracts: by line, the terms; the `lots` held, and the `quantity`, which is lots times multiplier;
            the `rate` and `dividend` yield to the expiry; whether it is `extrapolated` beyond the calibrated
            range; one option's `price`, its 5-95% band and its Greeks; and `value`, price times quantity.
        totals: the book's `value`, its band, and its Greeks. None unless every line is valued or has expired.
        shocks: by shock to the spot and the volatility, the book's `value` and its `change`. None likewise.
        skipped: by line, the `reason` why a contract was not valued.
        positions: the columns and rows that were read and ignored. Print it for the account in words.
    """

    draws: int
    contracts: pd.DataFrame
    totals: pd.Series | None
    shocks: pd.DataFrame | None
    skipped: pd.DataFrame
    positions: Positions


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
    """Value a file or DataFrame of options on one underlying, given by symbol or by expiry, strike and kind.

    A line that is unreadable or has expired is named in a warning. An unreadable one leaves no totals.

    Args:
        calibration: a result of `calibrate`, or its folder. It supplies whatever is not given of the market,
            the date, the premia, the exercise, the draws and the seed. Without it, a spot is needed, and a
            rate too if the contracts have dates.
        cash_dividends: amounts by ex-dividend date.
        exercise: of the contracts that name none and are on no known index.
        spot_shocks, volatility_shocks: shares of the spot, and decimals added to today's volatility.
        extrapolate: give no warning of contracts outside the calibrated range. They are valued either way.
        paths: for each draw, in a simulation. By default the draws share 32,768.
        options: how to read the file, as for `load_quotes`, and the `column` of quantities.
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
    shocks = _shocks(spot_shocks, volatility_shocks)
    require_known("exercise", exercise or basis.exercise, EXERCISES)
    column = options.pop("column", None)
    read = read_positions(
        contracts, replace(read_options(options), column=column), needs="quantity", exercise=exercise
    )
    table, skipped, whole = _valid_contracts(read, basis, exercise or basis.exercise)
    needed = {"spot": ("the underlying's price", spot)}
    needed |= {"rate": ("an interest rate, if only 0", rate)} if read.table.expiry.notna().any() else {}
    for name, (what, given) in needed.items():
        if given is None and not basis.quoted:
            raise InputError(
                f"The contracts need {what}. Pass ", Option(name, ...), " or a calibration of this date."
            )
    if basis.quoted and not extrapolate and len(far := table[table.extrapolated]):
        how = dict(zip(far.index, map(basis.quoted.excess, far.maturity, far.strike), strict=True))
        warnings.warn(
            f"Valued outside the calibrated range:{_named(how, read.row_word)}", stacklevel=_CALLER - 1
        )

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
    return OptionBook(
        **vars(basis.assumptions(drawn, table.maturity)),
        draws=len(drawn),
        contracts=table,
        totals=pd.Series(totals) if whole else None,
        shocks=grid if whole else None,
        skipped=skipped,
        positions=read,
    )


def expiry_dates(dates: Any, maturities: pd.Series) -> pd.Series:
    return dates + pd.to_timedelta((365 * maturities).round(), "D")


def _shocks(spots: Any, volatilities: Any) -> list[Scenario]:
    lists = []
    for name, given in (("spot_shocks", spots), ("volatility_shocks", volatilities)):
        values = numbers(name, given).reshape(-1)
        if not (values.abs() < 1).all():
            raise InputError(Option(name), " must lie between -1 and 1. Write 5% as 0.05.")
        lists.append(sorted(set(values.tolist())))
    return [Scenario(*pair) for pair in product(*(x or [0.0] for x in lists))] if any(lists) else []


def _valid_contracts(
    read: Positions, basis: PricingBasis, exercise: str
) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    """By line, those to value and the reasons for the others; and whether the others have all expired."""
    options = read.table[read.table.option]
    read.require_one("currency", "Value the contracts of one currency at a time.")
    replace(read, table=options).require_one("asset", "A run and a spot are of one, so give a file for each.")
    years = ((options.expiry - basis.date).dt.days / 365).fillna(options.years)
    years -= (options.settlement == "open") * _TRADING_DAY / 365
    expired = dict.fromkeys(years.index[years <= 0], f"it has expired by the close of {basis.date:%Y-%m-%d}.")
    faults = read.unread | dict.fromkeys(
        read.table.index[~read.table.option], "it has no strike, and is no option."
    )
    faults |= dict.fromkeys(years.index[years > MOST_YEARS], f"it expires in more than {MOST_YEARS} years.")
    table = options[["strike", "kind", "exercise", "settlement"]].replace({"exercise": {"": exercise}})
    table = table.assign(lots=options.quantity, quantity=options.quantity * options.multiplier)
    table.insert(0, "maturity", years)
    reasons = expired | faults
    named, table = _named(reasons, read.row_word), table.drop(list(reasons), errors="ignore")
    if table.empty:
        raise ValueError(f"No contract can be valued:{named}")
    if reasons:
        count = f"{len(reasons):,} of {len(reasons) + len(table):,} contracts"
        warnings.warn(
            f"Left out {count}{', so there are no totals' * bool(faults)}:{named}", stacklevel=_CALLER
        )
    skipped = pd.DataFrame(sorted(reasons.items()), columns=["line", "reason"]).set_index("line")
    return table.assign(**basis.by_contract(table.maturity, table.strike)), skipped, not faults


def _named(reasons: Mapping[int, str | None], row_word: str) -> str:
    lines = [f"\n  {row_word} {line}: {reason}" for line, reason in sorted(reasons.items())]
    rest = ", ".join(map(str, sorted(reasons)[_MOST_NAMED:][:100]))
    more = f"\n  and {row_word}s {rest}{', ...' * (len(lines) > _MOST_NAMED + 100)}" if rest else ""
    return "".join(lines[:_MOST_NAMED]) + more
