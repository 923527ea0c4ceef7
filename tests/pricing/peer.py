"""One option priced by QuantLib, under Heston or, with no volatility of volatility, Black and Scholes."""

import math
from dataclasses import dataclass, field, replace

import QuantLib as ql

import torchsej as sej


@dataclass(frozen=True)
class Peer:
    """`cash` has the dividends by days ahead, which only Black and Scholes take."""

    params: dict
    variance: float
    strike: float
    days: int
    kind: str = "put"
    exercise: str = "european"
    spot: float = 100.0
    rate: float = 0.0
    dividend: float = 0.0
    cash: dict = field(default_factory=dict)
    mesh: tuple = (100, 200, 40)

    def price(self, **changes):
        return replace(self, **changes)._option().NPV()

    def greeks(self, step=0.05):
        """By central differences, with theta over a day on either side. Vega is the European option's."""

        def slope(name, size, of=lambda x: x, at=None):
            middle = getattr(self, name) if at is None else at
            return (self.price(**{name: of(middle + size)}) - self.price(**{name: of(middle - size)})) / (
                2 * size
            )

        ends = self.price(spot=self.spot + step) + self.price(spot=self.spot - step)
        terms = {name: getattr(self, name) for name in ("spot", "strike", "rate", "dividend", "kind")}
        years = self.days / 365
        sd = (
            float(sej.implied_volatility(self.price(exercise="european"), maturity=years, **terms))
            * years**0.5
        )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if self.kind == "call" else ql.Option.Put, self.strike)
        forward = self.spot * math.exp((self.rate - self.dividend) * years)
        return {
            "price": self.price(),
            "delta": slope("spot", step),
            "gamma": (ends - 2 * self.price()) / step**2,
            "vega": ql.BlackCalculator(payoff, forward, sd, math.exp(-self.rate * years)).vega(years),
            "state_vega": slope("variance", step / 100, lambda x: x**2, self.variance**0.5),
            "theta": -365 * slope("days", 1),
            "rho": slope("rate", step / 100),
        }

    def _option(self):
        today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
        count, american = ql.Actual365Fixed(), self.exercise == "american"
        rate, dividend = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (self.rate, self.dividend)
        )
        spot, expiry = ql.QuoteHandle(ql.SimpleQuote(self.spot)), today + self.days
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if self.kind == "call" else ql.Option.Put, self.strike),
            ql.AmericanExercise(today, expiry) if american else ql.EuropeanExercise(expiry),
        )
        if self.params["sigma"]:
            values = (self.params[name] for name in ("kappa", "theta", "sigma", "rho"))
            model = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, self.variance, *values))
            engine = (
                ql.FdHestonVanillaEngine(model, *self.mesh)
                if american
                else ql.AnalyticHestonEngine(model, 1e-12, 10**6)
            )
        else:
            flat = ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), self.variance**0.5, count)
            )
            cash = ql.DividendVector([today + days for days in self.cash], list(self.cash.values()))
            process, escrowed = (
                ql.BlackScholesMertonProcess(spot, dividend, rate, flat),
                ql.FdBlackScholesVanillaEngine.Escrowed,
            )
            engine = ql.FdBlackScholesVanillaEngine(
                process, cash, 1000, 400, 0, ql.FdmSchemeDesc.Douglas(), False, -ql.nullDouble(), escrowed
            )
        option.setPricingEngine(engine)
        return option
