"""One period on the torch engine: resample where it is due, then propagate and weigh.

The default resampling is that of Ścibior and Wood (2021). A drawn particle's weight is divided by its own
value, held constant: that is one, but keeps the gradient of the weight by which the particle was chosen.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsej.filters.engines.engine import Settings
from torchsej.filters.engines.periods import Period, blind_step, stand_in
from torchsej.filters.engines.torch.transport import transport
from torchsej.filters.gradients.projection import projected
from torchsej.filters.look_ahead import interpolated, places_of, sorted_order
from torchsej.filters.resampling import SCHEMES, systematic
from torchsej.filters.results import FilterState, aligned, take_particles
from torchsej.models.fields import State
from torchsej.models.model import Model
from torchsej.models.noise import ScoredNoise
from torchsej.models.zero_returns import unless_stale
from torchsej.seeds import make_generator


@dataclass(frozen=True)
class Weights:
    """`[N, M]` weights over `exp(top)`, so that a row's largest is one, or all are zero.

    `top`, `total` and `ess` are `[N, 1]`. `log_total` is float64, and zero where `total` is.
    """

    top: Tensor
    logs: Tensor
    values: Tensor
    total: Tensor
    log_total: Tensor
    ess: Tensor

    @classmethod
    def of(cls, log_weights: Tensor) -> Self:
        top = log_weights.detach().amax(1, keepdim=True)
        logs = log_weights - top.nan_to_num(neginf=0.0)
        values = logs.exp()
        total, plain = values.sum(1, keepdim=True), values.detach()
        ess = total.detach().square() / (plain * plain).sum(1, keepdim=True).clamp(min=1)
        return cls(top, logs, values, total, total.double().clamp(min=1).log(), ess)

    def mean(self, field: Tensor) -> Tensor:
        """`[N, ...]`. A value of zero weight is ignored, even an infinite one."""
        weights = aligned(self.values, field)
        sums = (field * weights).sum(1)
        # On a CPU, a branch is cheaper than `torch.where`.
        if not (sums.is_cpu and math.isfinite(sums.detach().sum())):
            sums = (torch.where(weights > 0, field, 0.0) * weights).sum(1)
        return sums / aligned(self.total, field)[:, 0]


@dataclass(frozen=True)
class Resampled:
    """Clouds ready for a step. Their weights stand for probabilities once divided by `exp(log_total)`."""

    values: State
    log_weights: Tensor
    log_total: Tensor
    ancestors: Tensor


def resample(
    model: Model, settings: Settings, state: FilterState, weights: Weights, period: Period, seed: int
) -> Resampled:
    values, (filters, size) = State({name: state.values[name] for name in state.carried}), weights.logs.shape
    device, ahead, later = weights.logs.device, settings.look_ahead, None
    places = places_of(ahead.axes, values) if ahead else []
    if ahead and (row := ahead.row(state.time)) is not None:
        later = interpolated(ahead.axes, row, places)
    logs = weights.logs
    if settings.projects:
        values, logs = projected(state.time, values, logs, later)
    guide = weights = weights if logs is weights.logs else replace(weights, logs=logs)
    kept = Resampled(values, logs, weights.log_total, torch.arange(size, device=device).expand(filters, -1))
    if later is not None:
        guide = Weights.of(logs + later)
    elif settings.auxiliary and period.gap is None:
        guide = Weights.of(valid(weights.logs + model.lookahead(period.p, values, period.y)))
    due = (guide.ess < settings.resampling_level * size) & (guide.ess > 0)
    # Elsewhere every row is resampled, and the result kept only where it is due: a branch would synchronise.
    if device.type == "cpu" and not due.any():
        return kept

    if settings.resampling == "optimal-transport":
        return replace(
            kept,
            values=_transported(values, weights.values, due, settings.softness),
            log_weights=torch.where(due, 0.0, weights.logs),
            log_total=torch.where(due, math.log(size), weights.log_total),
        )

    if settings.resampling == "soft":  # Karkus, Hsu and Lee (2018)
        chances = (1 - settings.softness) * guide.values + settings.softness / size * guide.total.clamp(min=1)
        log_chances, log_sum = chances.log(), guide.log_total
    else:
        chances, log_chances, log_sum = guide.values, guide.logs.detach(), guide.log_total.detach()
    generator = make_generator(seed, "resampling", state.time, device=device)
    scheme = SCHEMES.get(settings.resampling, systematic)
    if places:
        order = sorted_order(places)
        drawn = order.gather(1, scheme(chances.detach().gather(1, order), size, generator))
    else:
        drawn = scheme(chances.detach(), size, generator)
    ancestors = torch.where(due, drawn, kept.ancestors)
    log_ratios = (weights.logs - log_chances).gather(1, ancestors)
    log_total = weights.log_total - log_sum + math.log(size)
    if settings.resampling == "detached":
        log_ratios, log_total = log_ratios.detach(), log_total.detach()
    elif settings.resampling == "soft":
        # The new weights' sum stays in the likelihood. Its mean is constant, so its gradient is pure bias.
        drawn_total = Weights.of(log_ratios).log_total
        log_total = log_total.detach() + (drawn_total - drawn_total.detach())
    return Resampled(
        State({name: take_particles(value, ancestors) for name, value in values.items()}),
        torch.where(due, log_ratios, weights.logs),
        torch.where(due, log_total, weights.log_total),
        ancestors,
    )


def _transported(values: State, weights: Tensor, due: Tensor, softness: float) -> State:
    """`values`, moved in the rows that are `due`. On a CPU the other rows cost nothing."""
    rows = due[:, 0].nonzero()[:, 0] if due.is_cpu else torch.arange(len(due), device=due.device)
    moved = transport(State({name: x[rows] for name, x in values.items()}), weights[rows], softness)
    return State(
        {k: torch.where(aligned(due, x), x.index_copy(0, rows, moved[k]), x) for k, x in values.items()}
    )


def propagate(
    model: Model, settings: Settings, before: Resampled, period: Period, noise: ScoredNoise
) -> tuple[State, Tensor]:
    """The new fields, and log weights whose gradient includes the scores of the discrete choices."""

    def checked(values: State, log_increment: Tensor) -> tuple[State, Tensor]:
        if log_increment.ndim > 2 or log_increment.ndim == 1:
            raise ValueError(
                f"The step of {model.name} gives log weights of shape {list(log_increment.shape)}, not "
                f"[N, M] = {list(noise.shape)}. If it observes a vector, name the columns in `observed`."
            )
        values = shaped(
            before.values.replace(**_require_carried(model, before.values, values)), before.log_weights
        )
        for name, old in before.values.items():
            if values[name].shape != old.shape:
                raise ValueError(
                    f"The step of {model.name} turns the state's {name} from shape {list(old.shape)} into "
                    f"{list(values[name].shape)}. Beside a vector, write a parameter as p.name[..., None]."
                )
        return values, valid(before.log_weights + noise.scored(log_increment).to(noise.dtype))

    def step(y: Tensor) -> tuple[State, Tensor]:
        moved, log_increment = settings.step_of(model)(period.p, before.values, y, noise)
        if (stale := period.stale) is None:
            return checked(moved, log_increment)
        fields = unless_stale(model, period.p, stale, before.values, moved)
        return checked(fields, torch.where(stale, 0.0, log_increment))

    if (gap := period.gap) is None:
        return step(period.y)
    blind, blind_weights = checked(*blind_step(model, period.p, before.values, period.y, gap, noise))
    # Even where no row has an observation, the step says which fields a period reports.
    with torch.set_grad_enabled(torch.is_grad_enabled() and not gap.everywhere):
        values, log_weights = step(stand_in(period.y, gap))
    merged = {
        name: torch.where(aligned(gap.rows, x), blind.get(name, math.nan), x) for name, x in values.items()
    }
    return State(merged), torch.where(gap.rows, blind_weights, log_weights)


def valid(log_weights: Tensor) -> Tensor:
    """A NaN, which a model gives where its arithmetic breaks down, weighs nothing."""
    if log_weights.is_cpu and float(log_weights.detach().sum()) < math.inf:
        return log_weights
    return torch.where(log_weights < math.inf, log_weights, -math.inf)


def shaped(values: State, like: Tensor) -> State:
    """Every field in the dtype of `like` `[N, M]`, and with its dimensions first."""
    return State({name: value.to(like.dtype) for name, value in values.items()}).broadcast(like.shape)


def _require_carried(model: Model, before: State, after: State) -> State:
    if lost := [name for name in before if name not in after]:
        raise ValueError(f"The step of {model.name} drops the state's {lost[0]}. Return state.replace(...).")
    return after
