"""Whole series from a model's one-period `simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsej.limits import PATH_STEP_SECONDS, STEP_SECONDS, Cost, require_count
from torchsej.models.columns import as_columns, as_tensor
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise, TorchNoise, unvalidated_distributions
from torchsej.models.priors.prior import bounds
from torchsej.progress import progress
from torchsej.seeds import make_generator, resolve_seed
from torchsej.simulation.traced_walk import Move
from torchsej.simulation.walk import walk
from torchsej.spelling import require_known

# What a period keeps until the end: a few tensors, and in them a few numbers for each series, held twice.
_PERIOD_BYTES, _VALUE_BYTES = 4096, 96
_RETURN = "observed value"  # a name that no field of a state has


@dataclass(frozen=True)
class Simulation:
    """One series per parameter set: log `returns` and end-of-period `states`, each `[N, T, ...]`."""

    returns: Tensor
    states: dict[str, Tensor]


@torch.no_grad()
@progress("Simulating")
def simulate(
    model: Model,
    params: Mapping[str, Any],
    periods: int,
    *,
    seed: int | None = None,
    covariates: Any = None,
    state: Mapping[str, Any] | None = None,
) -> Simulation:
    """Simulate `periods` returns for each parameter set.

    It works in float64 on the CPU, or if the model has weights, in their dtype on their device.

    Args:
        covariates: for a model that has them, a DataFrame or `[periods, C]`.
        state: the state before the first period, such as `Posterior.sample` gives: name -> a number or `[N]`,
            and for a vector `[d]` or `[N, d]`. A field that is left out is drawn from its initial law.
    """
    like = next(iter(model.own_tensors().values()), torch.empty(0, dtype=torch.float64))
    p = model.bind(params, like.device)
    model.require_admissible(p)
    require_periods(periods, max(map(len, p.values()), default=1), like.device)
    p = Params({name: value.to(like.dtype) for name, value in p.items()})
    rows = _covariates(model, covariates, periods).to(like)
    start = {} if state is None else _starting(model, _dated(model, p, rows[0]), state, like)
    if len(sizes := {len(x) for x in (*p.values(), *start.values())} - {1}) > 1:
        raise ValueError(f"The parameters and the state must share one length N, not {sorted(sizes)}.")
    shape = torch.Size((max(sizes, default=1), 1))
    require_periods(periods, shape[0], like.device)
    p = Params({name: value.expand(shape[0], *value.shape[1:]) for name, value in p.items()})
    seed = resolve_seed(seed)
    noise = TorchNoise(shape, make_generator(seed, "simulate", device=like.device), like.dtype, like.device)
    with unvalidated_distributions():
        first = model.initial(_dated(model, p, rows[0], shape[0]), noise).replace(**start).broadcast(shape)

    def period(p: Params, now: State, noise: Noise) -> dict[str, Tensor]:
        after, y = model.simulate(p, State({name: now[name] for name in first}), noise)
        return {**after, **model.derived(p, after), _RETURN: y}

    every = range(1, periods + 1)
    paths = walk(model, [Move(period)] * periods, p, first, at=every, seed=seed, covariates=rows)
    states = {name: x[:, :, 0].transpose(0, 1).contiguous() for name, x in paths.items()}
    return Simulation(states.pop(_RETURN), states)


def require_periods(periods: int, series: int = 1, device: torch.device | str = "cpu") -> None:
    """Refuse a length that is no positive whole number, or is too much to simulate."""
    require_count("periods", periods)
    cost = Cost(
        periods * (STEP_SECONDS + series * PATH_STEP_SECONDS),
        periods * (_PERIOD_BYTES + series * _VALUE_BYTES),
    )
    cost.require(
        f"Simulating {series:,} series of {periods:,} periods", "Ask for fewer periods.", torch.device(device)
    )


def _dated(model: Model, p: Params, covariates: Tensor, size: int = 1) -> Params:
    return p.replace(
        **{name: x.expand(size, 1) for name, x in zip(model.covariates, covariates, strict=True)}
    )


def _starting(model: Model, p: Params, given: Mapping[str, Any], like: Tensor) -> dict[str, Tensor]:
    """The fields of a user's state as `[N, 1, ...]`, checked against one that the model draws."""
    if not hasattr(given, "items"):
        raise ValueError(f"state must map names to values, as a dict does, not be a {type(given).__name__}.")
    with unvalidated_distributions():
        noise = TorchNoise((1, 1), make_generator(0, "example", device=like.device), like.dtype, like.device)
        example = model.initial(Params({name: x[:1] for name, x in p.items()}), noise)
    supports, start = _supports(model), {}
    for name, value in given.items():
        require_known(f"field of the state of {model.name},", name, example)
        x, own = as_tensor(f"The state's {name}", value).to(like), example[name].shape[2:]
        if x.shape != own and (x.shape[1:] != own or not len(x) if x.ndim else True):
            sizes = ", ".join(map(str, own))
            wanted = f"have shape [{sizes}] or [N, {sizes}]" if own else "be a number or have shape [N]"
            raise ValueError(f"The state's {name} must {wanted}, not {list(x.shape)}.")
        support = supports.get(name, constraints.real)
        if (outside := ~(x.isfinite() & support.check(x))).any():
            low, high = bounds(support)
            raise ValueError(
                f"The state's {name} = {float(x[outside][0]):g} must be "
                f"{'a whole number' if support.is_discrete else 'finite and'} between {low:g} and {high:g}."
            )
        start[name] = x.reshape(-1, 1, *own)
    return start


def _supports(model: Model) -> dict[str, constraints.Constraint]:
    """The values that the state may take, which a model states only if it can price."""
    try:
        return model.risk_neutral().states()
    except ValueError:
        return {}


def _covariates(model: Model, given: Any, periods: int) -> Tensor:
    if (given is None) == bool(model.covariates):
        raise ValueError(
            f"covariates must match those of {model.name}: {', '.join(model.covariates) or 'none'}."
        )
    values = torch.empty(periods, 0) if given is None else as_columns("covariates", given, model.covariates)
    if len(values) != periods or not values.isfinite().all():
        raise ValueError(
            f"covariates must have {periods} rows, one a period, all finite. There are {len(values)}."
        )
    return values
