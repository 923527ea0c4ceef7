"""`calibrate`: fit a run's model to option quotes, and price other contracts from the fit."""

import json
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchsej.data.options.quote_terms import parse_day
from torchsej.data.options.quotes import COLUMNS, load_quotes
from torchsej.data.table.sources import Source
from torchsej.files import write_text
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import Message, Option
from torchsej.pricing.basis import by_ex_date, run_draws
from torchsej.pricing.calibration.chains import Screen, usable_quotes
from torchsej.pricing.calibration.fit import fit_quotes, rms
from torchsej.pricing.calibration.misfit import Misfit, on
from torchsej.pricing.calibration.saved import QuotedMarket, SavedCalibration
from torchsej.pricing.contracts import EXERCISES
from torchsej.pricing.curves import Expiries
from torchsej.pricing.option_book import expiry_dates, value_options
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.trading_time import EVERY_DAY, Clock
from torchsej.spelling import require_known

_FORMAT_VERSION = 3
_DRAWS_IN_ALL, _MOST_DRAWS, _FEWEST_DRAWS = 1024, 128, 4
_DAYS = {30: "up to 30", 90: "31 to 90", 180: "91 to 180", math.inf: "over 180"}
_MONEYNESS = {
    0.9: "under 0.90",
    0.97: "0.90-0.97",
    1.03: "0.97-1.03",
    1.1: "1.03-1.10",
    math.inf: "over 1.10",
}
_KEPT = (
    "date maturity strike kind line forward discount price model_price implied_volatility model_volatility "
    "error expiry bid ask bid_volatility ask_volatility early_exercise outlier settlement trading_years"
)


@dataclass(frozen=True, repr=False)
class Calibration(SavedCalibration):
    """The fitted `premia`, and the `free` parameters and states. Errors are in yearly decimal volatility.

    A quote is an outlier if its error is over three robust sds, 0.3 points and its own spread, both from zero
    and from its neighbours' trend; or if it is over 20 such sds and 15 points. `save` writes `quotes.csv`,
    `errors.csv` by expiry and moneyness, and `calibration.json` with the fitted values and the markets; and
    `dates.csv`, which is `by_date`, if a panel's states were fitted.

    Attributes:
        quotes: each usable quote, with its `model_price`, its `error`, which is the model's implied
            volatility less the market's, and whether it is an `outlier`. No figure below counts the outliers.
        objective: the root of the mean of (price error / vega)², (16) of Fulop, Li and Yu (2015).
        starting_rmse: the `rmse` with everything as learned.
        dropped: how many quotes were not usable, by reason.
        notes: what was freed, which values ended on a bound, and what to do about a poor fit.
    """

    quotes: pd.DataFrame
    objective: float
    starting_rmse: float
    converged: bool
    notes: list[str]
    dropped: dict[str, int]
    run: PosteriorData

    @property
    def outliers(self) -> pd.DataFrame:
        """The quotes that were set aside as junk."""
        return self.quotes[self.quotes.outlier]

    @property
    def rmse(self) -> float:
        """Of the implied volatilities."""
        return rms(self.quotes.error[~self.quotes.outlier])

    @property
    def inside_spread(self) -> float:
        """The share of the model's prices that lie between the bid and the ask. NaN if no quote has both."""
        q = self.quotes[~self.quotes.outlier].dropna(subset=["bid", "ask"])
        return float(q.model_price.between(q.bid, q.ask).mean())

    @property
    def by_date(self) -> pd.DataFrame:
        """Each date's fitted values, with the count and the RMSE of its quotes."""
        q = self.quotes[~self.quotes.outlier]
        values = {date: self.premia | self.free | market.states for date, market in self.markets.items()}
        fits = q.error.groupby(q.date).agg(quotes="size", rmse=rms)
        return pd.DataFrame(list(values.values()), pd.Index(list(values), name="date")).join(fits)

    def errors(self) -> pd.DataFrame:
        """The count, mean error and RMSE by days to expiry and by strike over forward."""
        q = self.quotes[~self.quotes.outlier]
        keys = [
            pd.cut(values, [-1, *edges], labels=list(edges.values())).rename(name)
            for name, values, edges in (
                ("days", (q.maturity * 365).round(), _DAYS),
                ("moneyness", q.strike / q.forward, _MONEYNESS),
            )
        ]
        return q.error.groupby(keys, observed=True).agg(quotes="size", mean_error="mean", rmse=rms)

    def price(self, contracts: Source, **options: Any) -> pd.DataFrame:
        """A DataFrame of expiry, strike and kind with their `price`, which is NaN where a warning says why.

        A file gives the contracts that were valued. `options` are those of `value_options`.
        """
        plain: dict[str, Any] = {"greeks": False, "marks": False, "spot_shocks": (), "volatility_shocks": ()}
        options = plain | {"date": self.last_date} | options
        if not isinstance(contracts, pd.DataFrame):
            return value_options(self.run, contracts, calibration=self, **options).contracts
        # A price does not depend on the quantity, so no column of a chain need be doubted as one.
        unheld = contracts.assign(none=0)
        valued = value_options(self.run, unheld, calibration=self, column="none", **options).contracts
        by_row = valued.reindex(np.arange(len(contracts)) + 1)
        names = ["price", *valued.columns[valued.columns.get_loc("value") + 1 :]]
        return contracts.assign(**{name: by_row[name].to_numpy() for name in names})

    def summary(self) -> dict[str, Any]:
        """What `calibration.json` holds."""
        figures = ("dropped", "rmse", "starting_rmse", "objective", "converged", "notes")
        return (
            {"format_version": _FORMAT_VERSION, "quotes": len(self.quotes)}
            | {name: getattr(self, name) for name in figures}
            | {"inside_spread": None if math.isnan(self.inside_spread) else self.inside_spread}
            | {"outliers": self.outliers.line.tolist(), "rmse_with_outliers": rms(self.quotes.error)}
            | self.as_json()
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new or empty folder, which `value_options` and `torchsej price --calibration` read."""
        folder = Path(path).expanduser()
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise ValueError(f"{path} already exists, and is not overwritten. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        write_text(folder / "quotes.csv", self.quotes.to_csv(index=False, lineterminator="\n"))
        write_text(folder / "errors.csv", self.errors().to_csv(lineterminator="\n"))
        if self.markets[self.last_date].states:
            write_text(folder / "dates.csv", self.by_date.to_csv(lineterminator="\n"))
        write_text(folder / "calibration.json", json.dumps(self.summary(), indent=2) + "\n")

    def __repr__(self) -> str:
        values = [f"{name:<10} {value:.5g}" for name, value in (self.premia | self.free).items()]
        for name in self.markets[self.last_date].states:
            values.append(
                f"{name:<10} {self.by_date[name].min():.5g} to {self.by_date[name].max():.5g}, by date"
            )
        lines = [*(values or ["This model has no risk premia, and nothing was freed."]), ""]
        lines.append(f"Implied-volatility RMSE: {100 * self.rmse:.2f} points")
        if count := len(self.outliers):
            lines[-1] += (
                f", or {100 * rms(self.quotes.error):.2f} with the outliers, of which there are {count:,}"
            )
        lines.append(f"Before fitting:          {100 * self.starting_rmse:.2f}")
        if not math.isnan(self.inside_spread):
            lines.append(f"Inside the spread:       {self.inside_spread:.1%}")
        return "\n".join([*lines, *self.notes])


def calibrate(
    run: PosteriorData,
    quotes: Source,
    free: Sequence[str] | str | None = None,
    *,
    exercise: str = "european",
    date: Any = None,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    cash_dividends: Mapping[Any, float] | None = None,
    calendar: str | None = None,
    min_days: float = 5,
    max_days: float | None = None,
    min_delta: float = 0.01,
    case: str = "I",
    draws: int | None = None,
    seed: int = 0,
    device: Any = "cpu",
    **options: Any,
) -> Calibration:
    """Fit the risk premia, and the parameters and states named in `free`, to quotes on one date or many.

    A quote is taken at its mid. It is dropped, and counted, if it is dated outside the run, is outside the
    days or the delta below, has a zero or crossed bid or no forward, is in the money beside a quote that is
    out of it, or has no time value within the no-arbitrage bounds. Put-call parity gives each forward from
    the ten strikes nearest the money, and the discount factors from one Nelson-Siegel curve.

    Args:
        quotes: a result of `load_quotes`, or a file or DataFrame for it to read with `options`.
        free: names, or "all" or "none". By default one date frees the states if the premia alone fit poorly,
            and then everything if those do too. A panel of dates frees nothing, and fits a state that is
            named on each date.
        exercise: "american" takes the early-exercise premium out of the quotes before the fit.
        date: keeps the quotes of one date. Like `spot`, `rate` and `dividend`, it fills in what they lack.
        cash_dividends: amounts by ex-dividend date.
        calendar: by whose trading days the model runs, as for `value_options`. Quotes with no dates of
            expiry run on calendar time.
        min_days, max_days, min_delta: which quotes to use; the delta is that of the side out of the money.
        case: "I" is what was known on each date, "II" the whole sample's posterior, and "III" its means.
        draws: of the posterior, for each date. By default 128 on one date, and fewer for a panel.
    """
    require_known("exercise", exercise, EXERCISES)
    source = run_draws(run, seed, device)
    read = _read(quotes, date, {"spot": spot, "rate": rate, "dividend": dividend}, options)
    if exercise == "american" and read.rate.isna().any():
        warnings.warn(
            Message(
                "Early exercise hides the interest rate from put-call parity. Pass ", Option("rate", ...), "."
            ),
            stacklevel=2,
        )
    screen = Screen(min_days, math.inf if max_days is None else max_days, min_delta)
    dated = read.expiry.notna().all()
    clock = Clock.of(calendar or (None if dated else EVERY_DAY), source.model.periods_per_year, source.dates)
    chains = usable_quotes(read, source.dates, screen, clock, exercise, by_ex_date(cash_dividends))
    dates = list(chains.quotes.date.drop_duplicates())
    if draws is None:
        draws = min(max(_DRAWS_IN_ALL // len(dates), _FEWEST_DRAWS), _MOST_DRAWS)
    by_date = source.on(dates, case, draws)
    pricer = Pricer.for_posterior(source.model.risk_neutral(), seed)
    misfit = Misfit(source.model, chains.quotes, chains.expiries, by_date, pricer)
    fit = fit_quotes(misfit, [free] if isinstance(free, str) else free)

    used = fit.quotes.assign(expiry=expiry_dates(fit.quotes.date, fit.quotes.maturity))[_KEPT.split()]
    markets = {
        day: QuotedMarket(
            chains.curves[day],
            (float(x.strike.min()), float(x.strike.max())),
            float(x.maturity.min()),
            float(x.maturity.max()),
            {name: y for name, y in on(day, fit.free).items() if name not in fit.free},
        )
        for day, x in used.groupby("date")
    }
    size = draws if case == "III" else max(map(len, by_date.values()))
    settings = case, size, seed, exercise, clock.calendar, dates[0], dates[-1], markets
    found = used, fit.objective, fit.starting_rmse, fit.converged, fit.notes
    return Calibration(
        source.model.name, fit.premia, on(None, fit.free), *settings, *found, chains.dropped, run
    )


def _read(
    quotes: Source, date: Any, market: Mapping[str, float | None], options: Mapping[str, Any]
) -> pd.DataFrame:
    given = {name: x for name, x in market.items() if x is not None}
    Expiries.of(given.get("spot", 1), 1, given.get("rate", 0), given.get("dividend", 0))  # checks them
    day, options = parse_day(date, "date"), {name: x for name, x in options.items() if x is not None}
    if isinstance(quotes, pd.DataFrame) and set(COLUMNS) - {"expiry", "settlement"} <= set(quotes.columns):
        if options:
            raise ValueError(
                f"These quotes have been read already. Pass {next(iter(options))}= to load_quotes."
            )
        read = quotes.reindex(columns=COLUMNS)
        read = read if day is None else read.fillna({"date": pd.Timestamp(day)})
    else:
        read = load_quotes(quotes, date=date, spot=given.get("spot"), **options)
    if day is not None and (read := read[read.date == day]).empty:
        raise ValueError(f"There are no quotes dated {date}.")
    if read.empty:
        raise ValueError("There are no quotes.")
    return read.fillna(given)
