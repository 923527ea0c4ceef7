"""Paths onward from joint draws of the parameters and the state."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.forecasting.outcome import Outcome
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.models.columns import as_columns
from torchsej.models.fields import Params, State
from torchsej.models.model import Model
from torchsej.models.noise import Noise
from torchsej.models.zero_returns import unless_stale
from torchsej.simulation.traced_walk import Move
from torchsej.simulation.walk import walk

# What a path holds beside the model's own parameters and state, whose names have no spaces.
_FIELDS = {name: f"path's {name}" for name in ("return", "realised", "volatility", "value")}
_STALE, _AFTER_TRADE, _AFTER_STALE = "was stale", "stale after a trade", "stale after a stale period"


def paths_ahead(
    outcome: Outcome,
    draws: Mapping[str, Tensor],
    covariates: Tensor | None,
    horizons: Sequence[int],
    seed: int,
    *,
    keep: Sequence[str] | None = None,
    dates: Any = -1,
) -> dict[str, Tensor]:
    """The quantities of a `Forecast`, or those to `keep`, as `[horizons, rows * draws]`: one path for a draw.

    Args:
        draws: name -> `[rows, draws]`.
        covariates: `[periods, C]`, the same for every path.
        horizons: increasing, in periods.
        dates: for each row, the position of its first period in the run. Otherwise that after the last.
    """
    model = outcome.model
    p, state = outcome.bound(draws, torch.zeros(1, len(model.covariates), dtype=torch.float64))
    carried, size = tuple(state), len(next(iter({**p, **state}.values())))
    starts = torch.as_tensor(dates).reshape(-1, 1)
    if illiquid := (chain := outcome.no_trade[starts]).possible:
        chain = chain[torch.arange(size) // (size // len(starts))]
        p = p.replace(**{_AFTER_TRADE: chain.after_trade, _AFTER_STALE: chain.after_stale})
        state[_STALE] = chain.was_stale.double()

    names = keep or [name for name in _FIELDS if name != "value" or model.observed is not None]
    state |= {_FIELDS[name]: torch.zeros(size, 1, dtype=torch.float64) for name in ("return", "realised")}
    moves = [_period_of(model, outcome.position, carried, illiquid)] * horizons[-1]
    fields = [_FIELDS[name] for name in names]
    walked = walk(model, moves, p, state, at=horizons, seed=seed, keep=fields, covariates=covariates)
    found = {name: walked[_FIELDS[name]][..., 0] for name in names}
    if "realised" in found:  # so far the sum of the squares
        found["realised"].div_(torch.tensor(horizons, dtype=torch.float64)[:, None] * model.dt).sqrt_()
    return found


@lru_cache(maxsize=8)
def _period_of(model: Model, position: int, carried: tuple[str, ...], illiquid: bool) -> Move:
    """One period of a path. It is kept, so that the next batch of paths needs no new trace."""

    def own(x: Tensor) -> Tensor:
        return x[..., position] if x.ndim > 2 else x

    def period(p: Params, now: State, noise: Noise) -> dict[str, Tensor]:
        before = State({name: now[name] for name in carried})
        after, y = model.simulate(p, before, noise)
        y, changed = own(y), {}
        if illiquid:  # a stale period leaves the state as it is, as in the filter
            stale = noise.uniform() < torch.where(now[_STALE] > 0, p[_AFTER_STALE], p[_AFTER_TRADE])
            after, y = unless_stale(model, p, stale, before, after), torch.where(stale, 0.0, y)
            changed[_STALE] = stale.to(y.dtype)
        volatility = own(model.derived(p, after).get("volatility", y.new_tensor(math.nan)))
        figures = {"return": now[_FIELDS["return"]] + y, "realised": now[_FIELDS["realised"]] + y**2}
        figures |= {"volatility": volatility, "value": y}
        return changed | {_FIELDS[k]: x for k, x in figures.items()} | {k: after[k] for k in carried}

    return Move(period)


def future_covariates(runs: Mapping[str, PosteriorData], given: Any) -> dict[str, Tensor]:
    """For each run whose model has covariates, those of the periods after its last, as `[periods, C]`."""
    needing = {name: run for name, run in runs.items() if run.model.covariates}
    if given is not None and not needing:
        raise ValueError(f"covariates were given, but {' and '.join(runs)} cannot use any. Leave them out.")
    found = {}
    for name, run in needing.items():
        names = run.model.covariates
        if given is None:
            raise InputError(
                f"A forecast by {name} needs the future values of its covariates: {', '.join(names)}. Give ",
                Option("covariates"),
                ", with a row for each coming period.",
            )
        found[name] = as_columns("covariates", _after(given, run.returns.index, names), names)
        if not found[name].isfinite().all():
            row, k = (~found[name].isfinite()).nonzero()[0].tolist()
            raise ValueError(
                f"The covariate {names[k]} is not finite in coming period {row + 1}. Fill it in."
            )
    return found


def _after(given: Any, past: pd.Index, names: tuple[str, ...]) -> Any:
    if isinstance(given, pd.Series) and len(names) == 1:
        given = given.to_frame(names[0])
    dates = getattr(given, "index", None)
    if not (isinstance(dates, pd.DatetimeIndex) and isinstance(past, pd.DatetimeIndex)):
        return given
    if not (dates.is_monotonic_increasing and dates.is_unique):
        raise ValueError("covariates must be in date order, oldest first, with each date once.")
    last = past[-1]
    if dates.tz is None or last.tz is None:
        dates, last = dates.tz_localize(None), last.tz_localize(None)
    if not (later := dates > last).any():
        raise ValueError(
            f"covariates has no date after {last:%Y-%m-%d}, on which the run ends. Add the coming ones."
        )
    return given[later]
