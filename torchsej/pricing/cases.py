"""Joint draws of the parameters and states by date, in the three cases of Fulop, Li and Yu (2015, 4.1).

Case I uses only the returns up to each date. Case II has the whole sample's posterior of the parameters, and
Case III their posterior means, with the states filtered up to the date. `believed` gives a few draws before
every return, for forecasts. `RunDraws` gives more on chosen dates, for option prices.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterState, weighted_mean
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.joint_draws import sample_jointly
from torchsej.inference.posterior import PosteriorData
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.pricing.draws import Draws, require_draws
from torchsej.seeds import derive_seed, make_generator
from torchsej.spelling import require_known

CASES = ("I", "II", "III")
_DRAWS, _POOL = 64, 16  # each draw that is kept stands for this many
#: The particles of each filter. Case III runs one filter, so it can afford more. Prices get twice as many.
_FORECAST_PARTICLES, _PRICING_PARTICLES = {"II": 256, "III": 4096}, {"II": 512, "III": 8192}


@dataclass(frozen=True)
class Before:
    """What was known before each return: joint `draws` `[dates, draws]`, and the filter's log score."""

    draws: dict[str, Tensor]
    log_score: np.ndarray


def believed(posterior: PosteriorData, case: str, first: int) -> Before:
    """The draws and log scores for the returns from row `first` to the last."""
    require_known("case", case, CASES)
    model = in_double(posterior.model)
    if case == "I":
        if not (by_date := posterior.draws_by_date):
            raise ValueError(
                f"A {posterior.method} result does not say what was known on each date. Learn by "
                "resample-move or particle-learning, or accept hindsight with case II or III."
            )
        after, scores = dict(by_date), posterior.evidence.increment.to_numpy()
    else:
        params = _final_parameters(posterior, case, _DRAWS, seed=0)
        after, scores = _filtered_daily(posterior, params, _FORECAST_PARTICLES[case])
    draws = {name: x[max(first - 1, 0) : -1].cpu() for name, x in after.items()}
    if first == 0:
        size = next(iter(after.values())).shape[1]
        drawn = model.sample_prior(size, seed=0) if case == "I" else {k: after[k][0] for k in model.priors}
        first_row = pd.DataFrame(posterior.returns).iloc[0]
        opening = opening_draws(model, drawn, size, {name: first_row[name] for name in model.covariates})
        draws = {name: torch.cat([opening[name][None].to(x), x]) for name, x in draws.items()}
    return Before(draws, scores[first:])


def opening_draws(
    model: Model, params: Mapping[str, Tensor], size: int, covariates: Mapping[str, float] | None = None
) -> dict[str, Tensor]:
    """The parameters `[size]`, each with a state before the first return, whose `covariates` it may read."""
    dated = {name: torch.full((size, 1), x, dtype=torch.float64) for name, x in (covariates or {}).items()}
    noise = TorchNoise((size, 1), make_generator(0, "opening"), torch.float64, "cpu")
    with unvalidated_distributions():
        state = model.initial(model.prepare(Params(as_columns(params))).replace(**dated), noise)
    return {**params, **{name: x.expand(size, 1, *x.shape[2:])[:, 0] for name, x in state.items()}}


def _final_parameters(posterior: PosteriorData, case: str, size: int, seed: int) -> dict[str, Tensor]:
    """The parameters that Cases II and III hold fixed: `size` posterior draws, or the posterior means."""
    if case == "II":
        return posterior.sample(size, seed)[0]
    return {name: weighted_mean(x, posterior.weights)[None] for name, x in posterior.params.items()}


def _filtered_daily(
    posterior: PosteriorData, params: Mapping[str, Tensor], particles: int
) -> tuple[dict[str, Tensor], np.ndarray]:
    """Draws after each return and its log score, from equally weighted parameters that never change."""
    pf, model = ParticleFilter(posterior.model, particles), in_double(posterior.model)
    p = filtering_of(pf).bind(params)
    posterior.model.require_admissible(p)
    rows, scores = [], []
    returns = torch.tensor(posterior.returns.to_numpy(), device=pf.device)
    for day in filtering_of(pf).for_series(returns).days(p, returns, None, seed=0):
        rows.append(_stratified(model, p, day.state))
        scores.append(float(day.increments.logsumexp(0)) - math.log(len(day.increments)))
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}, np.array(scores)


def _stratified(model: Model, p: Params, filters: FilterState) -> dict[str, Tensor]:
    """A systematic sample in order of volatility, on which a forecast depends most."""
    seed, equal = derive_seed(0, "hindsight", filters.time), torch.ones(len(filters.log_weights))
    pooled, state = sample_jointly(
        {name: x[:, 0] for name, x in p.items()}, equal, filters, _DRAWS * _POOL, seed
    )
    order = torch.arange(_DRAWS * _POOL)
    transient = {name: x.new_zeros(len(order)) for name, x in filters.values.items()}
    derived = model.derived(Params(as_columns(pooled)), State(as_columns(transient | state)))
    if "volatility" in derived:
        order = torch.from_numpy(derived["volatility"].expand(len(order), 1)[:, 0].numpy().argsort())
    joint = {name: pooled[name] for name in model.priors} | state
    return {name: x.cpu()[order[seed % _POOL :: _POOL]] for name, x in joint.items()}


class RunDraws:
    """A run's model, dates and draws. The draws are delivered on `device`."""

    def __init__(self, posterior: PosteriorData, seed: int, device: torch.device) -> None:
        self._posterior, self.seed, self.device = posterior, seed, device
        self.model, self.returns = self._posterior.model, self._posterior.returns
        self.dates = pd.DatetimeIndex(self.returns.index)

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
            raise ValueError(
                f"This run keeps no draws for {dates[0]:%Y-%m-%d}, only for its last date. Learn again by "
                "resample-move or particle-learning, or accept hindsight with --case II or III."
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
        params = _final_parameters(self._posterior, "II", size, self.seed)
        for filters in self._filtered(params, positions, _PRICING_PARTICLES["II"]):
            equal = torch.ones(size, dtype=torch.float64)
            yield self._draws(*sample_jointly(params, equal, filters, size, self.seed + filters.time))

    def _plug_in(self, positions: Sequence[int]) -> Iterator[Draws]:
        """The filtered mean of each state, or for a regime the most probable one."""
        params = _final_parameters(self._posterior, "III", 1, self.seed)
        for filters in self._filtered(params, positions, _PRICING_PARTICLES["III"]):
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
