"""From the contracts of a file to those that can be valued on a date, and the reasons for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch

from torchsej.data.positions.result import Positions
from torchsej.limits import MOST_YEARS
from torchsej.pricing.arguments import numbers
from torchsej.pricing.basis import PricingBasis
from torchsej.pricing.contracts import EXERCISES, Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.implied import black_price
from torchsej.pricing.simulation.american import may_pay_early
from torchsej.pricing.trading_time import SESSION

_MOST_NAMED = 10
_TERMS = "strike kind payoff barrier monitoring exercise settlement"


@dataclass(frozen=True)
class Listing:
    """`table` has the terms by line, with a `market_price` and a `market_volatility` where the file has them.

    `reasons` says why the other lines are left out, and the listing is `whole` if they have all expired.
    """

    table: pd.DataFrame
    reasons: dict[int, str]
    whole: bool

    @classmethod
    def of(cls, read: Positions, basis: PricingBasis, exercise: str, dynamics: Dynamics) -> Self:
        options = read.table[read.table.option]
        # Contracts on the VIX are valued on the index of the run's own model.
        on_vix = (options.asset == "VIX") & (options.payoff == "") | (options.payoff == "vix")
        read.require_one("currency", "Value the contracts of one currency at a time.")
        others = replace(read, table=options[~on_vix])
        others.require_one("asset", "A run and a spot are of one, so give a file for each.")
        years = ((options.expiry - basis.date).dt.days / 365).fillna(options.years)
        years -= (options.settlement == "open") * SESSION
        dated = options.expiry.notna() | ("days" in read.columns and basis.dates_days)
        dated, clocks = dated & years.between(0, MOST_YEARS), years.copy()
        clocks[dated] = basis.clock(basis.date, years[dated])

        payoffs = options.payoff.mask(on_vix, "vix").replace("", "vanilla")
        usual = np.where(exotic := payoffs != "vanilla", "european", exercise)
        styles = options.exercise.where(options.exercise != "", usual)
        table = pd.DataFrame({"maturity": years, "trading_years": clocks}).join(options[_TERMS.split()])
        table = table.assign(payoff=payoffs, exercise=styles, lots=options.quantity)
        table = table.assign(quantity=options.quantity * options.multiplier, market_price=options.price)
        table["market_volatility"] = options.implied_volatility

        shares, no_index = (
            read.table.index[~read.table.option],
            not dynamics.form.variance_dynamics(dynamics.p),
        )
        faults = read.unread | dict.fromkeys(shares, "it has no strike, and is no option.")
        for reason, wrong in {
            f"it expires in more than {MOST_YEARS} years.": years > MOST_YEARS,
            "only a plain option can be American.": exotic & (styles == "american"),
            "it expires today, and its payoff needs fixings.": (clocks == 0)
            & exotic
            & (payoffs != "forward"),
            f"it is on the VIX, for which {basis.model.name} has no closed form.": on_vix & no_index,
        }.items():
            faults |= dict.fromkeys(table.index[wrong & (clocks >= 0)], reason)
        expired = f"it has expired by the close of {basis.date:%Y-%m-%d}."
        reasons = dict.fromkeys(table.index[clocks < 0], expired) | faults
        table = table.drop(list(reasons), errors="ignore")
        if table.empty:
            raise ValueError(f"No contract can be valued:{named(reasons, read.row_word)}")
        strikes = table.strike.where(~table.payoff.isin(["forward", "variance", "vix"]))
        return cls(table.assign(**basis.by_contract(table.maturity, strikes)), reasons, not faults)


def contracts_of(table: pd.DataFrame, market: Expiries, which: torch.Tensor) -> Contracts:
    """From rows of a `Listing`. A market price comes before a market volatility."""
    signs = (table.kind == "call") * 1.0 - (table.kind == "put")
    payoffs = table.exercise.where(table.payoff == "vanilla", table.payoff)
    # A forward, a swap or a future is quoted by the strike at which it is worth nothing.
    power, discount = 1 + (payoffs == "variance"), np.where(payoffs == "vix", 1, market.discount[which])
    marks = table.market_price.where(signs != 0, discount * (table.market_price**power - table.strike**power))
    watched = table.monitoring == "continuous"
    contracts = Contracts.of(which, table.strike, signs, payoffs, table.barrier, watched, marks)
    volatilities = numbers("implied volatility", table.market_volatility)
    quoted = contracts.marks.isnan() & volatilities.isfinite() & contracts.are(*EXERCISES)
    terms, some = market[which[quoted]], contracts[quoted]
    early = some.are("american") & may_pay_early(terms, some.signs)
    contracts.marks[quoted] = black_price(terms, some, volatilities[quoted] * terms.years.sqrt(), early)
    return contracts


def named(reasons: Mapping[int, str | None], row_word: str) -> str:
    """The first few lines with their reasons, and the numbers of the rest."""
    lines = [f"\n  {row_word} {line}: {reason}" for line, reason in sorted(reasons.items())]
    rest = ", ".join(map(str, sorted(reasons)[_MOST_NAMED:][:100]))
    more = f"\n  and {row_word}s {rest}{', ...' * (len(lines) > _MOST_NAMED + 100)}" if rest else ""
    return "".join(lines[:_MOST_NAMED]) + more
