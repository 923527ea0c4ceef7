"""The joint draws of the parameters and states before each past return, and that return's law under them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterState
from torchsej.forecasting.one_step import NextReturn
from torchsej.forecasting.outcome import Outcome
from torchsej.inference.cases import CASES, final_parameters
from torchsej.inference.host_draws import as_columns, in_double
from torchsej.inference.joint_draws import sample_jointly
from torchsej.inference.posterior import PosteriorData
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import derive_seed, make_generator
from torchsej.spelling import require_known

_DRAWS, _POOL = 64, 16  # each draw that is kept stands for this many
_PARTICLES = {"II": 256, "III": 4096}  # of each filter. Case III runs one filter, so it can afford more
_POINTS, _SAMPLED_POINTS = 16, 128  # shocks for each draw
_BLOCK_COMPONENTS = 2**16  # of the mixtures of the dates that are taken at a time, which then stay in cache


@dataclass(frozen=True)
class DateBlock:
    """Some `rows` of a run: the draws before them, and the law of their returns from `points` shocks each."""

    rows: range
    params: Params
    state: State
    points: int
    coming: NextReturn


@dataclass(frozen=True)
class EarlierDraws:
    """For each return from row `first`: joint `draws` `[dates, draws]`, and the filter's log score."""

    first: int
    draws: dict[str, Tensor]
    log_score: np.ndarray

    def blocks(self, outcome: Outcome) -> Iterator[DateBlock]:
        """The laws of all these returns, some dates at a time."""
        # A block has one generator, so a model that needs random draws gets a block for each date.
        probe = self._block(outcome, range(self.first, self.first + 1), _POINTS).coming
        dates = max(_BLOCK_COMPONENTS // probe.law.weights.shape[1], 1)
        size, points = (1, _SAMPLED_POINTS) if probe.sampled else (dates, _POINTS)
        for start in range(self.first, len(outcome.values), size):
            yield self._block(outcome, range(start, min(start + size, len(outcome.values))), points)

    def _block(self, outcome: Outcome, rows: range, points: int) -> DateBlock:
        draws = {name: x[rows.start - self.first : rows.stop - self.first] for name, x in self.draws.items()}
        p, state = outcome.bound(draws, outcome.covariates[rows.start : rows.stop])
        coming = NextReturn.of(outcome, p, state, rows, points, slice(rows.start, rows.stop))
        return DateBlock(rows, p, state, points, coming)


def draws_before_each_return(posterior: PosteriorData, case: str, first: int) -> EarlierDraws:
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
        params = final_parameters(posterior, case, _DRAWS, seed=0)
        after, scores = _filtered_daily(posterior, params, _PARTICLES[case])
    draws = {name: x[max(first - 1, 0) : -1].cpu() for name, x in after.items()}
    if first == 0:
        size = next(iter(after.values())).shape[1]
        drawn = model.sample_prior(size, seed=0) if case == "I" else {k: after[k][0] for k in model.priors}
        first_row = pd.DataFrame(posterior.returns).iloc[0]
        opening = opening_draws(model, drawn, size, {name: first_row[name] for name in model.covariates})
        draws = {name: torch.cat([opening[name][None].to(x), x]) for name, x in draws.items()}
    return EarlierDraws(first, draws, scores[first:])


def opening_draws(
    model: Model, params: Mapping[str, Tensor], size: int, covariates: Mapping[str, float] | None = None
) -> dict[str, Tensor]:
    """The parameters `[size]`, each with a state before the first return, whose `covariates` it may read."""
    dated = {name: torch.full((size, 1), x, dtype=torch.float64) for name, x in (covariates or {}).items()}
    noise = TorchNoise((size, 1), make_generator(0, "opening"), torch.float64, "cpu")
    with unvalidated_distributions():
        state = model.initial(model.prepare(Params(as_columns(params))).replace(**dated), noise)
    return {**params, **{name: x.expand(size, 1, *x.shape[2:])[:, 0] for name, x in state.items()}}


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
