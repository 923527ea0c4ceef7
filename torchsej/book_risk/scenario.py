"""Scenarios: each asset's filter takes in some imagined returns, under today's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchsej.book_risk.book import LONGEST_HOLIDAY, Book
from torchsej.book_risk.copula import Copula
from torchsej.data.table.cells import list_names
from torchsej.dates import day
from torchsej.filters.particle_filter import ParticleFilter
from torchsej.filters.picking import resized
from torchsej.filters.resampling import systematic
from torchsej.forecasting.horizons import rows_between
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import InputError, Option
from torchsej.seeds import make_generator

_FILTERS, _PARTICLES = 1024, 256
_MOST_RISE = 1.0  # a larger shock is more often a percentage than a doubling


@dataclass(frozen=True)
class PriceScenario:
    """Log `returns` `[periods, assets]`, NaN where a market is closed, and `notes` on how they were found."""

    returns: pd.DataFrame
    notes: list[str]

    @classmethod
    def of(cls, book: Book, shock: Any, replay: Any, copula: Copula, spreads: np.ndarray) -> Self:
        """An asset whose move is not given gets its regression on the others, under tomorrow's law."""
        if shock is not None and replay is not None:
            raise ValueError("Give a shock or a replay, and not both.")
        given, unknown = _shocked(book, shock) if replay is None else _replayed(book, replay)
        returns, typical = given.to_numpy(float).copy(), spreads.clip(min=1e-12)
        for moves, wanted in zip(returns, unknown, strict=True):
            known = ~np.isnan(moves)
            inverse = np.linalg.pinv(copula.correlation[known][:, known], 1e-3)
            implied = copula.correlation[:, known] @ inverse @ (moves / typical)[known] * typical
            moves[wanted] = implied[wanted]
        names = list(given.columns[unknown.any(0)])
        notes = [f"Where the scenario has no move for {list_names(names)}, it follows from the correlations."]
        return cls(pd.DataFrame(returns, given.index, given.columns), notes * bool(names))


def after(run: PosteriorData, returns: pd.Series, seed: int) -> PosteriorData:
    """A copy of a run whose filters have taken in `returns`. Its tables by date are the run's own."""
    if not len(values := returns.dropna().to_numpy()):
        return run
    generator, pf = make_generator(seed, "scenario"), ParticleFilter(run.model, _PARTICLES)
    alive = run.state.log_weights.amax(1).isfinite().cpu()
    rows = systematic((weights := run.weights.cpu() * alive) / weights.sum(), _FILTERS, generator)
    params = {name: x.cpu()[rows] for name, x in run.params.items()}
    state = run.state.mapped(torch.Tensor.cpu).select(rows)
    if not pf.exact:
        state = resized(state, pf.particles, torch.rand(_FILTERS, generator=generator))
    data: Any = values
    if isinstance(run.returns, pd.DataFrame):  # the model's other observations are missing
        data = pd.DataFrame({run.returns.columns[0]: values}).reindex(columns=run.returns.columns)
    state = pf(data, params, state=state, seed=seed).state
    if not state.log_weights.amax(1).isfinite().any():
        raise ValueError(f"The model of {returns.name!r} rules this scenario out. Try a smaller shock.")
    return replace(run, params=params, weights=torch.full((_FILTERS,), 1 / _FILTERS).double(), state=state)


def _shocked(book: Book, shock: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The log returns, and where they are yet to be found."""
    assets = book.amounts.index
    if isinstance(shock, Real):
        shock = dict.fromkeys(assets, shock)
    try:
        if isinstance(shock, Mapping | pd.Series):
            shock = pd.DataFrame({name: pd.Series(np.atleast_1d(x)) for name, x in shock.items()})
            shock.index = pd.RangeIndex(1, len(shock) + 1, name="period")
        moves = shock.astype(float).rename(columns=str)
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            Option("shock"), " must be a price move such as -0.1, or a dict or table of them by asset."
        ) from None
    if strangers := [name for name in moves if name not in assets]:
        raise ValueError(
            f"The shock names {list_names(strangers)}, but the positions are in {list_names(list(assets))}."
        )
    if moves.empty or moves.isna().all(axis=1).any() or ((moves <= -1) | (moves > _MOST_RISE)).any(axis=None):
        raise ValueError(
            f"A shock needs a price move in each period, above -1 and up to {_MOST_RISE:g}. -10% is -0.1."
        )
    returns = np.log1p(moves.reindex(columns=assets))
    return returns, returns.isna().to_numpy()


def _replayed(book: Book, replay: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The log returns, and where they are yet to be found."""
    table = replay if isinstance(replay, pd.DataFrame) else stretch_of(book.returns, replay)
    table = table.rename(columns=str).reindex(columns=book.amounts.index).astype(float).dropna(how="all")
    if table.empty or np.isinf(table).any(axis=None):
        raise ValueError("A table to replay needs finite log returns, in columns named as the positions are.")
    # An asset that is absent for longer than any holiday was not yet listed, or no longer.
    absent = table.isna()
    lengths = absent.apply(lambda x: x.groupby((~x).cumsum()).transform("sum"))
    unknown = absent & ((lengths > LONGEST_HOLIDAY) | absent.all())
    return table.rename_axis(table.index.name or "period"), unknown.to_numpy()


def stretch_of(history: pd.DataFrame, dates: Any) -> pd.DataFrame:
    """The rows from the first of two `dates` to the second."""
    if not (
        isinstance(dates, list | tuple) and len(dates) == 2 and isinstance(history.index, pd.DatetimeIndex)
    ):
        raise InputError(
            Option("replay"), " must be the first and last date of a stretch of dated runs, or a table."
        )
    index = history.index
    if not len(stretch := history.iloc[rows_between(index, *dates)]):
        raise ValueError(
            f"There are no returns from {dates[0]} to {dates[1]} to replay: they run from {day(index[0])} to "
            f"{day(index[-1])}."
        )
    return stretch
