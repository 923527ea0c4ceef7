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
from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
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
    def of(cls, read: Positions, basis: PricingBasis, exercise: str) -> Self:
        options = read.table[read.table.option]
        # Contracts on the VIX are valued on the index of the run's own model.
        on_vix = (options.asset == "VIX") & (options.payoff == "") | (options.payoff == "vix")
        read.require_one("currency", "Value the contracts of one currency at a time.")
        others = replace(read, table=options[~on_vix])
        others.require_one("asset", "A run and a spot are of one, so give a file for each.")
        years = ((options.expiry - basis.date).dt.days / 365).fillna(options.years)
        years -= (options.settlement == "open") * SESSION
        dated = (options.expiry.notna() | ("days" in read.columns and basis.dates_days)) & years.between(
            0, MOST_YEARS
        )
        clocks = years.copy()
        clocks[dated] = basis.clock(basis.date, years[dated])

        table = options[_TERMS.split()].assign(
            payoff=options.payoff.mask(on_vix, "vix").replace("", "vanilla")
        )
        table["exercise"] = table.exercise.where(
            table.exercise != "", np.where(table.payoff == "vanilla", exercise, "european")
        )
        table = table.assign(lots=options.quantity, quantity=options.quantity * options.multiplier)
        table = table.assign(market_price=options.price, market_volatility=options.implied_volatility)
        table = pd.concat([years.rename("maturity"), clocks.rename("trading_years"), table], axis=1)
        plain = table.payoff.isin(["vanilla", "forward"])
        no_index = (
            basis.model.risk_neutral().variance_dynamics(basis.draws().thinned(1).dynamics(basis.model, {}).p)
            is None
            if on_vix.any()
            else False
        )
        faults = read.unread | dict.fromkeys(
            read.table.index[~read.table.option], "it has no strike, and is no option."
        )
        for wrong, reason in (
            (years > MOST_YEARS, f"it expires in more than {MOST_YEARS} years."),
            (
                (table.exercise == "american") & (table.payoff != "vanilla"),
                "only a plain option can be American.",
            ),
            ((clocks == 0) & ~plain, "it expires today, and what it pays depends on more than the spot."),
            (
                on_vix & no_index,
                f"it is on the VIX, for which {basis.model.name} has no closed form, as heston has.",
            ),
        ):
            faults |= dict.fromkeys(table.index[wrong & (clocks >= 0)], reason)
        reasons = (
            dict.fromkeys(table.index[clocks < 0], f"it has expired by the close of {basis.date:%Y-%m-%d}.")
            | faults
        )
        table = table.drop(list(reasons), errors="ignore")
        if table.empty:
            raise ValueError(f"No contract can be valued:{named(reasons, read.row_word)}")
        strikes = table.strike.where(~table.payoff.isin(["forward", "variance", "vix"]))
        return cls(table.assign(**basis.by_contract(table.maturity, strikes)), reasons, not faults)


def contracts_of(table: pd.DataFrame, market: Expiries, which: torch.Tensor) -> Contracts:
    """From rows of a `Listing`. A market price comes before a market volatility."""
    signs = (table.kind == "call") * 1.0 - (table.kind == "put")
    payoffs = table.exercise.where(table.payoff == "vanilla", table.payoff)
    marks = table.market_price - table.strike * (
        (table.payoff == "vix") & (signs == 0)
    )  # a future's is its level
    contracts = Contracts.of(
        which, table.strike, signs, payoffs, table.barrier, table.monitoring == "continuous", marks
    )
    quoted = torch.tensor(
        (marks.isna() & table.market_volatility.notna() & (table.payoff == "vanilla")).to_numpy()
    )
    terms, some = market[which[quoted]], contracts[quoted]
    sds = numbers("implied volatility", table.market_volatility)[quoted] * terms.years.sqrt()
    contracts.marks[quoted] = black_price(
        terms, some, sds, some.are("american") & may_pay_early(terms, some.signs)
    )
    return contracts


def named(reasons: Mapping[int, str | None], row_word: str) -> str:
    """The first few lines with their reasons, and the numbers of the rest."""
    lines = [f"\n  {row_word} {line}: {reason}" for line, reason in sorted(reasons.items())]
    rest = ", ".join(map(str, sorted(reasons)[_MOST_NAMED:][:100]))
    more = f"\n  and {row_word}s {rest}{', ...' * (len(lines) > _MOST_NAMED + 100)}" if rest else ""
    return "".join(lines[:_MOST_NAMED]) + more
