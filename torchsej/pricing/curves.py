"""The market on one date: the spot, and the rates and dividends that give each expiry its forward."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsej.limits import MOST_YEARS
from torchsej.messages import InputError, Option
from torchsej.pricing.arguments import numbers, positive, positive_list

#: Cash dividends, in order: the years until each ex-dividend date, and the amount.
Cash = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Expiries:
    """The market up to each of some expiries, with a constant `rate` and `dividend` yield to each.

    The tensors share one shape, and are float64 on the CPU.

    Attributes:
        years: of the calendar, by which money is discounted and implied volatilities are quoted.
        clock: the years for which the model runs. Up to an expiry, the two pass in proportion.
        passed: the years by which a scenario has moved the date on, and so brought the `cash` nearer.
        cash: the dividends. They are escrowed: the model moves the rest of the price.
        basis: the log of the level from which forwards start, over the spot. It is not zero where the
            underlying closes before its options do.
    """

    spot: Tensor
    years: Tensor
    clock: Tensor
    rate: Tensor
    dividend: Tensor
    passed: Tensor
    cash: Cash = ()
    basis: float = 0.0

    @classmethod
    def of(cls, spot: Any, maturities: Any, rate: Any, dividend: Any, cash: Cash = ()) -> Self:
        """From a user's arguments. A rate or a dividend yield is one number, or one for each maturity."""
        years, level = positive_list("maturity", maturities).cpu(), positive("spot", spot).cpu()
        if level.numel() != 1:
            raise ValueError(f"spot must be one number, not {level.numel()}.")
        if (longest := float(years.detach().max())) > MOST_YEARS:
            raise ValueError(
                f"A maturity of {longest:g} years is beyond the limit of {MOST_YEARS}. If it is in days, "
                "divide it by 365."
            )
        r, q = numbers("rate", rate).cpu(), numbers("dividend", dividend).cpu()
        for name, value in (("rate", r), ("dividend", q)):
            if value.shape not in ((), (1,), years.shape) or not value.isfinite().all():
                raise InputError(Option(name), " must be a finite number, or one for each maturity.")
            if (value.abs() > 1).any():
                raise ValueError(f"{name} is a yearly decimal, and this one is over 100%. Write 4% as 0.04.")
        level, r, q = (x.expand_as(years) for x in (level.reshape(()), r, q))
        return cls(level, years, years, r, q, torch.zeros_like(years), cash)

    def __len__(self) -> int:
        return len(self.years)

    def __getitem__(self, index: Any) -> Self:
        return self.mapped(lambda x: x[index])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {name: function(x) for name, x in vars(self).items() if torch.is_tensor(x)}
        return replace(self, **changed)

    @property
    def discount(self) -> Tensor:
        return torch.exp(-self.rate * self.years)

    @property
    def forward(self) -> Tensor:
        return self.underlying(self.years)[0]

    def underlying(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The price at `times` is `level * M + escrow`, where the model's martingale M starts at 1."""
        risky, escrow = self.spot * math.exp(self.basis), torch.zeros_like(times)
        for when, amount in self.cash:
            due = when - self.passed
            worth = amount * torch.exp(-self.rate * due) * (due <= self.years)
            risky, escrow = risky - worth, escrow + worth * torch.exp(self.rate * times) * (times < due)
        if (risky <= 0).any():
            raise ValueError("The cash dividends are worth more than the spot. Give each for one share.")
        return risky * torch.exp((self.rate - self.dividend) * times), escrow


@dataclass(frozen=True)
class Curve:
    """`rates` and dividend `yields` to increasing maturities in `years`. The rest is as in `Expiries`.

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

    def at(self, years: Any, clock: Any = None) -> Expiries:
        """The `clock` is the calendar's, unless it is given."""
        years = np.array(years, float)
        inside = years.clip(self.years[0], self.years[-1])
        rate, dividend = (
            x[0] if len(set(x)) == 1 else np.interp(inside, self.years, np.multiply(self.years, x)) / inside
            for x in (self.rates, self.yields)
        )
        terms = np.broadcast_arrays(self.spot, years, years if clock is None else clock, rate, dividend, 0)
        spot, years, clock, rate, dividend, passed = (numbers("A term", x) for x in terms)
        return Expiries(spot, years, clock, rate, dividend, passed, self.cash, self.basis)

    def overridden(self, spot: float | None, rate: float | None, dividend: float | None, cash: Cash) -> Self:
        """With whatever is given in place of the curve's own."""
        Expiries.of(self.spot if spot is None else spot, 1, rate or 0, dividend or 0)  # checks them
        curve = replace(self, spot=float(spot or self.spot), cash=cash or self.cash)
        if rate is not None:
            curve = replace(curve, rates=(float(rate),) * len(self.years))
        if dividend is not None:
            curve = replace(curve, yields=(float(dividend),) * len(self.years), basis=0.0)
        return curve

    def rolled(self, days: int, spot: float) -> Self:
        """So many days later, with the same rate and yield for each term, and the cash still to come."""
        ahead = {(round(365 * when) - days) / 365: amount for when, amount in self.cash}
        return replace(self, spot=spot, cash=tuple(x for x in ahead.items() if x[0] > 0), basis=0.0)


def checked_cash(given: Any) -> Cash:
    """From a mapping of the years until each ex-dividend date to its amount."""
    if given is None:
        return ()
    if not hasattr(given, "items"):
        raise ValueError(f"cash_dividends must map each ex-dividend date to an amount, not be {given!r}.")
    pairs = numbers("cash_dividends", list(given.items())).reshape(-1, 2)
    if not (pairs.isfinite().all() and (pairs[:, 0] > 0).all() and (pairs[:, 1] >= 0).all()):
        raise ValueError("A cash dividend must lie in the future, and its amount cannot be negative.")
    return tuple(sorted((when, amount) for when, amount in pairs.tolist() if amount))
