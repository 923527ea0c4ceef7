"""A run's joint draws on chosen dates, for option prices, in each of the three `CASES`."""

from collections.abc import Iterator, Sequence

import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.particle_filter import ParticleFilter
from torchsej.filters.results import FilterState, weighted_mean
from torchsej.inference.cases import CASES, final_parameters
from torchsej.inference.joint_draws import sample_jointly
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.pricing.draws import Draws, require_draws
from torchsej.seeds import make_generator
from torchsej.spelling import require_known

_PARTICLES = {"II": 512, "III": 8192}  # of each filter. Case III runs one filter, so it can afford more


class RunDraws:
    """A run's model, dates and draws. The draws are delivered on `device`."""

    def __init__(self, posterior: PosteriorData, seed: int, device: torch.device) -> None:
        self._posterior, self.seed, self.device = posterior, seed, device
        self.model, self.returns = self._posterior.model, self._posterior.returns
        self.dates = pd.DatetimeIndex(self.returns.index).tz_localize(None)

    def position(self, date: pd.Timestamp) -> int:
        """The row of the last return on or before a day."""
        if not self.dates[0].normalize() <= date <= self.dates[-1]:
            raise ValueError(
                f"{date:%Y-%m-%d} is outside the run, which covers {self.dates[0]:%Y-%m-%d} to "
                f"{self.dates[-1]:%Y-%m-%d}. Choose one of those dates, or learn from prices that reach it."
            )
        return int(self.dates.normalize().searchsorted(date, "right")) - 1

    def knows(self, date: pd.Timestamp) -> bool:
        """Whether the run has Case I draws for a date."""
        return self.position(date) == len(self.dates) - 1 or bool(self._posterior.draws_by_date)

    def on(self, dates: Sequence[pd.Timestamp], case: str, size: int) -> dict[pd.Timestamp, Draws]:
        """Up to `size` draws on each of some increasing dates."""
        require_known("case", case, CASES)
        require_draws(size)
        positions = [self.position(date) for date in dates]
        if case == "III":
            found = list(self._plug_in(positions))
        elif case == "II" and positions[0] < len(self.dates) - 1:
            found = list(self._with_final_draws(positions, size))
        elif self.knows(dates[0]):
            found = [self._known(position, size) for position in positions]
        else:
            raise InputError(
                f"This run keeps no draws for {dates[0]:%Y-%m-%d}, only for its last date. Learn again by "
                "resample-move or particle-learning, or accept hindsight with ",
                Option("case", "II"),
                " or III.",
            )
        return dict(zip(dates, found, strict=True))

    def _known(self, position: int, size: int) -> Draws:
        if position == len(self.dates) - 1:
            return self._draws(*self._posterior.sample(size, self.seed))
        kept = {name: x[position] for name, x in self._posterior.draws_by_date.items()}
        generator = make_generator(self.seed, "beliefs", position)
        chosen = torch.randperm(len(next(iter(kept.values()))), generator=generator)[:size]
        params = {name: kept.pop(name)[chosen] for name in self.model.priors}
        return self._draws(params, {name: x[chosen] for name, x in kept.items()})

    def _with_final_draws(self, positions: Sequence[int], size: int) -> Iterator[Draws]:
        params = final_parameters(self._posterior, "II", size, self.seed)
        for filters in self._filtered(params, positions, _PARTICLES["II"]):
            equal = torch.ones(size, dtype=torch.float64)
            yield self._draws(*sample_jointly(params, equal, filters, size, self.seed + filters.time))

    def _plug_in(self, positions: Sequence[int]) -> Iterator[Draws]:
        """The filtered mean of each state, or for a regime the most probable one."""
        params = final_parameters(self._posterior, "III", 1, self.seed)
        for filters in self._filtered(params, positions, _PARTICLES["III"]):
            state, weights = {}, filters.weights.double()
            for name, support in self.model.risk_neutral().states().items():
                x = filters.values[name]
                if support.is_discrete:
                    state[name] = torch.bincount(x[0].long().cpu(), weights[0].cpu()).argmax()[None]
                else:
                    state[name] = weighted_mean(x, weights)
            yield self._draws(params, state)

    def _filtered(
        self, params: dict[str, Tensor], positions: Sequence[int], particles: int
    ) -> Iterator[FilterState]:
        self.model.require_admissible(self.model.bind(params))
        pf, filters, done = ParticleFilter(self.model, particles), None, 0
        for position in positions:
            if position >= done:
                filters = pf(
                    self.returns.iloc[done : position + 1], params, seed=self.seed, state=filters
                ).state
                done = position + 1
            assert filters is not None
            yield filters

    def _draws(self, *groups: dict[str, Tensor]) -> Draws:
        return Draws(*({name: x.to(self.device, torch.float64) for name, x in g.items()} for g in groups))
