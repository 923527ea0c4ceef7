"""The steps that paths take to reach some maturities, and the one function that runs them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from torch import Tensor

from torchsej.models.fields import State
from torchsej.models.risk_neutral.form import RiskNeutral, Step
from torchsej.pricing.curves import Expiries
from torchsej.pricing.dynamics import Dynamics
from torchsej.pricing.pricer import Pricer
from torchsej.seeds import derive_seed
from torchsej.simulation.risk_neutral import LOG_PRICE, After, price_paths_of

_FEWEST_STEPS = 16


@dataclass(frozen=True)
class Itinerary:
    """The `steps`, whether each `closes` a period, and after how many of them the paths reach each stop."""

    steps: list[Step]
    closes: np.ndarray
    at: np.ndarray

    @classmethod
    def of(
        cls, form: RiskNeutral, market: Expiries, stops: np.ndarray, pricer: Pricer, monitor: bool = False
    ) -> Self:
        """To `stops` on the model's clock, with the `market`'s carry. To `monitor`, stop at each close."""
        periods_per_year, market = form.model.periods_per_year, market.mapped(Tensor.detach)
        order = market.clock.argsort()
        growth = ((market.rate - market.dividend) * market.years)[order]
        knots = np.append(0, market.clock[order] * periods_per_year), np.append(0, growth)
        ends = np.append(stops * periods_per_year, knots[0][1:])
        ends = np.where(np.abs(ends - ends.round()) < 1e-9 * ends, ends.round(), ends.round(10))
        wanted, ends = ends[: len(stops)], np.unique(ends)
        closes = np.arange(wanted.max()) if monitor or form.time == "discrete" else np.zeros(1)
        times = np.union1d(closes, ends[ends <= wanted.max()])
        carries, next_ends = np.diff(np.interp(times, *knots)), ends[np.searchsorted(ends, times[1:])]
        steps, counts, rate = list[Step](), [0], pricer.rate(form, monitor)
        for (start, end), carry, next_end in zip(pairwise(times.tolist()), carries, next_ends, strict=True):
            length = (end - start) / periods_per_year
            needed = max(rate * length, _FEWEST_STEPS * (end - start) / next_end)
            count = max(1, math.ceil(needed - 1e-6)) if form.time == "continuous" else 1
            # Rounded, so that equal steps compare equal and share their work.
            sizes = (round(float(x) / count, 15) for x in (length, carry))
            steps += [Step(*sizes, start % 1, end - math.floor(start))] * count  # type: ignore[call-arg]
            counts.append(len(steps))
        reached = np.array(counts)
        closing = np.isin(np.arange(1, len(steps) + 1), reached[times % 1 == 0])
        return cls(steps, closing, reached[times.searchsorted(wanted)])

    def run(
        self,
        dynamics: Dynamics,
        pricer: Pricer,
        keep: Sequence[str] = (LOG_PRICE,),
        own: Mapping[str, Tensor] | None = None,
        after: Sequence[After] | None = None,
    ) -> State:
        """The fields to `keep`, each `[stops, N, paths]`. `own` starts the fields that `after` updates."""
        at, position = np.unique(self.at, return_inverse=True)
        found = price_paths_of(
            dynamics.form,
            dynamics.p,
            {**dynamics.state, **(own or {})},
            self.steps,
            keep=keep,
            after=after,
            at=at.tolist(),
            paths=int(pricer.paths),
            seed=derive_seed(pricer.seed, "paths"),
            antithetic=pricer.antithetic,
            streams=dynamics.streams,
        )
        return (
            found if np.array_equal(at, self.at) else State({name: x[position] for name, x in found.items()})
        )
