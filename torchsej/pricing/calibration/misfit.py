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
from torchsej.models.risk_neutral.form import Affine
from torchsej.pricing.black_scholes import implied_sd, vega
from torchsej.pricing.contracts import numbers
from torchsej.pricing.curves import Curve
from torchsej.pricing.draws import Draws
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.european import Accuracy, Grid
from torchsej.progress import counted

#: Values by name: of risk premia, parameters and states.
Trial = Mapping[str, float]

_PILOT_DATES, _PILOT_EXPIRIES, _PILOT_STRIKES, _PILOT_DRAWS = 16, 8, 24, 8
_PILOT_TOLERANCE, _PILOT_PATHS = 1e-6, 4096
# Added to both time values before they are inverted, in vegas, so that a price of zero leaves a slope.
_CUSHION = 1e-3


@dataclass(frozen=True)
class Misfit:
    """`quotes` are from `usable_quotes`, in its order. Each is priced by the mean over its date's `draws`."""

    model: Model
    quotes: pd.DataFrame
    curves: Mapping[pd.Timestamp, Curve]
    draws: Mapping[pd.Timestamp, Draws]
    accuracy: Accuracy

    @property
    def exact(self) -> bool:
        """Whether prices come from a transform."""
        return isinstance(self.model.risk_neutral(), Affine)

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
        accuracy = replace(self.accuracy, tolerance=_PILOT_TOLERANCE, paths=_PILOT_PATHS)
        return replace(self, quotes=q.loc[chosen], draws=draws, accuracy=accuracy)

    def cost(self, trials: int) -> Cost:
        """Of `time_values` for so many trials."""
        form = self.model.risk_neutral()
        each = [x.cost(form, trials, len(self.draws[date]), self.accuracy) for date, x in self._grids.items()]
        return Cost(sum(x.seconds for x in each), max(x.memory for x in each))

    def count_draws(self, trial: Trial) -> int:
        """The most draws that still differ on any date, once the trial's values are put in."""
        return max(len(self.draws[date].fixing(trial).distinct(self.model)[0]) for date in self._grids)

    def time_values(self, trials: Sequence[Trial], most_draws: float = math.inf) -> Tensor:
        """`[trials, quotes]`. Draws that the trials leave alike are priced once."""
        parts = []
        for date, grid in counted(self._grids.items()):
            draws = self.draws[date].fixing(trials[0])
            draws = draws.thinned(int(min(most_draws, len(draws))))
            distinct, shares = draws.distinct(self.model)
            if self.exact or len(distinct) == 1:
                draws = distinct
            else:  # a repeated draw has paths of its own
                shares = shares.new_full((len(draws),), 1 / len(draws))
            variants = [self._dynamics(draws, trial) for trial in trials]
            parts.append((shares @ grid.time_values(variants, self.accuracy)).cpu())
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
    def _grids(self) -> dict[pd.Timestamp, Grid]:
        grids = {}
        for date, day in self.quotes.groupby("date"):
            device = next(iter(self.draws[date].params.values())).device
            grids[date] = Grid.of(self.curves[date], day.maturity.to_numpy(), day.k.to_numpy(), device)
        return grids

    def _column(self, name: str) -> Tensor:
        return numbers(name, self.quotes[name])

    def _dynamics(self, draws: Draws, trial: Trial) -> Dynamics:
        premia = {name: trial[name] for name in self.model.risk_neutral().premia if name in trial}
        return draws.fixing(trial).dynamics(self.model, premia)


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the values, evenly spaced, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
