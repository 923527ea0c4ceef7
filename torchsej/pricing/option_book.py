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
from torchsej.messages import InputError, Option
from torchsej.pricing.arguments import numbers
from torchsej.pricing.bands import BAND
from torchsej.pricing.basis import Assumptions, PricingBasis
from torchsej.pricing.calibration.saved import SavedCalibration
from torchsej.pricing.contracts import EXERCISES, Prices
from torchsej.pricing.differences import GREEKS
from torchsej.pricing.draws import warn_of_held_draws
from torchsej.pricing.lines import valued
from torchsej.pricing.listing import Listing, named
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.valuation import Scenario
from torchsej.progress import progress
from torchsej.spelling import require_known

SPOT_SHOCKS, VOLATILITY_SHOCKS = (-0.1, -0.05, 0.0, 0.05, 0.1), (-0.05, 0.0, 0.05)
_DRAWS = 64
_CALLER = 4  # frames from a warning in a helper, through `progress`, to the user's line


@dataclass(frozen=True)
class OptionBook(Assumptions):
    """Options valued on a `date`, at a `spot`, as the mean over so many posterior `draws`.

    It also names the `rate`, `dividend`, `cash_dividends` and `premia`, and has the run's data `notes`.

    Attributes:
        contracts: by line, the terms, with the `maturity` in calendar years and the model's `trading_years`;
            the `lots` held, and the `quantity`, which is lots times multiplier; the `rate` and `dividend`
            yield to the expiry; whether it is `extrapolated` beyond the calibrated range; one option's
            `implied_volatility`, `price`, 5-95% band and Greeks; and `value`, price times quantity.
            Simulation adds `stderr`. Marks add `model_price`, `model_volatility` and `gap`, the price less
            the model's.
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

    @property
    def vega_by_expiry(self) -> pd.Series:
        """The book's vega, which must have been asked for, at each expiry."""
        table = self.contracts
        return (table.vega * table.quantity).groupby(table.expiry).sum().rename("vega")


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
    calendar: str | None = None,
    exercise: str | None = None,
    marks: bool = True,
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
    """Value a file or DataFrame of contracts on one underlying, given by symbol or by their terms.

    A line that is unreadable or has expired is named in a warning. An unreadable one leaves no totals.
    `vega` is Black's, and `state_vega` is the derivative in today's volatility of the model.

    Args:
        calibration: a result of `calibrate`, or its folder. It supplies whatever is not given of the market,
            the date, the premia, the exercise, the draws and the seed. Without it, a spot is needed, and a
            rate too if the contracts have dates. On a later `date` it is rolled, and keeps what it fitted.
        cash_dividends: amounts by ex-dividend date.
        calendar: the exchange by whose trading days the model runs, as `exchange_calendars` names it. By
            default the calibration's, or else "XNYS", or "24/7" for a run that has returns on every day.
        exercise: of the contracts that name none and are on no known index.
        marks: value a contract at the price or the implied volatility that the file gives it.
        spot_shocks, volatility_shocks: shares of the spot, and decimals added to every implied volatility.
        extrapolate: give no warning of contracts outside the calibrated range. They are valued either way.
        paths: for each draw, in a simulation. By default the draws share 32,768.
        options: how to read the file, as for `load_quotes`, and the `column` of quantities.
    """
    market = {"spot": spot, "rate": rate, "dividend": dividend, "cash_dividends": cash_dividends}
    how: dict[str, Any] = market | {"date": date, "premia": premia, "calendar": calendar}
    basis = PricingBasis.of(run, calibration, _DRAWS, draws=draws, seed=seed, device=device, **how)
    shocks = _shocks(spot_shocks, volatility_shocks)
    require_known("exercise", exercise or basis.exercise, EXERCISES)
    column = options.pop("column", None)
    read = read_positions(
        contracts, replace(read_options(options), column=column), needs="quantity", exercise=exercise
    )
    drawn = basis.draws()
    dynamics = drawn.dynamics(basis.model, basis.premia)
    listing = Listing.of(read, basis, exercise or basis.exercise, dynamics)
    table = listing.table if marks else listing.table.assign(market_price=np.nan, market_volatility=np.nan)
    needed = {"spot": ("the underlying's price", spot)}
    needed |= {"rate": ("an interest rate, if only 0", rate)} if read.table.expiry.notna().any() else {}
    for name, (what, given) in needed.items():
        if given is None and not basis.quoted:
            raise InputError(
                f"The contracts need {what}. Pass ", Option(name, ...), " or a calibration of this date."
            )

    def warn(opening: str, reasons: Mapping[int, str | None]) -> None:
        if reasons:
            warnings.warn(f"{opening}:{named(reasons, read.row_word)}", stacklevel=_CALLER)

    count = f"{len(listing.reasons):,} of {len(listing.reasons) + len(table):,} contracts"
    warn(f"Left out {count}{', so there are no totals' * (not listing.whole)}", listing.reasons)
    if basis.quoted and not extrapolate:
        far = table[table.extrapolated].itertuples()
        warn(
            "Valued outside the calibrated range",
            {x.Index: basis.quoted.excess(x.maturity, x.strike) for x in far},
        )
    warn_of_held_draws(basis.model, drawn, basis.premia)

    pricer = Pricer.for_posterior(dynamics.form, basis.run.seed)
    pricer = pricer.shared(len(drawn)) if paths is None else replace(pricer, paths=paths)
    parts = list(valued(table, basis, dynamics, pricer, greeks, shocks))
    table = pd.concat([x.table() for x in parts]).sort_index()
    table.insert(0, "expiry", expiry_dates(basis.date, table.maturity))
    odd = table[
        table.gap.notna() & table.implied_volatility.isna() & (table.payoff == "vanilla")
    ].itertuples()
    prices = {x.Index: f"the price is {x.price:g}, and the model's {x.model_price:.4g}." for x in odd}
    warn("Marked to prices outside the no-arbitrage bounds", prices)

    replicates, each, changes = (sum(x[1:], x[0]) for x in zip(*(part.sums() for part in parts), strict=True))
    total, changes = Prices.of(replicates), changes.numpy()
    totals = {"value": float(total.price)}
    totals |= {f"value_{name}": float(each.quantile(x)) for name, x in BAND.items()}
    totals |= {name: table[name].to_numpy() @ table.quantity.to_numpy() for name in GREEKS if greeks}
    totals |= {} if total.stderr is None else {"stderr": float(total.stderr)}
    grid = pd.DataFrame([(x.spot, x.volatility) for x in shocks], columns=["spot_shock", "volatility_shock"])
    grid = grid.assign(value=totals["value"] + changes, change=changes).set_index(list(grid))
    unused = ["market_price", "market_volatility", *["stderr"] * (total.stderr is None)]
    unused += ["model_price", "model_volatility", "gap"] * bool(table.gap.isna().all())
    unused += ["barrier", "monitoring"] * bool(table.barrier.isna().all())
    return OptionBook(
        **vars(basis.assumptions(drawn, table.maturity)),
        draws=len(drawn),
        contracts=table.drop(columns=unused),
        totals=pd.Series(totals) if listing.whole else None,
        shocks=grid if listing.whole else None,
        skipped=pd.DataFrame(sorted(listing.reasons.items()), columns=["line", "reason"]).set_index("line"),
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
