"""Positions with their runs, checked once, on one calendar."""

import hashlib
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchsej.book_risk.calendars import common_dates
from torchsej.book_risk.copula import LEAST_COMMON, MovingCopula, normal_scores
from torchsej.data.positions.reader import read_positions
from torchsej.data.positions.result import Positions
from torchsej.data.table.cells import list_names
from torchsej.dates import day
from torchsej.forecasting.by_date import draws_before_each_return
from torchsej.forecasting.outcome import Outcome
from torchsej.forecasting.rivals import require_alike_dates
from torchsej.inference.posterior import PosteriorData
from torchsej.messages import DataNote, InputError, Message
from torchsej.progress import counted
from torchsej.seeds import derive_seed
from torchsej.threads import available_threads, torch_threads

#: An asset with no return on more dates in a row is not on holiday.
LONGEST_HOLIDAY = 7
_MOST_THREADS = 4  # more would only wait for the interpreter
_CALENDARS = 1.1  # markets' years differ by less than this factor in their trading days


class AssetRuns(dict[str, Any]):
    """Runs by asset. `unavailable` says why other assets of the same book have none, as a retired one."""

    def __init__(self, runs: Mapping[str, Any], unavailable: Mapping[str, Message]) -> None:
        super().__init__(runs)
        self.unavailable = dict(unavailable)


@dataclass(frozen=True)
class Book:
    """The assets are in alphabetical order, so that no figure depends on the order of the positions.

    Attributes:
        amounts: by asset, in money.
        returns: log returns on every date of any asset, NaN where an asset has none.
        rows: for each asset, the row of `returns` of each of its run's dates.
        latest: the last date of any run that was given, with a position or without.
        positions: what was read, if they came from a file or a DataFrame.
    """

    runs: dict[str, PosteriorData]
    outcomes: dict[str, Outcome]
    amounts: pd.Series
    returns: pd.DataFrame
    rows: dict[str, np.ndarray]
    latest: Any
    positions: Positions | None

    @classmethod
    def of(cls, runs: Any, positions: Any) -> Self:
        if not isinstance(runs, Mapping):
            raise ValueError(f"runs must be a dict of runs by asset, not this {type(runs).__name__}.")
        unavailable = runs.unavailable if isinstance(runs, AssetRuns) else {}
        if isinstance(positions, str | os.PathLike | pd.DataFrame):
            positions = read_positions(positions, assets=[*map(str, runs), *unavailable])
        read = positions if isinstance(positions, Positions) else None
        amounts = _checked_amounts(positions if read is None else read.amounts())
        for name, reason in unavailable.items():
            if name in amounts.index and name not in runs:
                raise InputError(f"There is a position in {name!r}. ", reason)
        runs = {str(name): run for name, run in runs.items()}
        if lacking := [name for name in amounts.index if name not in runs]:
            raise ValueError(
                f"There is no run for the position{'s' * (len(lacking) > 1)} in {list_names(lacking)}. The "
                f"runs are of {list_names(list(runs))}. Learn what is missing, or correct the name."
            )
        held = {name: runs[name] for name in amounts.index}
        outcomes = {name: _outcome(name, run) for name, run in held.items()}
        periods = {run.model.periods_per_year: name for name, run in held.items()}
        if max(periods) > _CALENDARS * min(periods):
            raise ValueError(
                f"{periods[max(periods)]!r} has {max(periods):g} periods a year and "
                f"{periods[min(periods)]!r} has {min(periods):g}, so they share no horizon. Learn both from "
                "prices on the same weekdays."
            )
        dates = common_dates({name: outcome.values.index for name, outcome in outcomes.items()})
        require_alike_dates(dates.values(), "runs")
        calendar = reduce(pd.Index.union, dates.values())
        returns = {name: outcomes[name].values.set_axis(x).reindex(calendar) for name, x in dates.items()}
        rows = {name: calendar.get_indexer(x) for name, x in dates.items()}
        latest = calendar[-1]
        for other in (x for name, x in runs.items() if name not in held and isinstance(x, PosteriorData)):
            ours, theirs = common_dates({"held": calendar, "other": other.returns.index}).values()
            if theirs.dtype == ours.dtype and theirs[-1] > ours[-1]:
                latest = max(latest, theirs[-1])
        return cls(held, outcomes, amounts, pd.DataFrame(returns), rows, latest, read)

    @property
    def periods_per_year(self) -> float:
        return min(run.model.periods_per_year for run in self.runs.values())

    def each(self, work: Callable[[str], np.ndarray]) -> list[np.ndarray]:
        """`work` of each asset, shared among torch's threads. The results do not depend on their number."""
        pool = ThreadPoolExecutor(min(available_threads(), _MOST_THREADS))
        try:
            with torch_threads(1):
                return list(counted(pool.map(torch.no_grad()(work), self.runs), len(self.runs)))
        finally:
            pool.shutdown(cancel_futures=True)

    def seed_of(self, asset: str, seed: int, *labels: int | str) -> int:
        """Runs of one series share their random numbers, so that a long and a short in it cancel."""
        latest = self.outcomes[asset].values.to_numpy()[-LEAST_COMMON:].round(6) + 0.0
        return derive_seed(seed, hashlib.blake2b(latest.tobytes()).hexdigest(), *labels)

    def out_of_date(self) -> list[str]:
        """Messages that name the runs which end before others do."""
        ends, calendar = dict[int, list[str]](), self.returns.index
        for name, rows in self.rows.items():
            ends.setdefault(int(rows[-1]), []).append(name)
        return [
            f"Out of date: {list_names(names)}, whose last return is on {day(calendar[row])}, while the "
            f"book's is on {day(self.latest)}. Unless that market was closed, update the book, or "
            "retire an asset that is no longer listed."
            for row, names in sorted(ends.items())
            if calendar[row] < self.latest
        ]

    def notes(self) -> list[str]:
        """What is doubtful about the runs and their data."""
        found = self.out_of_date()
        found += [f"{name}: {problem}" for name, run in self.runs.items() for problem in run.problems]
        for name, run in self.runs.items():
            found += [DataNote(f"{name}: ", note) for note in run.notes if isinstance(note, DataNote)]
        if len(self.runs) > 1 and (whole := [name for name, x in self.runs.items() if not x.draws_by_date]):
            found.append(f"The transforms of {list_names(whole)} use parameters from the whole sample.")
        return found

    @cached_property
    def copula(self) -> MovingCopula:
        return MovingCopula(self._scores())

    def _scores(self) -> np.ndarray:
        """`[dates, assets]`, the normal scores of the probability integral transforms.

        There is none for a stale price, nor for a return that spans another asset's date: it is not of the
        same days as the others, and would dilute the correlation.
        """
        scores = np.full(self.returns.shape, math.nan)
        if len(self.runs) == 1:
            return scores
        for column, (rows, own) in enumerate(
            zip(self.rows.values(), self.each(self._own_scores), strict=True)
        ):
            scores[rows, column] = np.where(self._spans_a_date(rows), math.nan, own)
        seen = (~np.isnan(scores)).astype(float)
        if (common := seen.T @ seen + np.diag([math.inf] * len(self.runs))).min() < LEAST_COMMON:
            one, other = (self.amounts.index[k] for k in divmod(int(common.argmin()), len(common)))
            raise ValueError(
                f"{one!r} and {other!r} have returns on {common.min():.0f} common dates, and a correlation "
                f"needs at least {LEAST_COMMON}. Check their dates."
            )
        return scores

    def _own_scores(self, asset: str) -> np.ndarray:
        """On the asset's own dates. The first has none, since the prior alone forecasts it."""
        run, outcome = self.runs[asset], self.outcomes[asset]
        returns, transforms = torch.tensor(outcome.values.to_numpy()), np.full(len(outcome.values), math.nan)
        if len(returns) > 1:
            before = draws_before_each_return(run, "I" if run.draws_by_date else "III", 1)
            for block in before.blocks(outcome):
                transforms[block.rows] = block.coming.law.cdf(returns[block.rows]).numpy()
        return np.where(outcome.values.notna() & ~outcome.stale, normal_scores(transforms), math.nan)

    def _spans_a_date(self, rows: np.ndarray) -> np.ndarray:
        """Only a date on which at least half of the assets then listed have a return counts."""
        return np.diff(self._usual_dates[rows], prepend=self._usual_dates[rows[0]]) > 1

    @cached_property
    def _usual_dates(self) -> np.ndarray:
        """`[dates]`, their running count."""
        every = np.arange(len(self.returns))
        listed = sum((rows[0] <= every) & (every <= rows[-1]) for rows in self.rows.values())
        return (2 * self.returns.notna().sum(axis=1).to_numpy() >= listed).cumsum()


def _checked_amounts(positions: Any) -> pd.Series:
    if not isinstance(positions, Mapping | pd.Series):
        kind = type(positions).__name__
        raise ValueError(
            f"positions must be a dict of amounts by asset, a DataFrame or a file, not this {kind}."
        )
    amounts: dict[str, float] = {}
    for name, amount in positions.items():
        if isinstance(amount, bool) or not (isinstance(amount, Real) and abs(float(amount)) < 1e20):
            raise ValueError(f"The position in {name!r} must be an amount of money, not {amount!r}.")
        amounts[str(name)] = amounts.get(str(name), 0.0) + float(amount)
    if not (held := {name: amount for name, amount in sorted(amounts.items()) if amount}):
        raise ValueError(
            "There is no position, or every amount is zero. Give an amount of money for an asset."
        )
    return pd.Series(held, name="position").rename_axis("asset")


def _outcome(name: str, run: Any) -> Outcome:
    if not isinstance(run, PosteriorData):
        raise ValueError(f"For {name!r}, give a result of learn or load_run, not this {type(run).__name__}.")
    if run.model.covariates:
        raise ValueError(f"The model of {name!r} needs future covariates, so it cannot be part of a book.")
    return Outcome.of(run)
