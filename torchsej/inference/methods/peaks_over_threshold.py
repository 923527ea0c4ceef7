"""The peaks-over-threshold estimate of Hainaut and Moraux (2018, 3.2), whose equation numbers these are.

It fits a switching GBM by Hamilton's filter, calls every large return a jump, and fits the jumps' sizes
and intensity as if regimes and jumps had been observed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsej.filters.inputs import as_table
from torchsej.filters.particle_filter import ParticleFilter, filtering_of
from torchsej.inference.methods import verdicts
from torchsej.inference.methods.learner import Learner, Progress
from torchsej.inference.methods.prior_box import Batch, Point, PriorBox, stacked
from torchsej.inference.methods.whole_sample import filtered_states, result_fields
from torchsej.inference.options import PeaksOverThresholdOptions
from torchsej.inference.posterior import PosteriorData
from torchsej.inference.sampling.target import Estimator
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.models.threshold_parts import JumpParts, OffersThresholdParts, ThresholdParts


@dataclass(frozen=True)
class _Estimate:
    point: Point
    at_edge: list[str]
    figures: dict[str, float] = field(default_factory=dict)


def starting_point(model: Model, returns: pd.Series) -> dict[str, float] | None:
    """The estimate of every parameter, inside the prior's support; None if the method does not fit.

    The likelihood puts the rate of an event that never occurred at zero, which a chain is slow to leave.
    So no rate starts below its prior's 5% quantile.
    """
    if not isinstance(model, OffersThresholdParts):
        return None
    point = _estimate(model, as_table(returns, model)[0].cpu(), PeaksOverThresholdOptions.tail).point
    parts = model.threshold_parts()
    rates = parts.switching_rates + (["alpha", "eta", *parts.jumps.levels] if parts.jumps else [])
    draws = model.sample_prior(4096, seed=0)
    return point | {name: max(point[name], float(draws[name].quantile(0.05))) for name in rates}


class PeaksOverThreshold(Learner):
    """A point estimate, as a posterior of one draw, with the states filtered at it."""

    @classmethod
    def fits(cls, model: Model) -> bool:
        return isinstance(model, OffersThresholdParts)

    @classmethod
    def largest_batch(cls, options: PeaksOverThresholdOptions) -> tuple[int, int]:
        return 1, options.particles

    def steps(self, check: bool) -> Iterator[Progress]:
        target, particles = self.target, self.options.particles
        yield Progress("estimating", 0, 1)
        estimate = _estimate(self.model, target.returns, self.options.tail)
        yield Progress("estimating", 1, 1)

        theta, time = target.rows(stacked([estimate.point])), len(self.returns)
        states = yield from filtered_states(target, theta, particles, self.seed)
        log_likelihood, filters = target.evaluate(
            theta, time, Estimator(particles, theta[0], time), self.seed
        )
        self._result = PosteriorData(
            method="pot",
            state=filters.gathered(),
            **verdicts.on_peaks_over_threshold(estimate.figures.get("jumps"), estimate.at_edge).as_fields(),
            diagnostics={"log_likelihood": float(log_likelihood), **estimate.figures},
            **result_fields(target, self.returns, theta, theta.new_ones(1), states),
        )


@torch.no_grad()
def _estimate(model: Model, y: Tensor, tail: float) -> _Estimate:
    assert isinstance(model, OffersThresholdParts)
    parts, y = model.threshold_parts(), y[~y.isnan()]  # a rough estimate can close up the gaps
    box = PriorBox(model, parts.volatilities)
    if parts.jumps is None:
        point = _fit_regimes(model, parts, box, y)
        return _Estimate(point, box.at_edge(point))

    gbm, shared = parts.jumps.diffusion, parts.jumps.shared
    assert isinstance(gbm, OffersThresholdParts)
    gbm_box = PriorBox(gbm, (gbm_parts := gbm.threshold_parts()).volatilities)
    for theirs, ours in shared.items():
        gbm_box.low[theirs], gbm_box.high[theirs] = box.low[ours], box.high[ours]
    fitted = _fit_regimes(gbm, gbm_parts, gbm_box, y)
    pf = ParticleFilter(gbm)
    p = filtering_of(pf).bind(fitted)
    means = filtering_of(pf).advance(p, y, None, 0, means=True).means
    regime = 1.0 + torch.cat([means[f"regime_{i + 1}"] for i in range(gbm.finite_states)]).argmax(0).double()

    excess = y - gbm.observation(p, State(regime=regime)).mean[0]
    threshold = NormalDist().inv_cdf(1 - tail) * float(y.std(correction=0))
    jump = torch.where(excess.abs() > threshold, excess, 0.0)
    point = {ours: fitted[theirs] for theirs, ours in shared.items()} | _fit_sizes(jump)
    for i, name in enumerate(parts.volatilities, 1):
        calm = y[(regime == i) & (jump == 0)]
        point[name] = float(calm.std()) / math.sqrt(model.dt) if len(calm) > 1 else fitted[f"sigma_{i}"]
    point = _fit_intensity(model, parts.jumps, box, box.confine(point), regime, jump)
    return _Estimate(point, box.at_edge(point), {"threshold": threshold, "jumps": int(jump.count_nonzero())})


def _fit_regimes(model: Model, parts: ThresholdParts, box: PriorBox, y: Tensor) -> Point:
    """Maximise (27). It has several peaks, so climb from the best start at each spread of volatilities."""
    pf, size = ParticleFilter(model), len(parts.volatilities)
    volatility = max(float(y.std(correction=0)) / math.sqrt(model.dt), 1e-4)

    def log_likelihood(params: Batch) -> Tensor:
        return filtering_of(pf).advance(filtering_of(pf).bind(params), y, None, 0).log_likelihood

    def guess(spread: float, stay: float) -> Point:
        """The calmest and the wildest regime are `spread` apart, and each lasts `stay` periods."""
        sigmas = volatility * spread ** (np.arange(size) / max(size - 1, 1) - 0.5)
        rates = dict.fromkeys(parts.switching_rates, 1 / (stay * model.dt * max(size - 1, 1)))
        return box.confine(dict(zip(parts.volatilities, sigmas, strict=True)) | rates)

    units = dict.fromkeys(model.free_priors, 0.3)
    units |= dict.fromkeys(parts.volatilities, math.sqrt(size / (2 * len(y))))
    units |= dict.fromkeys(parts.drifts, volatility * math.sqrt(size / (len(y) * model.dt)))
    peaks = []
    for spread in (2.0, 5.0)[:size]:
        starts = [guess(spread, stay) for stay in (5, 20, 80, 320)]
        peaks.append(box.maximise(log_likelihood, starts[log_likelihood(stacked(starts)).argmax()], units))
    return max(peaks, key=lambda peak: peak[1])[0]


def _fit_sizes(jump: Tensor) -> Point:
    """The maximum of the likelihood (7), for the sides on which there are jumps."""
    up, down = jump[jump > 0], jump[jump < 0]
    point = {name: 1 / float(x.mean()) for name, x in (("rho_plus", up), ("rho_minus", down)) if len(x)}
    return point | {"p": len(up) / (len(up) + len(down))} if point else {}


def _fit_intensity(
    model: Model, jumps: JumpParts, box: PriorBox, point: Point, regime: Tensor, jump: Tensor
) -> Point:
    """Maximise (28) over alpha, eta and the thetas."""
    from scipy.signal import lfilter  # slow to load, and PMMH imports this module for every model

    thetas, zero = jumps.levels, torch.zeros(1, dtype=torch.float64)

    def log_likelihood(params: Batch) -> Tensor:
        # (22) is linear in the intensity, so a linear filter gives its whole path.
        p, days = model.bind(params), State(regime=regime, jump=jump)
        inflow = jumps.next_intensity(p, days.replace(intensity=zero))
        kept = jumps.next_intensity(p, days.replace(intensity=zero + 1))[:, 0] - inflow[:, 0]
        inputs = torch.cat([p[thetas[int(regime[0]) - 1]], inflow[:, :-1]], 1)
        paths = [
            lfilter([1], [1, -share], row) for share, row in zip(kept.tolist(), inputs.numpy(), strict=True)
        ]
        chance = jumps.chance(State(intensity=torch.from_numpy(np.array(paths))))
        return torch.where(jump != 0, chance, 1 - chance).clamp(min=1e-12).log().sum(1)

    count = max(int(jump.count_nonzero()), 1)
    rate, size = count / (len(jump) * model.dt), max(float(jump.abs().sum()) / count, 1e-6)
    starts = [
        box.confine(
            point
            | {"alpha": alpha, "eta": excited * alpha / size}
            | dict.fromkeys(thetas, (1 - excited) * rate)
        )
        for alpha, excited in product(np.array([0.01, 0.03, 0.1, 0.3]) / model.dt, (0.1, 0.4, 0.7))
    ]
    start = starts[log_likelihood(stacked(starts)).argmax()]
    return box.maximise(log_likelihood, start, dict.fromkeys(("alpha", "eta", *thetas), 0.2))[0]
