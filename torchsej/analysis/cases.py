"""What was believed before each return, in the three cases of Fulop, Li and Yu (2015, 4.1).

Case I knows only the earlier returns. Case II has the whole sample's posterior of the parameters, and
Case III their posterior means, with the states filtered from the earlier returns.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsej.analysis.one_step import as_columns, in_double
from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.filters.results import FilterState, weighted_mean
from torchsej.inference.joint_draws import sample_jointly
from torchsej.inference.posterior import PosteriorData
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import TorchNoise, unvalidated_distributions
from torchsej.seeds import derive_seed, make_generator
from torchsej.spelling import require_known

CASES = ("I", "II", "III")
_DRAWS, _POOL = 64, 16  # each draw that is kept stands for this many
_PARTICLES, _PLUG_IN_PARTICLES = 256, 4096


@dataclass(frozen=True)
class Before:
    """For some dates to the last: joint `draws` `[dates, draws]`, and the log density of the return."""

    draws: dict[str, Tensor]
    log_score: np.ndarray


def believed(posterior: PosteriorData, case: str, first: int) -> Before:
    """From row `first` on."""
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
        means = {name: weighted_mean(x, posterior.weights)[None] for name, x in posterior.params.items()}
        params = means if case == "III" else posterior.sample(_DRAWS, seed=0)[0]
        after, scores = _hindsight(posterior, params, _PLUG_IN_PARTICLES if case == "III" else _PARTICLES)
    draws = {name: x[max(first - 1, 0) : -1].cpu() for name, x in after.items()}
    if first == 0:
        size = next(iter(after.values())).shape[1]
        drawn = model.sample_prior(size, seed=0) if case == "I" else {k: after[k][0] for k in model.priors}
        opening = opening_draws(model, drawn, size)
        draws = {name: torch.cat([opening[name][None].to(x), x]) for name, x in draws.items()}
    return Before(draws, scores[first:])


def opening_draws(model: Model, params: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    """The parameters `[size]`, each with a state before the first return."""
    noise = TorchNoise((size, 1), make_generator(0, "opening"), torch.float64, "cpu")
    with unvalidated_distributions():
        state = model.initial(model.prepare(Params(as_columns(params))), noise)
    return {**params, **{name: x.expand(size, 1, *x.shape[2:])[:, 0] for name, x in state.items()}}


def _hindsight(
    posterior: PosteriorData, params: Mapping[str, Tensor], particles: int
) -> tuple[dict[str, Tensor], np.ndarray]:
    """Draws after each return and its log score, from equally weighted parameters that never change."""
    pf, model = ParticleFilter(posterior.model, particles), in_double(posterior.model)
    p = filtering_of(pf).bind(params)
    posterior.model.require_admissible(p)
    rows, scores = [], []
    for day in filtering_of(pf).days(
        p, torch.tensor(posterior.returns.to_numpy(), device=pf.device), None, seed=0
    ):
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
