"""Paths onward from joint draws of the parameters and the state."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchsej.forecasting.outcome import Outcome
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.models.columns import as_columns
from torchsej.models.fields import State
from torchsej.models.noise import TorchNoise
from torchsej.seeds import make_generator


def walk(
    outcome: Outcome, draws: Mapping[str, Tensor], covariates: Tensor, seed: int, dates: Any = -1
) -> Iterator[dict[str, Tensor]]:
    """After each further period, the quantities of a `Forecast` on every path, as `[rows * draws, 1]`.

    Args:
        draws: name -> `[rows, draws]`.
        covariates: `[periods, 1, C]`, the same for every path.
        dates: for each row, the position of its first period in the run. Otherwise that after the last.
    """
    model, (p, state) = outcome.model, outcome.bound(draws, covariates[0])
    carried, shape = list(state), (len(next(iter({**p, **state}.values()))), 1)
    noise = TorchNoise(shape, make_generator(seed, "forecast"), torch.float64, "cpu")
    total = squares = torch.zeros(shape, dtype=torch.float64)
    starts = torch.as_tensor(dates).reshape(-1, 1)
    no_trade = outcome.no_trade[starts.repeat_interleave(shape[0] // len(starts), 0)]
    illiquid = no_trade.possible
    for periods, (row,) in enumerate(covariates, 1):
        today = p.replace(**{name: x.expand(shape) for name, x in zip(model.covariates, row, strict=True)})
        before = State({name: state[name] for name in carried})
        state, y = model.simulate(today, before, noise)
        y = y[..., outcome.position] if y.ndim > 2 else y
        if illiquid:  # a stale period leaves the state as it is, as in the filter
            no_trade, held = no_trade.following(noise.generator), model.when_stale(today, before)
            state = State({k: _unless(no_trade.was_stale, held.get(k, 0.0), x) for k, x in state.items()})
            y = _unless(no_trade.was_stale, 0.0, y)
        volatility = model.derived(p, state).get("volatility", total.new_tensor(math.nan))
        volatility = volatility[..., outcome.position] if volatility.ndim > 2 else volatility
        total, squares = total + y, squares + y**2
        yield {
            "return": total,
            "realised": (squares / (periods * model.dt)).sqrt(),
            "volatility": volatility.expand(shape),
        } | ({} if model.observed is None else {"value": y.expand(shape)})


def _unless(stale: Tensor, held: Tensor | float, moved: Tensor) -> Tensor:
    return torch.where(stale.reshape(-1, *[1] * max(moved.ndim - 1, 1)), held, moved)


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
