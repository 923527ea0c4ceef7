"""How far a model's prices lie from the quotes, as a function of the values that a calibration fits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.limits import Cost
from torchsej.models.model import Model
from torchsej.pricing import valuation
from torchsej.pricing.arguments import numbers
from torchsej.pricing.black_scholes import implied_sd, vega
from torchsej.pricing.contracts import Contracts
from torchsej.pricing.curves import Expiries
from torchsej.pricing.draws import Draws
from torchsej.pricing.pricer import Pricer
from torchsej.progress import counted

#: A risk premium, a parameter or a state; or with a date, a state on that date alone.
Name = str | tuple[str, pd.Timestamp]
Trial = Mapping[Name, float]

_PILOT_DATES, _PILOT_EXPIRIES, _PILOT_STRIKES, _PILOT_DRAWS = 16, 8, 24, 8
_PILOT_TOLERANCE, _PILOT_PATHS = 2e-5, 4096
# Added to both time values before they are inverted, in vegas, so that a price of zero leaves a slope.
_CUSHION = 1e-3


@dataclass(frozen=True)
class Misfit:
    """`quotes` are from `usable_quotes`, in its order. Each is priced by the mean over its date's `draws`."""

    model: Model
    quotes: pd.DataFrame
    expiries: Mapping[pd.Timestamp, Expiries]
    draws: Mapping[pd.Timestamp, Draws]
    pricer: Pricer

    def pilot(self) -> Self:
        """A few of the dates, expiries, strikes and draws, priced roughly, to find the right region."""
        q = self.quotes
        q = q[q.date.isin(_spread(q.date.unique(), _PILOT_DATES))]
        chosen: list[int] = []
        for _, day in q.groupby("date"):
            # By quantiles, so that the pilot weighs the expiries as the whole chain does.
            years = day.maturity.unique()
            if len(years) > _PILOT_EXPIRIES:
                years = np.unique(_spread(day.maturity.to_numpy(), _PILOT_EXPIRIES))
            for t in years:
                chosen.extend(_spread(day.index[day.maturity == t].to_numpy(), _PILOT_STRIKES))
        draws = {date: x.thinned(_PILOT_DRAWS) for date, x in self.draws.items()}
        pricer = replace(self.pricer, tolerance=_PILOT_TOLERANCE, paths=_PILOT_PATHS)
        return replace(self, quotes=q.loc[chosen], draws=draws, pricer=pricer)

    def cost(self) -> Cost:
        """Of `time_values` for one trial."""
        each = []
        for date, contracts in self._contracts.items():
            one, draws = self.draws[date].thinned(1).dynamics(self.model, {}), len(self.draws[date])
            each.append(
                valuation.cost(one, self.expiries[date], len(contracts), self.pricer.shared(draws), draws, 1)
            )
        return Cost(sum(x.seconds for x in each), max(x.memory for x in each))

    def count_draws(self, trial: Trial) -> int:
        """The most draws that still differ on any date, once the trial's values are put in."""
        return max(
            len(self.draws[date].fixing(on(date, trial)).distinct(self.model)[0]) for date in self._contracts
        )

    def time_values(self, trials: Sequence[Trial], most_draws: float = math.inf) -> Tensor:
        """`[trials, quotes]`. Draws that the trials leave alike are priced once."""
        parts = []
        for date, contracts in counted(self._contracts.items()):
            draws = self.draws[date].fixing(on(date, trials[0]))
            draws = draws.thinned(int(min(most_draws, len(draws))))
            distinct, shares = draws.distinct(self.model)
            pooled = self.pricer.simulates  # a repeated draw then has paths of its own
            draws = draws if pooled and len(distinct) > 1 else distinct
            variants, pricer = (
                draws.variants(self.model, [on(date, x) for x in trials]),
                self.pricer.shared(len(draws)),
            )
            found = valuation.value(variants, self.expiries[date], contracts, pricer, pooled=pooled)
            values = found.implied.time_values[0, :, 0]
            parts.append((values[:, 0] if pooled else shares @ values).cpu())
        return torch.cat(parts, 1)

    def residuals(self, trials: Sequence[Trial], most_draws: float = math.inf) -> np.ndarray:
        """`[trials, quotes]`: the model's implied volatility less the market's."""
        cushion = _CUSHION * self.vegas
        both = torch.cat([self._column("time_value")[None], self.time_values(trials, most_draws)])
        volatilities = self.volatilities(both + cushion)
        return (volatilities[1:] - volatilities[0]).numpy()

    def volatilities(self, time_values: Tensor) -> Tensor:
        k = self._column("k")
        within = time_values.clamp(min=0).minimum(k.exp().clamp(max=1) * (1 - 1e-9))
        return implied_sd(within, k) / self._column("maturity").sqrt()

    @cached_property
    def vegas(self) -> Tensor:
        """The derivative of each time value in the market's volatility."""
        root = self._column("maturity").sqrt()
        return vega(self._column("k"), self._column("implied_volatility") * root) * root

    @cached_property
    def _contracts(self) -> dict[pd.Timestamp, Contracts]:
        return {
            date: Contracts.of(np.searchsorted(self.expiries[date].years.numpy(), x.maturity), x.strike, 1)
            for date, x in self.quotes.groupby("date")
        }

    def _column(self, name: str) -> Tensor:
        return numbers(name, self.quotes[name])


def on(date: pd.Timestamp | None, trial: Trial) -> dict[str, float]:
    """The values that hold on a date, or for None those that hold on all."""
    own = {name[0]: x for name, x in trial.items() if isinstance(name, tuple) and name[1] == date}
    return {name: x for name, x in trial.items() if isinstance(name, str)} | own


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the values, evenly spaced, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
