"""What options are priced from: a run, perhaps a calibration, and whatever the user gives in their place."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.data.options.quote_terms import parse_day
from torchsej.data.prices.history import parse_period
from torchsej.filters.devices import resolve_device
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import DataNote, InputError, Option
from torchsej.models.model import Model
from torchsej.models.zero_returns import period_kinds
from torchsej.observations.kinds import STALE
from torchsej.pricing.arguments import positive
from torchsej.pricing.calibration.chains import cash_after
from torchsej.pricing.calibration.saved import QuotedMarket, SavedCalibration, read_calibration
from torchsej.pricing.cases import RunDraws
from torchsej.pricing.curves import Curve, Expiries
from torchsej.pricing.draws import Draws, require_draws
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.trading_time import Clock

_NOMINAL_SPOT = 100.0
_RECENT, _FEW_STALE = 250, 0.05  # periods, and a share of them that is not worth a note


@dataclass(frozen=True)
class Assumptions:
    """What some prices rest on.

    Attributes:
        rate, dividend: to the longest expiry. The table of prices has those of each.
        cash_dividends: amounts by ex-dividend date.
        premia: those that were given or fitted, and the means of any that were learned. The rest are zero.
        free: the calibrated parameters and states.
        calibrated: the date of the calibration's market, which was rolled if this is before `date`.
        calendar: by whose trading days the model runs up to an expiry date.
        notes: the run's notes about its data.
    """

    model: str
    date: pd.Timestamp
    spot: float
    rate: float
    dividend: float
    cash_dividends: dict[str, float]
    premia: dict[str, float]
    free: dict[str, float]
    calibrated: pd.Timestamp | None
    calendar: str
    notes: list[DataNote]


@dataclass(frozen=True)
class PricingBasis:
    """`free` holds the calibrated parameters and states, and `quoted` the calibration's market.

    That is of the date `calibrated`, and was rolled if this is before `date`. A number of days stands
    for a date of expiry, and `dates_days`, if there is such a market or a calendar is given.

    `case`, `size` and the seed are the calibration's, unless given, so that its own draws come back.
    """

    run: RunDraws
    date: pd.Timestamp
    premia: dict[str, float]
    free: dict[str, float]
    curve: Curve
    quoted: QuotedMarket | None
    calibrated: pd.Timestamp | None
    clock: Clock
    dates_days: bool
    case: str
    size: int
    exercise: str
    notes: list[DataNote]

    @classmethod
    def of(
        cls,
        run: PosteriorData,
        calibration: SavedCalibration | str | os.PathLike[str] | None,
        default_draws: int,
        *,
        date: Any = None,
        spot: float | None = None,
        rate: float | None = None,
        dividend: float | None = None,
        cash_dividends: Mapping[Any, float] | None = None,
        premia: Mapping[str, float] | None = None,
        calendar: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        device: Any = "cpu",
    ) -> Self:
        saved = (
            calibration if isinstance(calibration, SavedCalibration | None) else read_calibration(calibration)
        )
        whole = saved if saved and saved.markets else None  # a file with no market gives only its values
        source = run_draws(run, (whole.seed if whole else 0) if seed is None else seed, device)
        if date:
            day = pd.Timestamp(parse_period(str(date), "date").astype("M8[D]"))
        else:
            day = whole.last_date if whole and len(whole.markets) == 1 else source.dates[-1].normalize()
        then = max((x for x in whole.markets if x <= day), default=None) if whole else None
        if then is None or (then < day and spot is None) or day <= source.dates[-1]:
            source.position(day)  # checks it. A calibration and a spot can be rolled past the run's end
        quoted = _rolled(whole.markets[then], then, day, source) if whole and then else None
        free = _fitted_on(day, saved, source.model, quoted) if saved else {}
        if saved and not quoted and None in (spot, rate, dividend):
            warnings.warn(
                f"The calibration holds no market for {day:%Y-%m-%d}, so the spot, the rate and the "
                "dividends are only those that are given.",
                stacklevel=3,
            )
        curve = quoted.curve if quoted else Curve.flat(_NOMINAL_SPOT)
        cash = cash_after(day, by_ex_date(cash_dividends))
        if quoted and cash and cash != curve.cash and dividend is None:
            raise InputError(
                "The calibration's forwards already allow for dividends. Give ",
                Option("cash_dividends", ...),
                " when you calibrate, or give ",
                Option("dividend", ...),
                " too, for the yield that is left.",
            )
        case, size = (whole.case, whole.draws) if whole and quoted else ("I", default_draws)
        require_draws(size := size if draws is None else draws)
        given = (saved.premia if saved else {}) | dict(premia or {})
        exercise = saved.exercise if saved else "european"
        curve = curve.overridden(spot, rate, dividend, cash)
        clock = Clock.of(
            calendar or (whole.calendar if whole else None), source.model.periods_per_year, source.dates
        )
        return cls(
            source,
            day,
            given,
            free,
            curve,
            quoted,
            then,
            clock,
            bool(quoted or calendar),
            case,
            size,
            exercise,
            _notes(run),
        )

    @property
    def model(self) -> Model:
        return self.run.model

    def draws(self, case: str | None = None) -> Draws:
        """With the calibrated values in place, and only one if that leaves nothing uncertain."""
        case, date = case or self.case, min(self.date, self.run.dates[-1].normalize())
        draws = self.run.on([date], case, self.size)[date].fixing(self.free | self.premia)
        draws.require_bearable(self.model, self.premia)
        return draws.collapsed(self.model)

    def expiries(self, years: np.ndarray, clocks: np.ndarray, pricer: Pricer) -> tuple[Expiries, Tensor]:
        """The market to each of some contracts' expiries, and each contract's place among them.

        For a simulation it has the calibration's own too, which brings back the paths of the fit.
        """
        pairs = np.column_stack([years, clocks])
        if self.quoted and pricer.simulates:
            own = np.array([x for x in self.curve.years if x < years.max()])
            own = np.column_stack([own, self.clock(self.date, own)])
            pairs = np.concatenate([pairs, own[own[:, 1] > 0]])
        pairs, places = np.unique(pairs, axis=0, return_inverse=True)
        return self.curve.at(*pairs.T), torch.tensor(places.ravel()[: len(years)])

    def by_contract(self, years: Iterable[float], strikes: Iterable[float]) -> dict[str, Any]:
        """For a table of prices: each one's `rate` and `dividend` yield, and whether it is `extrapolated`."""
        terms = self.curve.at(years)
        outside = [bool(self.quoted and self.quoted.excess(*x)) for x in zip(years, strikes, strict=True)]
        return {"rate": terms.rate.numpy(), "dividend": terms.dividend.numpy(), "extrapolated": outside}

    def assumptions(self, draws: Draws, years: Iterable[float]) -> Assumptions:
        """Of prices from these draws, to these maturities."""
        model, last = self.model, self.curve.at(max(years))
        learned = {x: float(draws.params[x].mean()) for x in model.risk_neutral().premia if x in model.priors}
        due = [(round(365 * when), x) for when, x in last.cash if when <= last.years]
        cash = {f"{self.date + pd.Timedelta(days=days):%Y-%m-%d}": x for days, x in due}
        market = self.curve.spot, float(last.rate), float(last.dividend), cash
        fitted = learned | self.premia, self.free, self.calibrated
        return Assumptions(model.name, self.date, *market, *fitted, self.clock.calendar, self.notes)


def run_draws(run: PosteriorData, seed: int, device: Any) -> RunDraws:
    if not isinstance(run, PosteriorData):
        raise ValueError(f"Give a result of learn or load_run, not this {type(run).__name__}.")
    if not isinstance(run.returns.index, pd.DatetimeIndex):
        raise ValueError("Options need a run with dates. Learn from returns that have a DatetimeIndex.")
    return RunDraws(run, seed, resolve_device(device))


def by_ex_date(cash_dividends: Mapping[Any, float] | None) -> dict[pd.Timestamp, float]:
    """Checked amounts by day."""
    if cash_dividends is not None and not hasattr(cash_dividends, "items"):
        raise ValueError(
            f"cash_dividends must map each ex-dividend date to an amount, not be {cash_dividends!r}."
        )
    return {
        pd.Timestamp(parse_day(day, "An ex-dividend date")): float(positive("cash dividend", amount))
        for day, amount in (() if cash_dividends is None else cash_dividends.items())
    }


def _notes(run: PosteriorData) -> list[DataNote]:
    """The run's notes about its data, and what stale prices do to the prices of options."""
    notes = [note for note in run.notes if isinstance(note, DataNote)]
    recent = period_kinds(run.returns.to_numpy(float), run.model)[-_RECENT:]
    if _FEW_STALE <= (stale := (recent == STALE).mean()) < 1:
        notes.append(
            DataNote(
                f"The price was stale in {stale:.0%} of the recent periods. Option prices count every period "
                f"as traded, so their volatility is about {(1 - stale) ** -0.5 - 1:.0%} too high unless "
                "calibrated."
            )
        )
    return notes


def _rolled(market: QuotedMarket, then: pd.Timestamp, day: pd.Timestamp, run: RunDraws) -> QuotedMarket:
    """The market of an earlier day, with its spot moved by the run's returns since."""
    if then == day:
        return market
    days = run.dates.normalize()
    spot = market.curve.spot * math.exp(np.nansum(run.returns[(then < days) & (days <= day)]))
    return replace(market, curve=market.curve.rolled((day - then).days, spot))


def _fitted_on(
    day: pd.Timestamp, saved: SavedCalibration, model: Model, market: QuotedMarket | None
) -> dict[str, float]:
    """The fitted parameters, and the fitted states unless they are of a later day."""
    if saved.model != model.name:
        raise ValueError(f"That calibration is of {saved.model}, but this run is of {model.name}.")
    last = f"{saved.last_date:%Y-%m-%d}"
    if day < saved.last_date:
        warnings.warn(f"The calibration has seen quotes after {day:%Y-%m-%d}, up to {last}.", stacklevel=4)
    fitted = {name: x for name, x in saved.free.items() if name in model.priors or day >= saved.last_date}
    if stale := ", ".join(name for name in saved.free if name not in fitted):
        warnings.warn(f"The fitted {stale} belongs to {last}, and is not used.", stacklevel=4)
    return fitted | (market.states if market else {})
