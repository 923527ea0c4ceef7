"""The market on one date: the spot, and the rates and dividends that give each expiry its forward."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchsej.pricing.contracts import Cash, Market, checked_cash


@dataclass(frozen=True)
class Expiry:
    """The market up to one expiry, with a constant `rate` and `dividend` yield.

    Attributes:
        cash: the dividends up to the expiry. They are escrowed: the model moves the rest of the price.
        basis: the log of the level from which forwards start, over the spot. It is not zero where the
            underlying closes before its options do.
    """

    spot: float
    years: float
    rate: float
    dividend: float
    cash: Cash = ()
    basis: float = 0.0

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.years)

    @property
    def forward(self) -> float:
        return float(self.underlying(np.array(self.years))[0])

    def underlying(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The price at `times` is `level * M + escrow`, where the model's martingale M starts at 1."""
        escrow = np.zeros_like(times)
        for when, amount in self.cash:
            escrow = escrow + amount * np.exp(self.rate * (times - when)) * (times < when)
        risky = self.spot * math.exp(self.basis) - present_value(self.cash, self.rate)
        if risky <= 0:
            raise ValueError("The cash dividends are worth more than the spot. Give each for one share.")
        return risky * np.exp((self.rate - self.dividend) * times), escrow

    def later(self, years: float) -> Self:
        """Once so much time has passed, with nothing else changed."""
        cash = tuple((when - years, amount) for when, amount in self.cash)
        return replace(self, years=self.years - years, cash=cash)


@dataclass(frozen=True)
class Curve:
    """`rates` and dividend `yields` to increasing maturities in `years`. The rest is as in `Expiry`.

    The logs of the discount factor and the forward are linear between maturities. Beyond the first and the
    last, the rate and the yield stay as they are there.
    """

    spot: float
    years: tuple[float, ...]
    rates: tuple[float, ...]
    yields: tuple[float, ...]
    cash: Cash = ()
    basis: float = 0.0

    @classmethod
    def flat(cls, spot: float) -> Self:
        """With no interest and no dividends."""
        return cls(spot, (1 / 365,), (0.0,), (0.0,))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        years, rates, yields = (tuple(map(float, saved[name])) for name in ("years", "rates", "yields"))
        spot, basis = float(saved["spot"]), float(saved["basis"])
        sound = np.isfinite([spot, basis, *rates, *yields]).all() and (np.diff([0, *years]) > 0).all()
        if not (sound and spot > 0 and len(years) == len(rates) == len(yields) > 0):
            raise ValueError("The curve is damaged.")
        return cls(spot, years, rates, yields, checked_cash(dict(saved["cash"])), basis)

    def at(self, years: float) -> Expiry:
        inside = min(max(years, self.years[0]), self.years[-1])
        rate, dividend = (
            x[0]
            if len(set(x)) == 1
            else float(np.interp(inside, self.years, np.multiply(self.years, x))) / inside
            for x in (self.rates, self.yields)
        )
        return Expiry(self.spot, years, rate, dividend, up_to(self.cash, years), self.basis)

    def overridden(self, spot: float | None, rate: float | None, dividend: float | None, cash: Cash) -> Self:
        """With whatever is given in place of the curve's own."""
        Market.of(self.spot if spot is None else spot, 1, rate or 0, dividend or 0)  # checks them
        curve = replace(self, spot=float(spot or self.spot), cash=cash or self.cash)
        if rate is not None:
            curve = replace(curve, rates=(float(rate),) * len(self.years))
        if dividend is not None:
            curve = replace(curve, yields=(float(dividend),) * len(self.years), basis=0.0)
        return curve


def up_to(cash: Cash, years: float) -> Cash:
    return tuple((when, amount) for when, amount in cash if when <= years)


def present_value(cash: Cash, rate: float) -> float:
    return sum(amount * math.exp(-rate * when) for when, amount in cash)
