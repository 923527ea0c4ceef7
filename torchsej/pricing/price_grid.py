"""`price_grid`: option prices on a grid of strikes and maturities, in each case of what was known."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchsej.inference.posterior import PosteriorData
from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Message, Option
from torchsej.pricing.arguments import one_sign, positive_list
from torchsej.pricing.bands import BAND, spread_like, twins
from torchsej.pricing.basis import Assumptions, PricingBasis
from torchsej.pricing.contracts import Contracts, Prices
from torchsej.pricing.curves import Expiries
from torchsej.pricing.draws import warn_of_held_draws
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.implied import volatility_of
from torchsej.pricing.price import european_method, vix
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.valuation import value
from torchsej.progress import counted, progress

# The grid of Table 4 in Fulop, Li and Yu (2015).
_DAYS, _MONEYNESS = (7, 30, 90, 250), (0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15)
_DRAWS, _PATHS, _AMERICAN_PATHS, _PLUG_IN_PATHS = 256, 4096, 256, 2**17
_LONGEST_LISTED = 5  # years: exchanges list no longer option


@dataclass(frozen=True)
class PriceGrid(Assumptions):
    """`surface` has a row for each case, maturity and strike, and `vix` is the model's own, by case."""

    kind: str
    exercise: str
    method: str
    surface: pd.DataFrame
    vix: dict[str, float]


@progress("Pricing")
def price_grid(
    run: PosteriorData,
    *,
    calibration: Any = None,
    strikes: Sequence[float] | None = None,
    maturities: Sequence[float] | None = None,
    days: Sequence[float] | None = None,
    kind: str = "call",
    exercise: str | None = None,
    method: str | None = None,
    paths: int | None = None,
    **market: Any,
) -> PriceGrid:
    """The mean price over a run's posterior, and its implied volatility, each with a 5-95% band.

    Args:
        strikes: otherwise 0.85 to 1.15 times the spot, which is 100 unless it is given.
        maturities, days: in years, or in calendar days. Days run on trading time with a calibration or a
            calendar.
        calibration, market: the calibration, date, spot, rate, dividends, calendar, premia, draws, seed and
            device, as for `value_options`.
    """
    years = _years(maturities, days)
    basis = PricingBasis.of(run, calibration, _DRAWS, **market)
    model, date, seed, exercise = basis.model, basis.date, basis.run.seed, exercise or basis.exercise
    # On the last date, Case II is Case I. A calibration's own case comes first.
    cases = ["I"] * basis.run.knows(date) + ["II"] * (date < basis.run.dates[-1].normalize()) + ["III"]
    cases.sort(key=lambda case: case != basis.case)
    pricer = Pricer.of(model.risk_neutral(), european_method(method, exercise), seed)
    if paths is None:  # The draws pool their paths for American options.
        paths = _AMERICAN_PATHS if exercise == "american" else _PATHS
    clocks = basis.clock(date, years) if basis.dates_days and not maturities else np.array(years)
    if (clocks <= 0).any():
        raise ValueError(
            f"There is no trading in the {365 * years[clocks.argmin()]:g} days after {date:%Y-%m-%d}."
        )
    expiries, which = basis.expiries(np.array(years), clocks, pricer)
    levels = positive_list("strike", strikes or [round(basis.curve.spot * x, 10) for x in _MONEYNESS])
    contracts = Contracts.of(which[:, None], levels, one_sign(kind), exercise)
    drawn, surfaces, indices = {case: basis.draws(case) for case in cases}, {}, {}
    for case, draws in counted(drawn.items()):
        warn_of_held_draws(model, draws, basis.premia)
        pricer = replace(pricer, paths=paths if len(draws) > 1 else max(paths, _PLUG_IN_PATHS))
        surfaces[case] = _surface(draws.dynamics(model, basis.premia), expiries, contracts, pricer)
        premia = draws.nearest_premia(model, basis.premia)[0]
        index = vix(
            model, draws.params, draws.state, premia=premia, paths=max(pricer.paths // 8 * 2, 64), seed=seed
        )
        indices[case] = float(index.square().mean().sqrt())
    table = pd.concat(surfaces, names=["case", None]).reset_index("case")
    table = table.assign(**basis.by_contract(table.maturity, table.strike))
    method = "monte-carlo" if exercise == "american" else pricer.method
    used = vars(basis.assumptions(drawn[cases[0]], years))
    return PriceGrid(**used, kind=kind, exercise=exercise, method=method, surface=table, vix=indices)


def _surface(dynamics: Dynamics, market: Expiries, contracts: Contracts, pricer: Pricer) -> pd.DataFrame:
    """The mean `price` over the draws and its `implied_volatility`, which is that of the European twin.

    Each has a band, and a simulated price adds `stderr`.
    """
    each, terms = twins(dynamics, market, contracts, pricer), market[contracts.which]
    if contracts.are("american").any():
        mean = Prices.of(
            value([dynamics], market, contracts, pricer, pooled=True).replicates[:, 0, 0, 0].cpu()
        )
    else:
        mean = Prices.of(each.replicates[:, 0, 0].mean(1).cpu())
    prices, values = spread_like(each, contracts, mean.price), each.implied.time_values[0, 0, 0].cpu()
    columns = {"maturity": terms.years, "strike": contracts.strikes, "price": mean.price}
    columns |= {f"price_{name}": prices.quantile(x, 0) for name, x in BAND.items()}
    for band, x in (
        {"": values.mean(0)} | {f"_{name}": values.quantile(x, 0) for name, x in BAND.items()}
    ).items():
        columns[f"implied_volatility{band}"] = volatility_of(x, terms, contracts.strikes)
    columns |= {} if mean.stderr is None else {"stderr": mean.stderr}
    return pd.DataFrame({name: x.numpy() for name, x in columns.items()})


def _years(maturities: Sequence[float] | None, days: Sequence[float] | None) -> list[float]:
    if days and maturities:
        raise InputError("Give either ", Option("maturities"), " or ", Option("days"), ", not both.")
    if days and min(days) <= 0:
        raise ValueError(f"A maturity must be a positive number of days, not {min(days):g}.")
    if days and max(days) > 365 * MOST_YEARS:
        raise InputError(Option("days"), f" {max(days):g} is beyond the limit of {MOST_YEARS} years.")
    if (longest := max(maturities or [0])) > _LONGEST_LISTED:
        opening = Message(Option("maturities"), " is in years, ")
        question = Message(" Did you mean ", Option("days", ...), f" {longest:g}?")
        if longest > MOST_YEARS:
            raise InputError(opening, f"and the limit is {MOST_YEARS}.", question)
        warnings.warn(Message(opening, f"so {longest:g} is {longest:g} years.", question), stacklevel=4)
    return positive_list("maturity", maturities or [x / 365 for x in days or _DAYS]).tolist()
