"""`price_grid`: option prices on a grid of strikes and maturities, in each case of what was known."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchsej.inference.posterior import PosteriorData
from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Message, Option
from torchsej.pricing.basis import Assumptions, PricingBasis
from torchsej.pricing.surface import chosen_method, posterior_surface
from torchsej.pricing.vix import vix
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
        maturities, days: in years, or in calendar days.
        calibration, market: the calibration, date, spot, rate, dividends, premia, draws, seed and device, as
            for `value_options`.
    """
    years = _years(maturities, days)
    basis = PricingBasis.of(run, calibration, _DRAWS, **market)
    model, date, seed, exercise = basis.model, basis.date, basis.run.seed, exercise or basis.exercise
    # On the last date, Case II is Case I. A calibration's own case comes first.
    cases = ["I"] * basis.run.knows(date) + ["II"] * (date < basis.run.dates[-1].normalize()) + ["III"]
    cases.sort(key=lambda case: case != basis.case)
    grid: dict[str, Any] = {
        "strikes": strikes or [round(basis.curve.spot * x, 10) for x in _MONEYNESS],
        "maturities": years,
    }
    terms: dict[str, Any] = {
        "kind": kind,
        "exercise": exercise,
        "method": chosen_method(model, method, exercise),
    }
    if paths is None:  # The draws pool their paths for American options.
        paths = _AMERICAN_PATHS if exercise == "american" else _PATHS
    drawn, surfaces, indices = {case: basis.draws(case) for case in cases}, {}, {}
    for case, draws in counted(drawn.items()):
        how: dict[str, Any] = {"paths": paths if len(draws) > 1 else max(paths, _PLUG_IN_PATHS), "seed": seed}
        surfaces[case] = posterior_surface(model, draws, basis.premia, basis.curve, **how, **grid, **terms)
        index = vix(
            model, draws.params, draws.state, premia=draws.nearest_premia(model, basis.premia)[0], **how
        )
        indices[case] = float(index.square().mean().sqrt())
    table = pd.concat(surfaces, names=["case", None]).reset_index("case")
    table = table.assign(**basis.by_contract(table.maturity, table.strike))
    return PriceGrid(**vars(basis.assumptions(drawn[cases[0]], years)), **terms, surface=table, vix=indices)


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
    return list(maturities or [x / 365 for x in days or _DAYS])
