"""The figures of a book's lines: prices, bands, implied volatilities, Greeks and changes under shocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.pricing.arguments import numbers
from torchsej.pricing.bands import BAND, spread_like, twins
from torchsej.pricing.basis import PricingBasis
from torchsej.pricing.contracts import Prices
from torchsej.pricing.differences import GREEKS, differences
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.listing import contracts_of
from torchsej.pricing.pricer import Pricer
from torchsej.pricing.simulation.american import may_pay_early
from torchsej.pricing.valuation import Scenario, value
from torchsej.progress import counted


@dataclass(frozen=True)
class Lines:
    """Some `rows` of a `Listing`, valued. Each tensor ends in a dimension of those rows.

    Attributes:
        prices: replicates of the price, which is the mark if the row is `marked`.
        draws: the model's price under each draw.
        shocked: the price today, and then under each shock.
        volatilities: the model's implied volatility, and the mark's.
    """

    rows: pd.DataFrame
    prices: Tensor
    draws: Tensor
    shocked: Tensor
    marked: Tensor
    volatilities: Tensor
    greeks: dict[str, Any]

    def table(self) -> pd.DataFrame:
        found, model, (own, quoted) = Prices.of(self.prices), self.draws.mean(0), self.volatilities
        columns = {"implied_volatility": torch.where(self.marked, quoted, own), "model_volatility": own}
        columns |= {"model_price": model, "gap": torch.where(self.marked, found.price - model, torch.nan)}
        columns["price"] = found.price
        columns |= {f"price_{name}": self.draws.quantile(x, 0) for name, x in BAND.items()}
        columns |= {"value": found.price * numbers("quantity", self.rows.quantity)} | self.greeks
        columns["stderr"] = 0 * found.price if found.stderr is None else found.stderr
        return self.rows.assign(**{name: np.asarray(x) for name, x in columns.items()})

    def sums(self) -> list[Tensor]:
        """Of all the rows' values: its replicates, itself under each draw, and its change by shock."""
        each = (
            self.prices,
            torch.where(self.marked, self.prices[0], self.draws),
            self.shocked[1:] - self.shocked[0],
        )
        return [x @ numbers("quantity", self.rows.quantity) for x in each]


def valued(
    table: pd.DataFrame,
    basis: PricingBasis,
    dynamics: Dynamics,
    pricer: Pricer,
    greeks: bool,
    shocks: Sequence[Scenario],
) -> Iterator[Lines]:
    """Contracts that must be simulated take longer steps for their Greeks, and so are valued apart."""
    if (expiring := table.trading_years == 0).any():
        yield _at_expiry(table[expiring], basis.curve.spot, greeks, shocks)
    early = may_pay_early(basis.curve.at(table.maturity), numbers("kind", table.kind == "call")).numpy()
    simulated = ~table.payoff.isin(["vanilla", "forward"]) | (early & (table.exercise == "american"))
    for _, rows in counted(table[~expiring].groupby(simulated)):
        market, which = basis.expiries(rows.maturity.to_numpy(), rows.trading_years.to_numpy(), pricer)
        terms, slopes = (market, contracts := contracts_of(rows, market, which), pricer), {}
        if greeks:
            bumped = differences(dynamics, *terms, shocks=shocks, pooled=True)
            slopes = dict.fromkeys(GREEKS, np.nan) | {
                name: x[0, 0].cpu() for name, x in bumped.greeks.items()
            }
        found = today = bumped.valuation if greeks else value([dynamics], *terms, shocks, pooled=True)
        if (
            greeks and len(found.replicates) > 1
        ):  # theta's dates change the paths, which should not move a price
            today = value([dynamics], *terms, pooled=True)
        mean, implied = today.unmarked.cpu(), today.implied
        draws = spread_like(twins(dynamics, *terms), contracts, mean[0]) if len(dynamics) > 1 else mean
        prices, shocked = (
            today.replicates[:, 0, 0, 0].cpu(),
            found.replicates[0, 0, : 1 + len(shocks), 0].cpu(),
        )
        volatilities = torch.stack([implied.model[0], implied.market])
        yield Lines(rows, prices, draws, shocked, contracts.marks.isfinite(), volatilities, slopes)


def _at_expiry(rows: pd.DataFrame, spot: float, greeks: bool, shocks: Sequence[Scenario]) -> Lines:
    """With no trading left, a contract is worth its payoff, and the slope of that is its only Greek."""
    signs, strikes = numbers("kind", 1 - 2 * (rows.kind == "put")), numbers("strike", rows.strike)
    linear = torch.tensor((rows.payoff == "forward").to_numpy())
    gains = signs * (spot * numbers("spot_shocks", [[1 + x.spot] for x in (Scenario(), *shocks)]) - strikes)
    paid = torch.where(linear, gains, gains.clamp(min=0))
    slopes = dict.fromkeys(GREEKS, 0.0) | {
        "delta": torch.where(linear, 1.0, signs * (1 + gains[0].sign()) / 2)
    }
    unknown = paid.new_full((2, len(rows)), torch.nan)
    return Lines(rows, paid[:1], paid[:1], paid, torch.zeros_like(linear), unknown, slopes if greeks else {})
